"""The estimates that Kunz, Bassett & Hlozek (2007, Fig. 4) hold against BEAMS.

Each takes all the objects that it keeps for the first species, and gives their weighted mean and
its formal error. Objects run along the last axis.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def confirmed_mean(y: ArrayLike, y_err: ArrayLike, confirmed: ArrayLike) -> tuple[Array, Array]:
    """Returns the mean of the confirmed objects alone, which is unbiased but wastes the rest."""
    return _weighted_mean(y, y_err, confirmed)


def cut_mean(
    y: ArrayLike, y_err: ArrayLike, prob: ArrayLike, cut: ArrayLike
) -> tuple[Array, Array]:
    """Returns the mean of the objects whose probability is at least `cut`, or NaN without any."""
    return _weighted_mean(y, y_err, jnp.greater_equal(prob, cut))


def scaled_mean(
    y: ArrayLike, y_err: ArrayLike, prob: ArrayLike, power: ArrayLike
) -> tuple[Array, Array]:
    """Returns the mean with each error divided by prob^(power / 2)."""
    return _weighted_mean(y, y_err, jnp.power(prob, power))


def _weighted_mean(y: ArrayLike, y_err: ArrayLike, trust: ArrayLike) -> tuple[Array, Array]:
    y, weights = jnp.broadcast_arrays(y, trust / jnp.square(y_err))
    total = weights.sum(axis=-1)
    return (weights * y).sum(axis=-1) / total, total**-0.5
