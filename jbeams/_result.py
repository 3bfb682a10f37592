"""The outcome of a fit."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from jbeams._errors import FitWarning, InputError
from jbeams.inference._arviz import as_inference_data, as_tree
from jbeams.inference._estimate import Estimate
from jbeams.inference._exhibits import Exhibits
from jbeams.inference._problem import Problem
from jbeams.inference._shifts import COEFFICIENTS
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.models._supernovae.nodes import binned_distances
from jbeams.results._display import html_table
from jbeams.results._folder import REPORT, Stored, claim_folder, result_files, write_result
from jbeams.results._getdist import write_chains

_EXHIBIT = "report_"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `jbeams.fit` and `jbeams.load` return. It is not meant to be constructed by hand."""

    _record: dict[str, Any]
    _tree: xr.DataTree
    _membership: pd.DataFrame
    _config: dict[str, Any]
    _pending: list[Callable[[], Exhibits]] = field(default_factory=list)
    """Exhibits take seconds to compile, so they wait until they are needed."""

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: mean, sd, q16, median, q84, ess and rhat."""
        return pd.DataFrame.from_dict(self._record["parameters"], orient="index", dtype=float)

    @property
    def converged(self) -> bool:
        """If not, `warnings` says why, and what to try."""
        return self._record["diagnostics"]["converged"]

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        """Its value and its error, if the fit was asked for it."""
        found = self._record.get("log_evidence")
        return found and (found["value"], found["error"])

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    @property
    def membership(self) -> pd.DataFrame:
        """The probability `p_SPECIES` of each object, by name and in input order."""
        return self._membership.copy()

    @property
    def inference_data(self) -> Any:
        """The draws for ArviZ. With the method map, they come from the Laplace approximation."""
        return as_inference_data(self._tree.copy(deep=True))

    def distances(self) -> tuple[pd.DataFrame, NDArray[np.float64]]:
        """Of the cosmology "binned": a table of z, mu and mu_err, and its `cov`, for `Hubble`."""
        if (found := binned_distances(self._tree)) is None:
            raise InputError("Only a fit with the setting cosmology=binned has distances.")
        return found

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write summary.json, posterior.nc, objects.csv, config.toml, any binned distances, and
        with `report` also report.html. If that cannot be drawn, there is only a `FitWarning`."""
        folder = Path(folder)
        claim_folder(folder, overwrite, result_files(binned="nodes" in self._config))
        if report:
            self._exhibits()
        write_result(folder, Stored(self._record, self._tree, self._membership, self._config))
        if report:
            from jbeams.report._page import write_or_explain

            for message in write_or_explain(self, folder / REPORT):
                warnings.warn(message, FitWarning, stacklevel=2)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one page of HTML, which is also written to any `path`."""
        from jbeams.report import page

        return page(self, path)

    def to_getdist(self, root: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ROOT_1.txt, …, ROOT.paramnames and ROOT.ranges, for `getdist.loadMCSamples`."""
        write_chains(Path(root), self._record, self._tree, overwrite)

    def _exhibits(self) -> Exhibits:
        while self._pending:
            for name, dataset in self._pending[-1]().items():
                self._tree[_EXHIBIT + name] = dataset
            self._pending.pop()
        groups = self._tree.children.items()
        return {
            n.removeprefix(_EXHIBIT): g.to_dataset() for n, g in groups if n.startswith(_EXHIBIT)
        }

    def __getstate__(self) -> dict[str, Any]:
        self._exhibits()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_pending": []} | state)

    def __repr__(self) -> str:
        record, verdict = self._record, "converged" if self.converged else "NOT converged"
        verdict += ", blinded" * record.get("blinded", False)
        return f"<Result of {record['model']} on {record['n_objects']} objects: {verdict}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], self.summary(), self.warnings)


def assemble(
    problem: Problem, estimate: Estimate, config: dict[str, Any], provenance: dict[str, Any]
) -> Result:
    header = {key: config[key] for key in ("format", "model", "method")}
    shown = {name: problem.reported[name] for name in estimate.summary.index}
    bounds = {
        name: [
            float(end) if np.isfinite(end) else None for end in problem.parameters.bounds(name, *at)
        ]
        for name, at in shown.items()
        if at[0] not in problem.hidden
    }
    record = header | {
        **({"blinded": True} if problem.hidden else {}),
        "n_objects": len(estimate.membership),
        "parameters": {
            name: _for_json(row) for name, row in estimate.summary.to_dict("index").items()
        },
        "diagnostics": estimate.diagnostics,
        **({"log_evidence": _for_json(estimate.log_evidence)} if estimate.log_evidence else {}),
        "warnings": [
            *problem.catalogue.warnings,
            *estimate.warnings,
            *problem.posterior.model._review(estimate.summary, problem.data),
        ],
        "bounds": {name: ends for name, ends in bounds.items() if ends != [None, None]},
        "data": problem.fingerprint,
        "provenance": provenance,
    }

    stored = dict.fromkeys([*(name for name, _ in shown.values()), COEFFICIENTS])
    groups: dict[str, Any] = {
        "posterior": {name: estimate.values[name] for name in stored if name in estimate.values}
    }
    if estimate.statistics:
        groups["sample_stats"] = estimate.statistics
    if estimate.approximate:
        kept = (*groups["posterior"], LOG_WEIGHT)
        groups["approximate"] = {name: estimate.approximate[name] for name in kept}
    tree = as_tree(groups, problem.labels)
    if estimate.loo is not None:
        tree["loo"] = xr.Dataset(
            {name: ("object", values) for name, values in estimate.loo.items()}
        )
    if estimate.latents is not None:
        tree["latent"] = xr.Dataset(
            {name: (("draw", "object"), values) for name, values in estimate.latents.items()}
        )
    for node in (tree, tree["posterior"]):  # ArviZ 0.23 shows only the group's attributes
        node.attrs = header | {
            "inference_library": "jbeams",
            "inference_library_version": version("jbeams"),
            **({"blinded": 1} if problem.hidden else {}),
        }
    return Result(record, tree, estimate.membership, config)


def _for_json(numbers: Mapping[str, float]) -> dict[str, float | None]:
    return {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}
