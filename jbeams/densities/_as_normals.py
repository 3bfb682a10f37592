"""One-sided distributions as sums of a few normals, for integrals that only normals allow.

Each has the right mean and variance. Once blurred by a measurement's error, it has the shape too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbeams._arrays import Floats

_POINTS, _STEPS = 1000, 200


class Normals(NamedTuple):
    """Columns, with a row for each component."""

    weight: Floats
    mean: Floats
    sd: Floats


@functools.cache
def unit_exponential() -> Normals:
    return _fitted(lambda x: np.exp(-x), reach=16, starts=[0.2, 0.8, 1.8, 3.5])


@functools.cache
def half_normal() -> Normals:
    return _fitted(lambda x: np.exp(-x * x / 2), reach=6, starts=[0.2, 0.7, 1.5])


def _fitted(density: Callable[[Floats], Floats], reach: float, starts: list[float]) -> Normals:
    """Fits the normals by expectation-maximisation on a grid."""
    x = (np.arange(_POINTS) + 0.5) * reach / _POINTS
    mass, mean = density(x) / density(x).sum(), np.array(starts)[:, None]
    weight, sd = np.ones_like(mean), mean / 2
    for _ in range(_STEPS):
        shares = weight / sd * np.exp(-0.5 * ((x - mean) / sd) ** 2)
        shares *= mass / shares.sum(axis=0)
        weight = shares.sum(axis=1, keepdims=True)
        mean = shares @ x[:, None] / weight
        sd = np.sqrt(shares @ x[:, None] ** 2 / weight - mean**2)
    return Normals(weight, mean, sd)
