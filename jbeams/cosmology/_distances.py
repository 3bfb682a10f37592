"""Distance moduli for matter, curvature and w0-wa dark energy, without radiation."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jbeams._arrays import Floats
from jbeams._errors import InputError

USUAL_H0 = 70
"""In km/s/Mpc: that of all distance moduli here."""

SPEED_OF_LIGHT = 299_792.458  # km/s
HUBBLE_DISTANCE_MPC = SPEED_OF_LIGHT / USUAL_H0
_ROWS_AT_ONCE = 2**14


class DistanceGrid(NamedTuple):
    """All of a set of distances that does not depend on the cosmology.

    The comoving distance to each object is a fixed linear map, `weights`, of the expansion rate's
    inverse at a few Chebyshev `nodes` in ln(1 + z).
    """

    nodes: ArrayLike
    weights: ArrayLike
    zero_point: ArrayLike


def distance_grid(
    z: npt.ArrayLike, z_hel: npt.ArrayLike | None = None, *, nodes: int = 64
) -> DistanceGrid:
    """Prepare, in NumPy, for distances to CMB-frame redshifts `z`. `z_hel` defaults to `z`.

    The default `nodes` give 1e-6 mag out to z = 3 even for extreme w0 and wa. Flat ΛCDM needs 20.
    """
    z = np.atleast_1d(np.asarray(z, dtype=float))
    z_hel = z if z_hel is None else np.asarray(z_hel, dtype=float)
    if not np.all(np.isfinite(z) & (z > 0) & np.isfinite(z_hel) & (z_hel > -1)):
        raise InputError("Distances need finite redshifts, with z > 0 and z_hel > -1.")
    half_span = np.log1p(z.max()) / 2
    points = chebyshev.chebpts1(nodes)
    log_growth = half_span * (points + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(points, nodes - 1)) * np.exp(log_growth)
    integrals = chebyshev.chebint(to_series, lbnd=-1, scl=half_span)
    weights = np.empty((z.size, nodes))
    for start in range(0, z.size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        weights[rows] = chebyshev.chebvander(np.log1p(z[rows]) / half_span - 1, nodes) @ integrals
    return DistanceGrid(log_growth, weights, 5 * np.log10((1 + z_hel) * HUBBLE_DISTANCE_MPC) + 25)


def distance_modulus(
    grid: DistanceGrid,
    omega_m: ArrayLike,
    *,
    omega_de: ArrayLike | None = None,
    w0: ArrayLike = -1.0,
    wa: ArrayLike = 0.0,
) -> Array:
    """Returns μ = 5 log10[(1 + z_hel) D_M / Mpc] + 25 for H0 = 70. Flat unless `omega_de` is given.

    A universe that never reached the grid's highest redshift gives NaN.
    """
    log_growth = jnp.asarray(grid.nodes)
    dark_energy = 1 - omega_m if omega_de is None else omega_de
    curvature = 1 - omega_m - dark_energy
    rate_squared = (
        omega_m * jnp.exp(3 * log_growth)
        + curvature * jnp.exp(2 * log_growth)
        + dark_energy * jnp.exp(3 * (1 + w0 + wa) * log_growth + 3 * wa * jnp.expm1(-log_growth))
    )
    return moduli_at_rates(grid, rate_squared**-0.5, None if omega_de is None else curvature)


def moduli_at_rates(grid: DistanceGrid, slowness: Array, curvature: ArrayLike | None) -> Array:
    """Returns the distance moduli from H0 / H at the nodes. A `curvature` of None means flat."""
    # In float32, a GPU would otherwise round the factors to three digits.
    distance = jnp.matmul(grid.weights, slowness, precision="highest")
    if curvature is not None:
        distance *= sinh_ratio(distance**2 * curvature)
    return 5 / math.log(10) * jnp.log(distance) + grid.zero_point


def moduli_in_numpy(grid: DistanceGrid, omega_m: float, w0: float = -1.0) -> Floats:
    """Returns a flat universe's distance moduli without compiling anything."""
    nodes, weights, zero_point = map(np.asarray, grid)
    rate_squared = omega_m * np.exp(3 * nodes) + (1 - omega_m) * np.exp(3 * (1 + w0) * nodes)
    return 5 * np.log10(weights @ rate_squared**-0.5) + zero_point


def sinh_ratio(square: Array) -> Array:
    """Returns sinh(x)/x as a series in x², which holds for closed universes (x² < 0) too."""
    ratio = jnp.ones_like(square)
    for order in range(24, 0, -2):
        ratio = 1 + ratio * square * (1 / (order * (order + 1)))
    return ratio
