"""Log-densities of one variable. Arguments broadcast, and results keep their precision."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jbeams.densities._logarithm import log
from jbeams.densities._tails import (
    LOG_SQRT_2PI,
    as_float,
    lagging_cdf,
    log_cdf,
    log_interval_mass,
    log_scaled_cdf,
)


def normal_logpdf(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    """Returns log N(x | mean, sd)."""
    # For one sd and many x, this spares the value and the gradient a division each.
    return -0.5 * ((as_float(x) - mean) * (1 / as_float(sd))) ** 2 - jnp.log(sd) - LOG_SQRT_2PI


@jax.custom_jvp
def log_normal_by_variance(residual: Array, variance: Array) -> Array:
    """Its value and derivative together take one division and one logarithm."""
    return -0.5 * (residual**2 * (1 / variance) + log(variance)) - LOG_SQRT_2PI


@log_normal_by_variance.defjvp
def _reuse_precision(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (residual, variance), precision = primals, 1 / primals[1]
    pull = residual * precision
    change = 0.5 * (pull**2 - precision) * tangents[1] - pull * tangents[0]
    return log_normal_by_variance(residual, variance), change


def truncated_normal_logpdf(
    x: ArrayLike,
    mean: ArrayLike,
    sd: ArrayLike,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
) -> Array:
    """Returns a normal restricted to [lower, upper] and normalised there; −∞ outside."""
    x = as_float(x)
    inside = normal_logpdf(x, mean, sd) - log_interval_mass(lower, upper, mean, sd)
    return jnp.where((x < lower) | (x > upper), -jnp.inf, inside)


def normal_exponential_logpdf(
    x: ArrayLike, mean: ArrayLike, sd: ArrayLike, tail: ArrayLike
) -> Array:
    """Returns the log-density of N(mean, sd) + tail × a unit exponential, for any real `tail`."""
    u, tail = (as_float(x) - mean) / sd, _nudged_from_zero(tail, sd)
    return log_scaled_cdf(jnp.sign(tail) * (u - sd / tail)) - 0.5 * u**2 - jnp.log(jnp.abs(tail))


def normal_exponential_logcdf(
    x: ArrayLike, mean: ArrayLike, sd: ArrayLike, tail: ArrayLike
) -> Array:
    """Returns the log-probability that N(mean, sd) + tail × a unit exponential lies below x."""
    u, tail = (as_float(x) - mean) / sd, _nudged_from_zero(tail, sd)
    side = jnp.sign(tail)
    # The probability is Φ(u) (1 − side × ratio), and only a left tail has a ratio above 1.
    log_ratio = log_scaled_cdf(side * (u - sd / tail)) - log_scaled_cdf(u)
    above_one = log_ratio > 0
    correction = jnp.log1p(-side * jnp.exp(jnp.where(above_one, -log_ratio, log_ratio)))
    return log_cdf(u) + jnp.where(above_one, log_ratio, 0) + correction


def normal_exponential_cdf(x: Array, mean: Array, sd: Array, tail: Array) -> Array:
    """Returns that probability far more quickly, with an absolute error of 1e-15."""
    tail = _nudged_from_zero(tail, sd)
    side = jnp.sign(tail)
    below = lagging_cdf(side * (x - mean) / sd, sd / jnp.abs(tail))
    return jnp.where(tail > 0, below, 1 - below)


def _nudged_from_zero(tail: ArrayLike, sd: ArrayLike) -> Array:
    """Added, not clipped, so that the derivative with respect to the tail survives."""
    tail = as_float(tail)
    smallest = float(jnp.finfo(tail.dtype).eps) ** 0.5 * sd
    return jnp.where(jnp.abs(tail) < smallest, tail + 2 * smallest, tail)
