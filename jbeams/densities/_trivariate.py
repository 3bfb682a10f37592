"""Normal densities in three dimensions, with a covariance of its own for each object.

Vectors and matrices are tuples of arrays. Written out like this the algebra fuses into a few
loops over objects, where batched LAPACK calls would take most of a gradient's time.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._fusion import stored
from jbeams.densities._tails import LOG_SQRT_2PI, scaled_cdf_parts

Vector = tuple[Array, Array, Array]

_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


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
        """Returns a draw with this covariance, from three independent unit normals."""
        x, y, z = (n / jnp.sqrt(p) for n, p in zip(unit_normals, self.precisions, strict=True))
        return x, y + self.yx * x, z + self.zx * x + self.zy * y

    def inner(self, left: Vector, right: Vector) -> Array:
        """Returns aᵀ Σ⁻¹ b, given a and b decorrelated."""
        x, y, z = (a * b * p for a, b, p in zip(left, right, self.precisions, strict=True))
        return x + y + z

    def solve(self, decorrelated: Vector) -> Vector:
        """Returns Σ⁻¹ a, given a decorrelated."""
        x, y, z = (a * p for a, p in zip(decorrelated, self.precisions, strict=True))
        y = y - self.zy * z
        return x - self.yx * y - self.zx * z, y, z

    def inverse(self) -> Covariance:
        (first, second, third), corner = self.precisions, self.yx * self.zy - self.zx
        return Covariance(
            xx=first + self.yx**2 * second + corner**2 * third,
            yy=second + self.zy**2 * third,
            zz=third,
            xy=-self.yx * second - corner * self.zy * third,
            xz=corner * third,
            yz=-self.zy * third,
        )

    @property
    def inverse_determinant(self) -> Array:
        return self.precisions[0] * self.precisions[1] * self.precisions[2]


def normal3_logpdf(residual: Vector, cov: Covariance) -> Array:
    factors = Factors.of(cov)
    r = factors.decorrelate(residual)
    return 0.5 * (jnp.log(factors.inverse_determinant) - factors.inner(r, r)) - 3 * LOG_SQRT_2PI


@jax.custom_jvp
def normal3_exponential_logpdf(residual: Vector, cov: Covariance, tail: Vector) -> Array:
    """Returns the density of N(0, cov) + tail × a unit exponential, for a tail that is not zero."""
    return _with_exponential(residual, Factors.of(cov), tail)[0]


def _with_exponential(residual: Vector, factors: Factors, tail: Vector) -> tuple[Array, ...]:
    """Returns the log-density, and the exponential's mean and variance given the object."""
    r, d = factors.decorrelate(residual), factors.decorrelate(tail)
    width = jax.lax.rsqrt(factors.inner(d, d))
    reach = (factors.inner(d, r) - 1) * width
    reach = stored(reach, width)
    factor, exponent, slope = scaled_cdf_parts(reach)
    value = jnp.log(jnp.sqrt(factors.inverse_determinant) * width * factor) + exponent
    value = value - 0.5 * factors.inner(r, r) - 2 * LOG_SQRT_2PI
    return value, slope * width, (1 - slope * (slope - reach)) * width**2


@normal3_exponential_logpdf.defjvp
def _as_a_mean_over_the_exponential(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Returns the slopes of a normal's log-density, averaged over the exponential's value."""
    (residual, cov, tail), (of_residual, of_cov, of_tail) = primals, tangents
    factors = Factors.of(cov)
    value, mean, variance = _with_exponential(residual, factors, tail)
    finite = factors.precisions[2]
    mean, variance = stored((mean, variance), finite)
    x, y, z = (r - mean * d for r, d in zip(residual, tail, strict=True))
    pull, lean = stored([factors.solve(factors.decorrelate(v)) for v in ((x, y, z), tail)], finite)
    change: Any = sum(
        (mean * p - variance * b) * dd - p * dr
        for p, b, dr, dd in zip(pull, lean, of_residual, of_tail, strict=True)
    )
    for (i, j), inverse, moved in zip(_ENTRIES, factors.inverse(), of_cov, strict=True):
        slope = pull[i] * pull[j] + variance * lean[i] * lean[j] - inverse
        change += (0.5 if i == j else 1.0) * slope * moved
    return value, change
