"""Errors that objects share: shifts of measured columns, each with a unit-normal coefficient.

Given the coefficients the objects are independent, so fitting them is exact for mixtures too.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jbeams.likelihood._contract import Data
from jbeams.likelihood._pytrees import pytree, static

COEFFICIENTS = "systematics"

_TILE_ROWS, _TILE_COLUMNS = 32, 16
_SMALL = 2**16  # a matrix of so few entries is cheap in any form
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Offsets = Mapping[str, Array]
"""What the systematics add to some measured columns. The model sees the sum."""


def shifted(data: Data, offsets: Offsets) -> Data:
    return data.with_objects({role: data[role] + offset for role, offset in offsets.items()})


class Directions(NamedTuple):
    """For each role that moves, a matrix of objects × coefficients; and the coefficients' names."""

    shifts: dict[str, scipy.sparse.sparray]
    labels: list[str]


@pytree
class Systematics:
    """The matrix from coefficients to shifts, exactly, as dense tiles of its non-zero parts.

    Most systematics touch one survey only. Rows that the same systematics touch are put into one
    band, and a tile is a band's values for a few of them.
    """

    tiles: Array
    tile_columns: Array
    tile_band: Array
    row_places: Array
    roles: tuple[str, ...] = static()
    n_coefficients: int = static()
    kept: Any = None
    """The objects to give offsets for, if not all."""

    def offsets(self, coefficients: Array) -> dict[str, Array]:
        coefficients = jnp.reshape(coefficients, self.n_coefficients)  # keeps indices in bounds
        factors = coefficients.at[self.tile_columns].get(**_UNCHECKED)
        products = jnp.einsum("tcr,tc->tr", self.tiles, factors)
        n_bands = -(-self.row_places.size // _TILE_ROWS)
        zeros = jnp.zeros((n_bands, _TILE_ROWS), products.dtype)
        bands = zeros.at[self.tile_band].add(products, indices_are_sorted=True, **_UNCHECKED)
        shifts = bands.ravel().at[self.row_places].get(unique_indices=True, **_UNCHECKED)
        return dict(
            zip(self.roles, shifts if self.kept is None else shifts[:, self.kept], strict=True)
        )


def combined(sources: Sequence[Directions], n_objects: int) -> Directions:
    shifts = {
        role: scipy.sparse.hstack(
            [
                s.shifts.get(role, scipy.sparse.coo_array((n_objects, len(s.labels))))
                for s in sources
            ]
        )
        for role in dict.fromkeys(role for source in sources for role in source.shifts)
    }
    return Directions(shifts, [label for source in sources for label in source.labels])


def tiled(shifts: Mapping[str, scipy.sparse.sparray]) -> Systematics:
    roles, matrix = tuple(shifts), scipy.sparse.vstack(list(shifts.values()), format="csr")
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
    return Systematics(
        jnp.asarray(np.concatenate(tiles)),
        jnp.asarray(np.concatenate(tile_columns), dtype=jnp.int32),
        jnp.asarray(np.concatenate(tile_band), dtype=jnp.int32),
        jnp.asarray(np.argsort(order).reshape(len(roles), -1), dtype=jnp.int32),
        roles,
        n_columns,
    )
