"""Draws with importance weights, smoothed by PSIS."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._psis import smoothed
from jbeams.inference._tracing import namespace, special

LOG_WEIGHT = "log_weight"

Arrays = TypeVar("Arrays")


class Weights(NamedTuple):
    """`shares` add up to 1 over the draws of all chains in turn."""

    shares: Vector
    pareto_k: Any

    @classmethod
    def of(cls, log_weights: NDArray[np.float64]) -> "Weights":
        """A draw at which the true likelihood is undefined gets no weight, as in NUTS."""
        xp, flat = namespace(log_weights), log_weights.ravel()
        smooth, shape = smoothed(xp.where(xp.isfinite(flat), flat, -np.inf))
        return cls(special(smooth).softmax(smooth), shape)

    @property
    def effective(self) -> Any:
        return 1 / (self.shares @ self.shares)

    @property
    def efficiency_is_low(self) -> bool:
        return bool(self.effective < 0.1 * self.shares.size)

    @np.errstate(divide="ignore", invalid="ignore")
    def efficiency(self, pooled: Matrix) -> Vector:
        """Returns the factor by which the weights lessen each quantity's effective sample size."""
        squares = (pooled - self.shares @ pooled) ** 2
        for_mean = self.shares @ squares / (self.shares**2 @ squares)
        return namespace(for_mean).fmin(for_mean, self.effective) / self.shares.size

    def picked(self, count: int, offset: Any) -> NDArray[np.int_]:
        """Returns the places of `count` draws, resampled by one uniform `offset` from 0 to 1."""
        xp, levels = namespace(self, offset), (np.arange(count) + offset) / count
        return xp.searchsorted(xp.cumsum(self.shares), levels).clip(max=self.shares.size - 1)

    def resampled(self, arrays: Arrays, rng: np.random.Generator) -> Arrays:
        """Repeats each draw as often as its weight asks, in arrays by chain and draw."""
        kept = self.picked(count := self.shares.size, rng.uniform())
        return jax.tree.map(lambda a: a.reshape(count, -1)[kept].reshape(a.shape), arrays)


def estimates(draws: Matrix, weights: Weights | None, levels: Sequence[float]) -> list[Vector]:
    """Returns the means, standard deviations and quantiles of the quantities on the last axis."""
    xp, pooled = namespace(draws), draws.reshape(-1, draws.shape[-1])
    if weights is None:
        quantiles = xp.quantile(pooled, xp.asarray(levels), axis=0)
        return [pooled.mean(axis=0), pooled.std(axis=0, ddof=1), *quantiles]
    mean, order = weights.shares @ pooled, xp.argsort(pooled.T, axis=1)
    below = xp.cumsum(weights.shares[order], axis=1)
    places = xp.stack([xp.sum(below < level, axis=1) for level in levels], axis=1)
    quantiles = xp.take_along_axis(pooled.T, xp.take_along_axis(order, places, axis=1), axis=1)
    return [mean, xp.sqrt(weights.shares @ (pooled - mean) ** 2), *quantiles.T]
