"""Draws with importance weights, smoothed by PSIS."""

from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._psis import smoothed

LOG_WEIGHT = "log_weight"

Arrays = TypeVar("Arrays")


@dataclass(frozen=True)
class Weights:
    """`shares` add up to 1 over the draws of all chains in turn."""

    shares: Vector
    pareto_k: float

    @classmethod
    def of(cls, log_weights: NDArray[np.float64]) -> "Weights":
        """A draw at which the true likelihood is undefined gets no weight, as in NUTS."""
        flat = log_weights.ravel()
        defined, shares = np.isfinite(flat), np.zeros(flat.size)
        smooth, shape = smoothed(flat[defined] - flat[defined].max())
        shares[defined] = softmax(smooth)
        return cls(shares, float(shape))

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.shares**2))

    @property
    def efficiency_is_low(self) -> bool:
        return self.effective < 0.1 * self.shares.size

    def estimates(self, pooled: Matrix, levels: list[float]) -> tuple[Vector, ...]:
        """From draw × quantity: means, standard deviations, and quantiles."""
        mean = self.shares @ pooled
        quantiles = np.quantile(pooled, levels, axis=0, weights=self.shares, method="inverted_cdf")
        return mean, np.sqrt(self.shares @ (pooled - mean) ** 2), *quantiles

    def efficiency(self, pooled: Matrix) -> Vector:
        """For each quantity, the factor by which the weights lessen its effective sample size."""
        squares = (pooled - self.shares @ pooled) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            for_mean = self.shares @ squares / (self.shares**2 @ squares)
        return np.fmin(for_mean, self.effective) / self.shares.size

    def resampled(self, arrays: Arrays, rng: np.random.Generator) -> Arrays:
        """Arrays by chain and draw, with each draw repeated as often as its weight asks."""
        count = self.shares.size
        levels = (np.arange(count) + rng.uniform()) / count
        kept = np.searchsorted(np.cumsum(self.shares), levels).clip(max=count - 1)
        return jax.tree.map(lambda a: a.reshape(count, -1)[kept].reshape(a.shape), arrays)
