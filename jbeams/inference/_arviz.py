"""The only module that imports ArviZ, whose versions 0.23 and 1.x both have to work."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray


def arviz() -> Any:
    """Imports ArviZ on demand, since that takes a second or two."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces its successor on import
        import arviz

    return arviz


def as_tree(
    groups: Mapping[str, Mapping[str, NDArray[Any]]], labels: Mapping[str, Sequence[str]]
) -> xr.DataTree:
    """Returns groups of chain × draw arrays, laid out by ArviZ's schema."""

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
    """Returns what the installed ArviZ takes: `InferenceData` before 1.0, the tree itself since."""
    if not arviz().__version__.startswith("0."):
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz().InferenceData(attrs=tree.attrs, **groups)
