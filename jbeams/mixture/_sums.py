"""Sums over species and nodes, from a table with a row for each object."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jbeams.densities._fusion import stored

Terms = Float[Array, "*objects species"]
PerObject = Float[Array, "*objects"]

_FACTORS = 16


def log_weight(weight: ArrayLike) -> Array:
    """Returns log(weight), whose derivative at a weight of zero is 0 where `jnp.log` leads to NaN.

    That is right for a weight that stays zero nearby, as a given or a clipped one does. For the
    derivative with respect to the weight itself, pass `weights` to `log_likelihoods`.
    """
    absent = jnp.equal(weight, 0)
    return jnp.where(absent, -jnp.inf, jnp.log(jnp.where(absent, 1, weight)))


def log_likelihoods(log_terms: Terms, weights: ArrayLike | None = None) -> PerObject:
    """Returns log Σ_k weights_k exp(log_terms_k) for each object (Kunz et al. 2007, eq. 13).

    Without `weights`, the terms are taken to include them. Terms may be −∞ and weights zero.
    """
    log_terms = jnp.asarray(log_terms)
    if weights is None:
        return _log_sum_exp(_columns(log_terms))
    log_terms, weights = jnp.broadcast_arrays(log_terms, weights)
    peak = _peak(_columns(log_terms + log_weight(weights)))
    excess = log_terms - peak[..., None]
    # A species of zero weight may fit better by more than a float can hold. The cap keeps the
    # square of that ratio finite, which second derivatives need.
    cap = 0.4 * math.log(jnp.finfo(excess.dtype).max)
    excess = jnp.where((weights == 0) & (excess > cap), cap, excess)
    return peak + jnp.log(jnp.sum(weights * jnp.exp(excess), axis=-1))


def total_log_likelihood(
    log_terms: Terms, counted: Array | None = None, dtype: Any = None
) -> Array:
    """Returns the sum of `log_likelihoods` over the `counted` objects, added up in `dtype`."""
    return _total(_columns(log_terms), counted, dtype or log_terms.dtype)


def membership(log_terms: Terms) -> Terms:
    """Returns each object's probability of belonging to each species, given the parameters."""
    return jnp.stack(_total_and_shares(_columns(jnp.asarray(log_terms)))[1], axis=-1)


def _columns(log_terms: Terms) -> list[PerObject]:
    """Species are few, and a reduction along so short an axis does not vectorise."""
    return list(jnp.unstack(log_terms, axis=-1))


def _peak(columns: list[PerObject]) -> PerObject:
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, columns))
    return jnp.where(jnp.isfinite(peak), peak, 0)


def _total_and_shares(columns: list[PerObject]) -> tuple[PerObject, list[PerObject]]:
    peak = _peak(columns)
    scaled = [jnp.exp(column - peak) for column in columns]
    total = functools.reduce(jnp.add, scaled)
    return peak + jnp.log(total), [term / total for term in scaled]


@jax.custom_jvp
def _log_sum_exp(columns: list[PerObject]) -> PerObject:
    return _total_and_shares(columns)[0]


@_log_sum_exp.defjvp
def _reuse_exponentials(
    primals: tuple[list[PerObject]], tangents: tuple[list[PerObject]]
) -> tuple[PerObject, PerObject]:
    total, shares = _total_and_shares(*primals)
    return total, functools.reduce(jnp.add, map(jnp.multiply, shares, *tangents))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _total(columns: list[PerObject], counted: Array | None, dtype: Any) -> Array:
    return _sum_and_shares(columns, counted, dtype)[0]


@_total.defjvp
def _share_out(dtype: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    total, shares = _sum_and_shares(*primals, dtype)
    change = functools.reduce(jnp.add, map(jnp.multiply, shares, tangents[0]))
    return total, change.sum().astype(dtype)


def _sum_and_shares(
    columns: list[PerObject], counted: Array | None, dtype: Any
) -> tuple[Array, list[PerObject]]:
    """Over its largest term an object's likelihood is near 1, so many can share one logarithm."""

    def masked(values: Array, otherwise: float) -> Array:
        return values if counted is None else jnp.where(counted, values, otherwise)

    if len(columns) > 2:  # or each use of the peak would compute all terms again
        columns = stored(columns, jnp.arange(columns[0].shape[-1], dtype=columns[0].dtype))
    peak = functools.reduce(jnp.maximum, columns)
    total = masked(peak, 0).astype(dtype).sum()
    if len(columns) == 1:
        return total, [masked(jnp.ones_like(peak), 0)]
    if len(columns) == 2:  # the larger term needs no exponential
        lead = columns[0] - columns[1]
        minor = jnp.exp(-jnp.abs(lead))
        scaled, ratios = [jnp.where(lead > 0, 1, minor), jnp.where(lead > 0, minor, 1)], 1 + minor
    else:
        scaled = [jnp.exp(column - peak) for column in columns]
        ratios = functools.reduce(jnp.add, scaled)
    factors = jnp.pad(masked(ratios, 1), (0, -peak.size % _FACTORS), constant_values=1)
    products = functools.reduce(jnp.multiply, jnp.unstack(factors.reshape(_FACTORS, -1)))
    inverse = masked(1 / ratios, 0)
    return total + jnp.log(products).astype(dtype).sum(), [term * inverse for term in scaled]


_LEAST = 1e-35  # keeps an object finite whose likeliest node has no weight, in float32 too
_DEEPEST = 150.0  # below the peak: products of smaller numbers are subnormal, and slow


def log_weighted_sum(log_terms: Array, weights: Array) -> Array:
    """Returns log Σ weights × exp(log_terms) along the first axis. Any or all terms may be −∞."""
    peak = jax.lax.stop_gradient(jnp.max(log_terms, axis=0))
    empty = jnp.isneginf(peak)
    scaled = jnp.exp(jnp.maximum(log_terms - jnp.where(empty, 0, peak)[None], -_DEEPEST))
    return peak + jnp.log(jnp.sum((weights + _LEAST) * scaled, axis=0) + empty)
