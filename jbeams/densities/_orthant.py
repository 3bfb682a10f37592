"""The integral of a unit normal times two normal distribution functions over a half-line."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erfcx

from jbeams.densities._tails import LOG_SQRT_2PI

# These give 3e-6, for a sharp factor of slope up to 10 and a gentle one of slope up to about 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_DEPTH = 12.5  # below its peak, at which the log-integrand is dropped
_CROWDING = 4.0  # the nodes lie closest within so many widths of the sharp factor's step

_PIVOT = 4.0
_TAIL_SERIES = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(
        lambda t: erfcx(_PIVOT * (1 + t) / (1 - t) / math.sqrt(2)) * _PIVOT / (1 - t), 12
    )
)[::-1].tolist()


class Line(NamedTuple):
    offset: Array
    slope: Array

    def at(self, t: Array) -> Array:
        return self.offset + self.slope * t


Orthant = Callable[[Array, Line, Line], Array]


@jax.custom_jvp
def log_orthant(start: Array, sharp: Line, gentle: Line) -> Array:
    """Returns log ∫ φ(t) Φ(sharp(t)) Φ(gentle(t)) dt from `start` on, for arrays of one shape.

    Its error is relative, however far into a tail the mass lies. It has one derivative.
    """
    return _value_and_slopes(start, sharp, gentle)[0]


@log_orthant.defjvp
def _under_the_integral(
    primals: tuple[Array, Line, Line], tangents: tuple[Array, Line, Line]
) -> tuple[Array, Array]:
    value, slopes = _value_and_slopes(*primals)
    return value, sum(map(jnp.multiply, slopes, jax.tree.leaves(tangents)), jnp.zeros(()))


def rough_log_orthant(start: Array, sharp: Line, gentle: Line) -> Array:
    """Returns `log_orthant` without quadrature. After each factor, t is taken to be normal again,
    with the mean and variance that it then has (Mendell & Elston 1974)."""
    total, mean, variance = jnp.zeros_like(start), jnp.zeros_like(start), jnp.ones_like(start)
    for line in (sharp, gentle):
        precision = jax.lax.rsqrt(1 + line.slope**2 * variance)
        margin, gain = line.at(mean) * precision, line.slope * variance * precision
        log_share, hazard = _log_cdf_and_hazard(margin)
        total, mean = total + log_share, mean + gain * hazard
        variance -= gain**2 * jnp.clip(hazard * (hazard + margin), 0, 1)
    return total + _log_cdf_and_hazard((mean - start) * jax.lax.rsqrt(variance))[0]


@jax.custom_jvp
def _log_cdf_and_hazard(u: Array) -> tuple[Array, Array]:
    cdf, pdf = _scaled_normal(u)
    return jnp.log(cdf) - 0.5 * jnp.minimum(u, 0) ** 2, pdf / cdf


@_log_cdf_and_hazard.defjvp
def _from_the_hazard(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (u,), (du,) = primals, tangents
    value, hazard = _log_cdf_and_hazard(u)
    return (value, hazard), (hazard * du, -hazard * (hazard + u) * du)


def _value_and_slopes(start: Array, sharp: Line, gentle: Line) -> tuple[Array, list[Array]]:
    low, high, least = _span(start, sharp, gentle)
    # t = step + width (3 v + 4 v³) crowds the nodes at the step, and inverts in closed form.
    precision = 1 / (0.05 + sharp.slope**2)
    step = jnp.clip(-sharp.offset / jnp.where(sharp.slope == 0, 1, sharp.slope), low, high)
    width = _CROWDING * jnp.sqrt(precision)
    first, last = (_cubic_root((end - step) / width) for end in (low, high))
    middle, half = (first + last) / 2, (last - first) / 2

    def integrands(t: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Returns the integrand and its slopes against the two lines, relative to the peak."""
        envelope = weight * jnp.exp(least - _fall(t, sharp, gentle)[0])
        (cdf1, pdf1), (cdf2, pdf2) = _scaled_normal(sharp.at(t)), _scaled_normal(gentle.at(t))
        return envelope * cdf1 * cdf2, envelope * pdf1 * cdf2, envelope * cdf1 * pdf2

    def add(sums: list[Array], node: tuple[Array, ...]) -> tuple[list[Array], None]:
        v = middle + half * node[0]
        t = step + width * v * (3 + 4 * v * v)
        value, first, second = integrands(t, node[1] * (3 + 12 * v * v))
        terms = (value, first, first * t, second, second * t)
        return [total + term for total, term in zip(sums, terms, strict=True)], None

    nodes = tuple(jnp.asarray(numbers, start.dtype) for numbers in (_NODES, _WEIGHTS))
    (total, *moments), _ = jax.lax.scan(add, [jnp.zeros_like(start)] * 5, nodes)
    at_start = integrands(start, 1 / (half * width))[0]
    value = jnp.log(total * half * width) - least - LOG_SQRT_2PI
    return value, [moment / total for moment in (-at_start, *moments)]


def _cubic_root(y: Array) -> Array:
    """Returns the v for which 3 v + 4 v³ = y."""
    root = jnp.exp(jnp.log(jnp.abs(y) + jnp.sqrt(y * y + 1)) / 3)
    return jnp.sign(y) * (root - 1 / root) / 2


def _fall(t: Array, *lines: Line) -> tuple[Array, Array, Array]:
    """Returns minus the log-integrand and two derivatives, with −min(u, 0)²/2 for log Φ(u)."""
    value, slope, curvature = t * t / 2, t, jnp.ones_like(t)
    for line in lines:
        below = jnp.minimum(line.at(t), 0)
        value, slope = value + below * below / 2, slope + below * line.slope
        curvature += jnp.where(below < 0, line.slope**2, 0)
    return value, slope, curvature


def _span(start: Array, *lines: Line) -> tuple[Array, Array, Array]:
    """Returns the ends of the mass, and the least `_fall`. That is convex, in three pieces."""

    def newton(_: Array, t: Array) -> Array:
        _, slope, curvature = _fall(t, *lines)
        return t - slope / curvature

    peak = jnp.maximum(jax.lax.fori_loop(0, 3, newton, jnp.zeros_like(start)), start)
    least = _fall(peak, *lines)[0]
    sides = jnp.array([-1, 1], start.dtype).reshape(2, *[1] * start.ndim)

    def to_depth(_: int, t: Array) -> Array:
        value, slope, curvature = _fall(t, *lines)
        root = jnp.sqrt(jnp.maximum(slope**2 - 2 * curvature * (value - least - _DEPTH), 0))
        return t + (sides * root - slope) / curvature

    low, high = jax.lax.fori_loop(0, 2, to_depth, peak + sides * math.sqrt(2 * _DEPTH))
    return jnp.maximum(low, start), high, least


def _scaled_normal(u: Array) -> tuple[Array, Array]:
    """Returns Φ(u) and φ(u), each over exp(−min(u, 0)²/2). To 1e-9, at half the cost of `cdf`."""
    inverse = 1 / (jnp.abs(u) + _PIVOT)
    t, series = 1 - 2 * _PIVOT * inverse, jnp.zeros_like(u)
    for coefficient in _TAIL_SERIES:
        series = series * t + coefficient
    tail, gaussian = series * inverse, jnp.exp(-0.5 * jnp.maximum(u, 0) ** 2)
    return jnp.where(u < 0, tail, 1 - gaussian * tail), gaussian * math.exp(-LOG_SQRT_2PI)
