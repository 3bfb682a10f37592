"""Normal densities in three dimensions, with a covariance of its own for each object.

Vectors and matrices are tuples of arrays. Written out like this the algebra fuses into a few
loops over objects, where batched LAPACK calls would take most of a gradient's time.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbeams.densities._tails import LOG_SQRT_2PI, log_scaled_cdf

Vector = tuple[Array, Array, Array]


class Covariance(NamedTuple):
    xx: Array
    yy: Array
    zz: Array
    xy: Array
    xz: Array
    yz: Array


class Factors(NamedTuple):
    """A covariance as L D Lᵀ, with L unit lower triangular and D = diag(1 / precisions)."""

    yx: Array
    zx: Array
    zy: Array
    precisions: Vector

    @classmethod
    def of(cls, cov: Covariance) -> "Factors":
        first = 1 / cov.xx
        yx, zx = cov.xy * first, cov.xz * first
        second = 1 / (cov.yy - yx * cov.xy)
        remainder = cov.yz - zx * cov.xy
        zy = remainder * second
        return cls(yx, zx, zy, (first, second, 1 / (cov.zz - zx * cov.xz - zy * remainder)))

    def decorrelate(self, vector: Vector) -> Vector:
        x, y, z = vector
        y = y - self.yx * x
        return x, y, z - self.zx * x - self.zy * y

    def correlate(self, unit_normals: Iterable[Array]) -> Vector:
        """A draw with this covariance, from three independent unit normals."""
        x, y, z = (n / jnp.sqrt(p) for n, p in zip(unit_normals, self.precisions, strict=True))
        return x, y + self.yx * x, z + self.zx * x + self.zy * y

    def inner(self, left: Vector, right: Vector) -> Array:
        """aᵀ Σ⁻¹ b, given a and b decorrelated."""
        x, y, z = (a * b * p for a, b, p in zip(left, right, self.precisions, strict=True))
        return x + y + z

    @property
    def inverse_determinant(self) -> Array:
        return self.precisions[0] * self.precisions[1] * self.precisions[2]


def normal3_logpdf(residual: Vector, cov: Covariance) -> Array:
    factors = Factors.of(cov)
    r = factors.decorrelate(residual)
    return 0.5 * (jnp.log(factors.inverse_determinant) - factors.inner(r, r)) - 3 * LOG_SQRT_2PI


def normal3_exponential_logpdf(residual: Vector, cov: Covariance, tail: Vector) -> Array:
    """The density of N(0, cov) + tail × a unit exponential, for a tail that is not zero."""
    factors = Factors.of(cov)
    r, d = factors.decorrelate(residual), factors.decorrelate(tail)
    variance = 1 / factors.inner(d, d)  # of the exponential's value, given the object
    return (
        0.5 * (jnp.log(factors.inverse_determinant * variance) - factors.inner(r, r))
        + log_scaled_cdf((factors.inner(d, r) - 1) * jnp.sqrt(variance))
        - 2 * LOG_SQRT_2PI
    )
