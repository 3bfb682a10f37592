"""The only module that imports ArviZ, whose versions 0.23 and 1.x both have to work."""

import importlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # 0.23 announces its successor on import
    import arviz

MAX_PARETO_K = 0.7

_OLD = arviz.__version__.startswith("0.")


def leave_one_out(log_likelihoods: NDArray[np.float64]) -> NDArray[np.float64]:
    """From draw × object, each object's PSIS-LOO log-density and Pareto k, as two columns."""
    table = np.empty((log_likelihoods.shape[1], 2))
    for index, values in enumerate(np.ascontiguousarray(log_likelihoods.T)):
        log_weights, shape = smoothed(-values)
        table[index] = logsumexp(log_weights + values) - logsumexp(log_weights), shape
    return table


def smoothed(log_weights: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Importance weights after PSIS, as logarithms, and their Pareto k."""
    if np.ptp(log_weights) < 1e-6:  # no tail to fit, and none that could matter
        return log_weights, 0.0
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports a poor k
        if _OLD:
            return arviz.psislw(log_weights)
        try:  # 1.x takes log-likelihoods, and negates them itself
            return importlib.import_module("arviz_stats.base").array_stats.psislw(-log_weights)
        except ValueError:  # too few distinct values for a tail, where 0.23 gives this k
            return log_weights, np.inf


def as_tree(
    groups: Mapping[str, Mapping[str, NDArray[Any]]], labels: Mapping[str, Sequence[str]]
) -> xr.DataTree:
    """Groups of chain × draw arrays, laid out by ArviZ's schema."""

    def as_array(name: str, values: NDArray[Any]) -> xr.DataArray:
        dims = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))]
        coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
        if name in labels and values.ndim == 3:
            coords[dims[-1]] = np.array(labels[name], dtype=object)
        return xr.DataArray(values, coords, dims)

    return xr.DataTree.from_dict(
        {
            group: xr.Dataset({name: as_array(name, values) for name, values in arrays.items()})
            for group, arrays in groups.items()
        }
    )


def as_inference_data(tree: xr.DataTree) -> Any:
    """What the installed ArviZ takes: `InferenceData` before 1.0, the tree itself since."""
    if not _OLD:
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)
