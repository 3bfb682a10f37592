"""Sums over the nodes of a quadrature."""

import jax
import jax.numpy as jnp
from jax import Array

_LEAST = 1e-35  # keeps an object finite whose likeliest node has no weight, in float32 too
_DEEPEST = 150.0  # below the peak: products of smaller numbers are subnormal, and slow


def log_weighted_sum(log_terms: Array, weights: Array) -> Array:
    """log Σ weights × exp(log_terms), along the first axis. Terms may be −∞, even all of them."""
    peak = jax.lax.stop_gradient(jnp.max(log_terms, axis=0))
    empty = jnp.isneginf(peak)
    scaled = jnp.exp(jnp.maximum(log_terms - jnp.where(empty, 0, peak)[None], -_DEEPEST))
    return peak + jnp.log(jnp.sum((weights + _LEAST) * scaled, axis=0) + empty)
