"""The keys of the objects: a DataFrame's index, names that are numbers, and hashes of the rows."""

import json
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from jbeams.tables._catalogue import Catalogue

INDEX, NAMES = "given_index", "given_names"
"""Groups beside the draws. A fit of a file has neither, since its names are text."""


ROW_HASHES = "row_hashes"
"""The group by which two fits show that they share objects, whatever their names."""

_DIGITS = 7


def row_hashes(catalogue: Catalogue, roles: Collection[str]) -> xr.Dataset:
    shares, powers = np.frexp([catalogue[role] for role in sorted(roles) if role in catalogue])
    rounded = np.ldexp(shares.round(_DIGITS), powers)  # a table saved as text may lose some
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rounded.T), index=False)
    return xr.Dataset({"hash": ("object", hashes.to_numpy())})


def given_keys(catalogue: Catalogue) -> dict[str, xr.Dataset]:
    table, keys = catalogue.table, {}
    if table._index is not None:
        keys[INDEX] = table._index[catalogue.rows]
    names = table._cells.get(catalogue.headers.get("name", ""))
    if table.file_hash is None and isinstance(names, np.ndarray) and names.dtype.kind in "iuf":
        keys[NAMES] = pd.Index(names[catalogue.rows], name="name")
    return {group: _stored(index) for group, index in keys.items()}


def _stored(index: pd.Index) -> xr.Dataset:
    levels = {}
    for place in range(index.nlevels):
        level = pd.Index(np.asarray(index.get_level_values(place))).infer_objects()
        if (values := np.asarray(level)).dtype.kind not in "biufmM":
            values = np.asarray(level.map(str), object)
        levels[f"level_{place}"] = "object", values
    return xr.Dataset(levels, attrs={"names": json.dumps(list(index.names), default=str)})


def keys_in(tree: xr.DataTree, group: str) -> pd.Index | None:
    if group not in tree.children:
        return None
    names = [tuple(n) if isinstance(n, list) else n for n in json.loads(tree[group].attrs["names"])]
    levels = [tree[group][f"level_{place}"].values for place in range(len(names))]
    return (
        pd.MultiIndex.from_arrays(levels, names=names)
        if names[1:]
        else pd.Index(levels[0], name=names[0])
    )
