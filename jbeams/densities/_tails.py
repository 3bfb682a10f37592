"""The standard normal's distribution function, right in its tails to the second derivative.

JAX's `log_ndtr` is not: far out, its derivatives are differences of huge numbers. Here all is
built on one smooth function that involves no such difference, which is also faster.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import erfcx

from jbeams._arrays import Floats

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

_PIVOT = 4.0
_DEGREE = 24  # relative error under 1e-14 on the whole half-line
_CERTAIN = 40.0  # Φ(−40) underflows in float64


def as_float(value: ArrayLike) -> Array:
    """Returns an array of the input's own precision; integers become floats."""
    return jnp.asarray(value) * 1.0


def _fit_mean_excess() -> list[float]:
    def scaled_excess(t: Floats) -> Floats:
        cut = _PIVOT * (1 + t) / (1 - t)
        continued_fraction = np.zeros_like(cut)  # Laplace's, for where the direct form cancels
        for term in range(400, 0, -1):
            continued_fraction = term / (cut + continued_fraction)
        direct = math.sqrt(2 / math.pi) / erfcx(cut / math.sqrt(2)) - cut
        return np.where(cut > 1.5, continued_fraction, direct) * (cut + _PIVOT)

    series = np.polynomial.Chebyshev.interpolate(scaled_excess, _DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist()


_COEFFICIENTS = _fit_mean_excess()


def _mean_excess(cut: Array) -> Array:
    """Returns E[Z − cut | Z > cut] for a standard normal Z and cut ≥ 0."""
    t = 1 - 2 * _PIVOT / (cut + _PIVOT)
    polynomial = jnp.zeros_like(t)
    for coefficient in _COEFFICIENTS:
        polynomial = polynomial * t + coefficient
    return polynomial / (cut + _PIVOT)


def _magnitude(x: Array) -> Array:
    """Returns |x| with slope 1 at zero, to match the branches on x < 0 below."""
    return jnp.where(x < 0, -x, x)


def _density(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x - LOG_SQRT_2PI)


@jax.jit
def _log_cdf_and_slope(x: Array) -> tuple[Array, Array]:
    """Returns log Φ(x) and its slope, with x²/2 added to the function where x < 0."""
    cut, left = _magnitude(x), x < 0
    excess = _mean_excess(cut)
    hazard = cut + excess
    density = _density(jnp.minimum(cut, _CERTAIN))
    tail = density / hazard
    # One logarithm serves both sides. The last term restores what rounding 1 − tail loses.
    rounded = jax.lax.optimization_barrier(1 - tail)
    logarithm = jnp.log(jnp.where(left, hazard, rounded))
    value = jnp.where(left, -logarithm - LOG_SQRT_2PI, logarithm + ((1 - rounded) - tail))
    return value, jnp.where(left, excess, density / rounded)


@jax.custom_jvp
def _log_cdf_scaled_on_left(x: Array) -> Array:
    return _log_cdf_and_slope(x)[0]


@_log_cdf_scaled_on_left.defjvp
def _reuse_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _log_cdf_and_slope(*primals)
    return value, slope * tangents[0]


def log_cdf(x: ArrayLike) -> Array:
    """Returns log Φ(x)."""
    x = as_float(x)
    return _log_cdf_scaled_on_left(x) - 0.5 * jnp.where(x < 0, x, 0) ** 2


def log_scaled_cdf(x: Array) -> Array:
    """Returns log Φ(x) + x²/2, which stays small in the left tail, where its two terms cancel."""
    return _log_cdf_scaled_on_left(x) + 0.5 * jnp.where(x < 0, 0, x) ** 2


def scaled_cdf_parts(x: Array) -> tuple[Array, Array, Array]:
    """Returns Φ(x) exp(x²/2) as a factor and an exponent, and the slope of its logarithm.

    The factor can share a logarithm with others: that is the one step which XLA does not vectorise.
    """
    cut, left = _magnitude(x), x < 0
    excess, density = _mean_excess(cut), _density(jnp.minimum(cut, _CERTAIN))
    mills = 1 / (cut + excess)
    factor = jnp.where(left, mills * math.exp(-LOG_SQRT_2PI), 1 - density * mills)
    return factor, jnp.where(left, 0, 0.5 * x * x), jnp.where(left, excess, x + density / factor)


@jax.custom_jvp
def lagging_cdf(x: Array, rate: Array) -> Array:
    """Returns the chance that a unit normal plus an exponential of a positive `rate` lies below x.

    It needs no logarithm, and is right to rounding beside 1, not in the far left tail.
    """
    return _lagging_cdf_and_slopes(x, rate)[0]


@lagging_cdf.defjvp
def _by_its_slopes(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    value, by_x, by_rate = _lagging_cdf_and_slopes(*primals)
    return value, by_x * tangents[0] + by_rate * tangents[1]


def _lagging_cdf_and_slopes(x: Array, rate: Array) -> tuple[Array, Array, Array]:
    past, density = x - rate, _density(x)
    cut, left = _magnitude(past), past < 0
    excess = _mean_excess(cut)
    near = density / (cut + excess)
    held_back = jnp.where(left, near, jnp.exp(jnp.where(left, 0, -rate * (past + rate / 2))) - near)
    by_rate = jnp.where(left, excess * near, density + past * held_back)
    return cdf(x) - held_back, rate * held_back, by_rate


@jax.custom_jvp
def cdf(x: Array) -> Array:
    """Returns Φ(x)."""
    cut = _magnitude(x)
    tail = _density(x) / (cut + _mean_excess(cut))
    return jnp.where(x < 0, tail, 1 - tail)


cdf.defjvps(lambda tangent, _, x: _density(x) * tangent)


def log_cdf_difference(lower: ArrayLike, upper: ArrayLike) -> Array:
    """Returns log(Φ(upper) − Φ(lower)), for lower < upper. Either may be infinite."""
    return log_interval_mass(lower, upper, 0.0, 1.0)


def log_interval_mass(lower: ArrayLike, upper: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    """Returns the log-probability that a normal gives to [lower, upper]."""
    open_below, open_above = jnp.isneginf(lower), jnp.isposinf(upper)
    # Infinities are replaced before any arithmetic, or they would put NaN into the derivatives.
    lower, upper = jnp.where(open_below, mean, lower), jnp.where(open_above, mean, upper)
    start, end = (lower - mean) / sd, (upper - mean) / sd
    start, end = (
        jnp.where(open_below, jnp.minimum(end, 0) - _CERTAIN, start),
        jnp.where(open_above, jnp.maximum(start, 0) + _CERTAIN, end),
    )
    width = jnp.where(open_below | open_above, end - start, (upper - lower) / sd)
    middle = (start + end) / 2
    narrow = width * (1 + jnp.abs(middle)) < 0.5
    return jnp.where(
        narrow,
        _log_narrow_mass(jnp.where(narrow, middle, 0), jnp.where(narrow, width, 1)),
        _log_wide_mass(jnp.where(narrow, -1, start), jnp.where(narrow, 1, end)),
    )


def _log_wide_mass(start: Array, end: Array) -> Array:
    mirrored = start + end > 0  # onto the left side, where log Φ keeps its digits
    near = log_cdf(jnp.where(mirrored, -start, end))
    far = log_cdf(jnp.where(mirrored, -end, start))
    return near + jnp.log1p(-jnp.exp(far - near))


def _log_narrow_mass(middle: Array, width: Array) -> Array:
    """Integrates by quadrature, since a difference of nearly equal Φ would have no digits."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    offsets = [width * node / 2 for node in nodes.tolist()]
    mean_ratio = sum(
        weight / 2 * jnp.exp(-offset * (middle + offset / 2))
        for offset, weight in zip(offsets, weights.tolist(), strict=True)
    )
    return jnp.log(width * mean_ratio) - 0.5 * middle**2 - LOG_SQRT_2PI
