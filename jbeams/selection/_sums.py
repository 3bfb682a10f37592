"""Sums over millions of simulated objects, in blocks that stay in the processor's cache."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LogTerm = Callable[[Any, Any, Any], Array]
"""From parameters, one block and what all blocks share, a logarithm for each row of the block."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_sum(log_term: LogTerm, parameters: Any, blocks: Any, shared: Any) -> Array:
    """Returns log Σ exp(log_term) over all blocks, which run along the first axis of `blocks`.

    Its derivative is with respect to the parameters only. Each block adds its part while it is in
    the cache, so nothing is kept for a backward pass.
    """
    return jax.nn.logsumexp(
        jax.lax.map(lambda block: jax.nn.logsumexp(log_term(parameters, block, shared)), blocks)
    )


@log_sum.defjvp
def _in_one_pass(
    log_term: LogTerm, primals: tuple[Any, Any, Any], tangents: tuple[Any, Any, Any]
) -> tuple[Array, Array]:
    parameters, blocks, shared = primals

    def add(so_far: tuple[Array, Any], block: Any) -> tuple[tuple[Array, Any], None]:
        values, backwards = jax.vjp(lambda p: log_term(p, block, shared), parameters)
        peak = jnp.maximum(so_far[0], values.max())
        scaled, shrink = jnp.exp(values - peak), jnp.exp(so_far[0] - peak)
        sums = jax.tree.map(
            lambda a, b: a * shrink + b, so_far[1], (scaled.sum(), *backwards(scaled))
        )
        return (peak, sums), None

    zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(parameters)))
    nothing = (zero + jnp.finfo(zero.dtype).min, jax.tree.map(jnp.zeros_like, (zero, parameters)))
    (peak, (total, gradient)), _ = jax.lax.scan(add, nothing, blocks)
    changes = jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents[0]))
    return peak + jnp.log(total), sum(changes) / total
