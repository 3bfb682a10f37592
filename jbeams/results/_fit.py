"""The numbers that a fit leaves. A report is drawn from these alone."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.fitting._figure_data import FigureData
from jbeams.fitting._goodness import GOOD, GOODNESS, POOR, TOO_GOOD, UNCHECKED, described
from jbeams.inference._arviz import as_inference_data
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.results._display import about_dark_energy, html_table, main_rows, rounded, with_error
from jbeams.results._distances import binned_distances
from jbeams.results._folder import CATALOGUE, TRUTH, Stored
from jbeams.results._getdist import draws_by_name, write_chains
from jbeams.results._objects import INDEX, NAMES, keys_in
from jbeams.results._origin import Origin, origin_of
from jbeams.results._prediction import predicted, require_level

_FIGURE_GROUP = "report_"
_LOUD_MISFITS = {POOR: ", does NOT fit the data", TOO_GOOD: ", fits the data TOO WELL"}
_MISFITS = {POOR: "does not fit its data", TOO_GOOD: "fits its data too well"}


@dataclass(frozen=True, eq=False, repr=False)
class FitNumbers:
    _record: dict[str, Any]
    _tree: xr.DataTree
    _membership: pd.DataFrame
    _config: dict[str, Any]
    _residuals: pd.DataFrame | Callable[[], pd.DataFrame | None] | None = None
    _pending: list[Callable[[], FigureData]] = field(default_factory=list)
    """Residuals and the figures' numbers take seconds to compile, so they wait until needed."""
    _source: Origin | Path | None = None
    """What was fitted, while it is in memory; or the folder that this was read from."""

    def summary(self) -> pd.DataFrame:
        """Returns a row for each parameter: mean, sd, q16, median, q84, ess and rhat."""
        return pd.DataFrame.from_dict(self._record["parameters"], orient="index", dtype=float)

    def draws(self) -> pd.DataFrame:
        """Returns a column for each row of the summary, and a row for each chain and draw."""
        draws = draws_by_name(self._record, self._tree)
        shape = next(iter(draws.values())).shape
        index = pd.MultiIndex.from_product(map(range, shape), names=["chain", "draw"])
        return pd.DataFrame({name: values.ravel() for name, values in draws.items()}, index)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Returns the `low` and `high` end of each parameter's central interval, from the draws."""
        require_level(level)
        return (
            self.draws()
            .quantile([(1 - level) / 2, (1 + level) / 2])
            .T.set_axis(["low", "high"], axis=1)
        )

    def systematics(self) -> pd.DataFrame:
        """Returns the `mean` and `sd` of each systematic's coefficient, whose prior is 0 ± 1."""
        if (draws := self._tree["posterior"].to_dataset().get(COEFFICIENTS)) is None:
            return pd.DataFrame(columns=["mean", "sd"], dtype=float)
        names = pd.Index(draws[draws.dims[-1]].values, name="systematic")
        values = draws.values.reshape(-1, names.size)
        return pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0)}, names)

    @property
    def converged(self) -> bool:
        """If not, `warnings` says why, and what to try."""
        return self._record["diagnostics"]["converged"]

    @property
    def fits_data(self) -> bool | None:
        """False if the model fits the catalogue poorly, or too well. None if it is unchecked."""
        verdict = self._record["diagnostics"].get(GOODNESS, {}).get("verdict", UNCHECKED)
        return None if verdict == UNCHECKED else verdict == GOOD

    @property
    def _misfit(self) -> str:
        """In a few words, if there is any."""
        return _MISFITS.get(self._record["diagnostics"].get(GOODNESS, {}).get("verdict"), "")

    @property
    def _goodness(self) -> str | None:
        """As a sentence. Results of the first release have none."""
        found = self._record["diagnostics"].get(GOODNESS)
        return found and described(found)

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        """Its value and its error, if the fit was asked for it."""
        found = self._record.get("log_evidence")
        return found and (found["value"], found["error"])

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    @property
    def notes(self) -> list[str]:
        """How the table was understood: the columns used, the rows cut, and what was assumed."""
        return list(self._record.get("notes", ()))

    @property
    def membership(self) -> pd.DataFrame:
        """The probability `p_SPECIES` of each object, in input order. It goes by name, or if a
        DataFrame had no names, by its index."""
        has_names = "name" in self._config.get("columns", {})
        keys = keys_in(self._tree, NAMES if has_names else INDEX)
        return self._membership.copy() if keys is None else self._membership.set_axis(keys)

    @property
    def objects(self) -> pd.DataFrame:
        """Each object's `name`, `p_SPECIES`, and any `residual` and `pull` at the posterior's mean.
        If a DataFrame was fitted, this has its index."""
        names, index = (keys_in(self._tree, group) for group in (NAMES, INDEX))
        table = self._membership.set_axis(self._membership.index if names is None else names)
        table = pd.concat([table.reset_index(), self._stored().residuals], axis=1)
        return table if index is None else table.set_axis(index)

    @property
    def inference_data(self) -> Any:
        """The draws for ArviZ. With the method map, they come from the Laplace approximation."""
        return as_inference_data(self._tree.copy(deep=True))

    def distances(self) -> tuple[pd.DataFrame, Floats]:
        """Returns a table of z, mu and mu_err, and its `cov`, for the cosmology "binned"."""
        if (found := binned_distances(self._tree)) is None:
            raise InputError("Only a fit with the setting cosmology=binned has distances.")
        return found

    def predict(self, x: Any, level: float = 0.6827) -> pd.DataFrame:
        """Predicts a regression's true y for an inlier at each true `x`, with a central interval.

        Args:
            x: Numbers; or for several predictors, rows of them or a table with their names.
            level: The probability inside the intervals.

        Returns:
            The predictors; the `mean`, `sd`, `low` and `high` of a new object, with the intrinsic
            scatter; and `line_sd`, `line_low` and `line_high` of the relation itself.
        """
        return predicted(self._record, self._tree, self._config, x, level)

    def to_getdist(self, root: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write ROOT_1.txt, …, ROOT.paramnames and ROOT.ranges, for `getdist.loadMCSamples`."""
        write_chains(Path(root), self._record, self._tree, overwrite)

    def _stored(self) -> Stored:
        if callable(residuals := self._residuals):
            residuals = vars(self)["_residuals"] = residuals()
        return Stored(self._record, self._tree, self._membership, self._config, residuals)

    def _origin(self, hints: Mapping[str, Any]) -> Origin:
        if isinstance(self._source, Origin):
            return self._source
        provenance, path = self._record.get("provenance", {}), self._tree.attrs.get(CATALOGUE)
        return origin_of(self._config, provenance, path, self._source, hints)

    @property
    def _truth(self) -> dict[str, float]:
        return json.loads(self._tree.attrs.get(TRUTH, "{}"))

    def _figure_data(self) -> FigureData:
        while self._pending:
            for name, dataset in self._pending[-1]().items():
                self._tree[_FIGURE_GROUP + name] = dataset
            self._pending.pop()
        groups = self._tree.children.items()
        return {
            n.removeprefix(_FIGURE_GROUP): g.to_dataset()
            for n, g in groups
            if n.startswith(_FIGURE_GROUP)
        }

    def __getstate__(self) -> dict[str, Any]:
        self._figure_data()
        self._stored()
        return vars(self) | {"_source": None}  # a user's model or term may not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_pending": []} | state)

    def __repr__(self) -> str:
        record, verdict = self._record, "converged" if self.converged else "NOT converged"
        verdict += _LOUD_MISFITS.get(record["diagnostics"].get(GOODNESS, {}).get("verdict"), "")
        verdict += ", blinded" * record.get("blinded", False)
        return f"<Result of {record['model']} on {record['n_objects']} objects: {verdict}>"

    def __str__(self) -> str:
        summary, ends = self.summary(), self.intervals()
        rows = {
            name: {
                "mean +/- sd": with_error(row["mean"], row["sd"]),
                "95 % interval": " to ".join(rounded(end, row["sd"]) for end in ends.loc[name]),
            }
            for name, row in main_rows(self._record, summary).iterrows()
        }
        more = [f"{len(summary) - len(rows)} more are in summary()."] * (len(rows) < len(summary))
        more += about_dark_energy(self._record)
        table = pd.DataFrame.from_dict(rows, "index").to_string()
        warnings = (f"warning: {warning}" for warning in self.warnings)
        return "\n".join([repr(self)[1:-1], *self.notes, table, *more, *warnings])

    def _repr_html_(self) -> str:
        ends = self.intervals().set_axis(["q2.5", "q97.5"], axis=1)
        return html_table(
            repr(self)[1:-1], self.summary().join(ends), [*self.warnings, *self.notes]
        )
