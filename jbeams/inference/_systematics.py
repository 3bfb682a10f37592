"""Systematics: shifts of measured columns, each with a unit-normal coefficient to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
from jax import Array

from jbeams._errors import InputError
from jbeams.inference._space import static
from jbeams.models._catalogue import Catalogue, Column
from jbeams.models._contract import Data
from jbeams.models._table import Table

COEFFICIENTS = "systematics"

_TILE_ROWS, _TILE_COLUMNS = 32, 8
_SMALL = 2**16  # a matrix of so few entries is cheap in any form


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shifts:
    """The matrix from coefficients to shifts, exactly, as dense tiles of its non-zero parts.

    Most systematics touch one survey only. Rows that the same systematics touch are put into one
    band, and a tile is a band's values for a few of them.
    """

    tiles: Array
    tile_columns: Array
    tile_band: Array
    row_places: Array
    roles: tuple[str, ...] = static()

    def apply(self, coefficients: Array, data: Data) -> Data:
        products = jnp.einsum("tcr,tc->tr", self.tiles, coefficients[self.tile_columns])
        n_bands = -(-self.row_places.size // _TILE_ROWS)
        bands = jax.ops.segment_sum(products, self.tile_band, n_bands, indices_are_sorted=True)
        shifts = bands.ravel().at[self.row_places].get(unique_indices=True)
        shifted = {role: data[role] + shift for role, shift in zip(self.roles, shifts, strict=True)}
        return Data({**data.objects, **shifted}, data.shared)


def prepare_shifts(
    table: Table, catalogue: Catalogue, columns: Sequence[Column]
) -> tuple[Shifts, list[str]]:
    """The shifts and the systematics' names, from rows of `name`, `systematic` and `d_ROLE`."""
    shiftable = [column.role for column in columns if column.shiftable]
    if not shiftable:
        raise InputError(f"{table._source}: this model takes no systematics.")
    if "name" not in catalogue._headers:
        raise InputError(
            f"{catalogue._table._source}: systematics need a column 'name' to find their objects. "
            "Add it, or choose one with the setting columns.name=NAME."
        )
    catalogue.reject(
        pd.Index(catalogue["name"]).duplicated(),
        ["name"],
        "is repeated, so systematics cannot tell these objects apart. Make the names unique.",
    )
    entries = Catalogue(
        table,
        [
            *(Column(role, kind="text") for role in ("name", "systematic")),
            *(Column(f"d_{role}", required=False) for role in shiftable),
        ],
    )
    roles = tuple(role for role in shiftable if f"d_{role}" in entries)
    stray = [h for h in table if h.startswith("d_") and h not in entries._headers.values()]
    if stray or not roles:
        problem = (
            f"column {stray[0]} shifts nothing in this model" if stray else "there are no shifts"
        )
        names = ", ".join(f"d_{role}" for role in shiftable)
        raise InputError(f"{table._source}: {problem}. Give shifts in any of the columns {names}.")
    entries.reject(
        ~pd.Index(entries["name"]).isin(catalogue._all_names),
        ["name"],
        f"is not in {catalogue._table._source}. Correct the name, or remove the row.",
    )
    entries.reject(
        pd.MultiIndex.from_arrays([entries["name"], entries["systematic"]]).duplicated(),
        ["name", "systematic"],
        "repeat an earlier row. Give one row for each object and systematic.",
    )

    rows = pd.Index(catalogue["name"]).get_indexer(entries["name"])
    kept = rows >= 0  # the others have left through cuts
    systematics, labels = pd.factorize(entries["systematic"], sort=True)
    places, shape = (rows[kept], systematics[kept]), (len(catalogue["name"]), len(labels))
    matrix = scipy.sparse.vstack(
        [scipy.sparse.coo_array((entries[f"d_{role}"][kept], places), shape) for role in roles]
    )
    return tiled(matrix.tocsr(), roles), list(labels)


def tiled(matrix: scipy.sparse.csr_array, roles: tuple[str, ...]) -> Shifts:
    """`matrix` has the rows of each role in turn, and a column for each systematic."""
    matrix.eliminate_zeros()
    n_rows, n_columns = matrix.shape
    dense = n_rows * n_columns <= max(_SMALL, 2 * matrix.nnz)
    commonest_first = np.argsort(-np.bincount(matrix.indices, minlength=n_columns), kind="stable")
    pattern = np.packbits(matrix.astype(bool)[:, commonest_first].toarray(), axis=1)
    order = np.lexsort(pattern.T[::-1])

    tiles, tile_columns, tile_band = [], [], []
    for band, start in enumerate(range(0, n_rows, _TILE_ROWS)):
        block = matrix[order[start : start + _TILE_ROWS]].toarray()
        used = np.flatnonzero(block.any(axis=0) | dense)
        padding = -used.size % _TILE_COLUMNS
        values = np.pad(block.T[used], ((0, padding), (0, _TILE_ROWS - len(block))))
        tiles.append(values.reshape(-1, _TILE_COLUMNS, _TILE_ROWS))
        tile_columns.append(np.pad(used, (0, padding)).reshape(-1, _TILE_COLUMNS))
        tile_band.append(np.full(len(tiles[-1]), band))
    return Shifts(
        jnp.asarray(np.concatenate(tiles)),
        jnp.asarray(np.concatenate(tile_columns), dtype=jnp.int32),
        jnp.asarray(np.concatenate(tile_band), dtype=jnp.int32),
        jnp.asarray(np.argsort(order).reshape(len(roles), -1), dtype=jnp.int32),
        roles,
    )
