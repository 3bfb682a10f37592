"""From what a fit has found to the contents of its files."""

import contextlib
import platform
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import xarray as xr

from jbeams.analysis._analysis import Analysis
from jbeams.cosmology._pivot import DARK_ENERGY, PLANE, pivot
from jbeams.fitting._arguments import files_of, hashes_of
from jbeams.fitting._estimation import Findings
from jbeams.fitting._fingerprint import Fingerprint, settings_of
from jbeams.inference._arviz import as_tree
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.results._display import labels_for
from jbeams.results._folder import CATALOGUE, FORMAT, Stored
from jbeams.results._objects import ROW_HASHES, given_keys, row_hashes


def config_of(analysis: Analysis) -> dict[str, Any]:
    """Returns the settings that repeat the fit, given the same catalogue."""
    settings = settings_of(analysis)
    first = {key: settings[key] for key in ("model", "method")}
    inputs = analysis.inputs
    given = {
        key: each for key, each in inputs.by_key.items() if key not in {"data", *inputs.implied}
    }
    return {"format": FORMAT, **first, **files_of(given | {"bao": inputs.terms}), **settings}


def _provenance_of(analysis: Analysis) -> dict[str, Any]:
    found = provenance(analysis.settings.seed, hashes_of(analysis.inputs))
    blinding = analysis.blinding
    return found if blinding is None else found | {"phrase_check": blinding.phrase.check}


def identity_of(analysis: Analysis, fingerprint: Fingerprint) -> dict[str, Any]:
    """Returns the entries by which a summary says which fit it is of."""
    others = {name: part for name, part in fingerprint.items() if name != "data"}
    return {
        "data": fingerprint["data"],
        "fingerprint": others,
        "provenance": _provenance_of(analysis),
    }


def assembled(analysis: Analysis, fingerprint: Fingerprint, shown: Findings) -> Stored:
    config = config_of(analysis)
    header = {"format": FORMAT, "model": config["model"], "method": shown.method}
    blinded = analysis.blinding is not None or analysis.catalogue.blinded
    rows = {row: analysis.reported[row] for row in shown.summary.index}
    bounds = {
        row: [
            float(end) if np.isfinite(end) else None for end in analysis.parameters.bounds(row, *at)
        ]
        for row, at in rows.items()
        if at[0] not in analysis.secret
    }
    names = list(dict.fromkeys(name for name, _ in rows.values()))
    free = analysis.parameters.free
    record: dict[str, Any] = header | {
        **({"blinded": True} if blinded else {}),
        "n_objects": len(shown.membership),
        "parameters": {row: for_json(v) for row, v in shown.summary.to_dict("index").items()},
        "diagnostics": shown.diagnostics,
        **({"log_evidence": for_json(shown.log_evidence)} if shown.log_evidence else {}),
        **({"error_budget": shown.budget} if shown.budget else {}),
        **({"prior_pulls": shown.prior_pulls} if shown.prior_pulls else {}),
        **({DARK_ENERGY: _dark_energy(shown)} if {*PLANE} <= rows.keys() else {}),
        **({"systematics": _coefficients(analysis, shown)} if COEFFICIENTS in shown.values else {}),
        "warnings": shown.warnings,
        "notes": analysis.notes,
        "bounds": {row: ends for row, ends in bounds.items() if ends != [None, None]},
        "derived": [row for row, (name, _) in rows.items() if not {row, name} & free.keys()],
        "quantities": labels_for(analysis.described, names),
        **identity_of(analysis, fingerprint),
    }
    tree = _tree(analysis, shown, [*names, COEFFICIENTS])
    tree[ROW_HASHES] = row_hashes(analysis.catalogue, fingerprint["data"]["hashes"])
    for node in (tree, tree["posterior"]):  # ArviZ 0.23 shows only the group's attributes
        node.attrs = header | {
            "inference_library": "jbeams",
            "inference_library_version": record["provenance"]["versions"]["jbeams"],
            **({"blinded": 1} if blinded else {}),
        }
    if path := files_of({"data": analysis.inputs.table}).get("data"):
        tree.attrs[CATALOGUE] = path  # not in the summary, which is the same wherever it is made
    return Stored(record, tree, shown.membership, config)


def _dark_energy(shown: Findings) -> dict[str, float | None]:
    draws = np.array([shown.values[name].ravel() for name in PLANE])
    return for_json(pivot(draws.mean(axis=1), np.cov(draws)))


def _coefficients(analysis: Analysis, shown: Findings) -> dict[str, dict[str, float | None]]:
    draws = np.concatenate(shown.values[COEFFICIENTS]).T
    pairs = zip(analysis.labels[COEFFICIENTS], draws, strict=True)
    return {str(name): for_json({"mean": own.mean(), "sd": own.std()}) for name, own in pairs}


def for_json(numbers: Mapping[str, float]) -> dict[str, float | None]:
    return {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}


def _tree(analysis: Analysis, shown: Findings, names: list[str]) -> xr.DataTree:
    groups = {"posterior": {name: shown.values[name] for name in names if name in shown.values}}
    if shown.statistics:
        groups["sample_stats"] = shown.statistics
    if shown.approximate:
        kept = (*groups["posterior"], LOG_WEIGHT)
        groups["approximate"] = {name: shown.approximate[name] for name in kept}
    tree = as_tree(groups, analysis.labels)
    if shown.loo is not None:
        tree["loo"] = xr.Dataset({name: ("object", v) for name, v in shown.loo.items()})
    if shown.log_likelihood is not None:
        own = as_tree({"own": {"objects": shown.log_likelihood}}, {})["own"].to_dataset()
        tree["log_likelihood"] = own.rename(objects_dim_0="object")
    for name, keys in given_keys(analysis.catalogue).items():
        tree[name] = keys
    if shown.latents is not None:
        tree["latent"] = xr.Dataset({n: (("draw", "object"), v) for n, v in shown.latents.items()})
    return tree


_PACKAGES = ("jbeams", "jax", "jaxlib", "numpyro", "optax", "arviz", "numpy", "scipy")


def versions() -> dict[str, str]:
    """A package that is not installed, such as jbeams in its source tree, is "unknown"."""
    found = {"python": platform.python_version()} | dict.fromkeys(_PACKAGES, "unknown")
    for name in _PACKAGES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def provenance(seed: int, inputs: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    return {"seed": seed, "inputs": dict(inputs), "versions": versions()}
