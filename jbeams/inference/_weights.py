"""Importance weights with Pareto smoothing (Vehtari et al. 2024), for many sets of them at once.

It gives the numbers of ArviZ, which takes one set at a time and cannot be compiled into a run.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from jbeams._arrays import Floats, Matrix, Vector
from jbeams.inference._tracing import namespace, put_in_rows, special

MAX_PARETO_K = 0.7

_SHORTEST_TAIL = 5
_PRIOR_WEIGHTS = 10  # that draw k towards 0.5
_OBJECTS_AT_ONCE = 64


def leave_one_out(log_likelihoods: Floats) -> Floats:
    """Returns each object's PSIS-LOO log-density and Pareto k, from an array of draw × object."""
    parts = []
    for start in range(0, log_likelihoods.shape[1], _OBJECTS_AT_ONCE):
        values = np.ascontiguousarray(log_likelihoods[:, start : start + _OBJECTS_AT_ONCE].T)
        log_weights, shapes = _smoothed(-values)
        ends = logsumexp(log_weights + values, axis=1) - logsumexp(log_weights, axis=1)
        parts.append(np.column_stack([ends, shapes]))
    return np.vstack(parts)


def smoothed(log_weights: Floats) -> tuple[Floats, Any]:
    """Returns the logarithms of the smoothed weights, up to a constant, and their Pareto k."""
    values, shapes = _smoothed(log_weights[None])
    return values[0], shapes[0]


@np.errstate(all="ignore")
def _smoothed(log_weights: Floats) -> tuple[Floats, Floats]:
    """In each row, the greatest weights give way to quantiles of a fit to them. Zeros stay."""
    xp = namespace(log_weights)
    values, count = log_weights - log_weights.max(axis=1, keepdims=True), log_weights.shape[1]
    flat = xp.all((values > -1e-6) | xp.isneginf(values), axis=1)  # no tail that could matter
    if (length := math.ceil(min(count / 5, 3 * math.sqrt(count)))) < _SHORTEST_TAIL:
        return values, xp.where(flat, 0, np.inf)
    top = _greatest(values, length + 1)
    cutoff, tail = xp.split(xp.take_along_axis(values, top, axis=1), [1], axis=1)
    shapes, scales = _fit_pareto(xp.exp(tail) - xp.exp(cutoff))
    levels = np.log1p(-(np.arange(length) + 0.5) / length)
    fitted = xp.minimum(xp.log(xp.exp(cutoff) + scales * xp.expm1(-shapes * levels) / shapes), 0)
    found = xp.isfinite(fitted).all(axis=1) & xp.isfinite(shapes[:, 0]) & ~flat
    tail = xp.where(found[:, None] & xp.isfinite(tail), fitted, tail)
    shapes = xp.where(flat, 0, xp.where(found, shapes[:, 0], np.inf))
    return put_in_rows(values, top[:, 1:], tail), shapes


def _greatest(values: Floats, count: int) -> NDArray[np.int_]:
    """Returns the places of the greatest values of each row, in rising order."""
    xp = namespace(values)
    top: Any
    if xp is np:
        top = np.argpartition(values, -count, axis=1)[:, -count:]
    else:  # XLA picks from float32 without a whole sort
        top = jax.lax.top_k(values.astype(np.float32), count)[1]
    return xp.take_along_axis(top, xp.argsort(xp.take_along_axis(values, top, 1), axis=1), 1)


def _fit_pareto(excesses: Floats) -> tuple[Floats, Floats]:
    """Returns the shape and scale for each sorted row, as columns (Zhang & Stephens 2009)."""
    xp, length = namespace(excesses), excesses.shape[1]
    points = 30 + math.isqrt(length)
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    # Repeated draws can tie with the cutoff.
    least = xp.min(excesses, axis=1, keepdims=True, where=excesses > 0, initial=np.inf)
    quartile = xp.maximum(excesses[:, int(length / 4 + 0.5) - 1, None], least)
    rates = 1 / excesses[:, -1:] + spread / (3 * quartile)
    shapes = xp.log1p(-rates[..., None] * excesses[:, None]).mean(axis=2)
    chances = special(excesses).softmax(length * (xp.log(-rates / shapes) - shapes - 1), axis=1)
    rate = xp.sum(rates * chances, axis=1, keepdims=True)
    shape = xp.log1p(-rate * excesses).mean(axis=1, keepdims=True)
    return (length * shape + _PRIOR_WEIGHTS / 2) / (length + _PRIOR_WEIGHTS), -shape / rate


LOG_WEIGHT = "log_weight"

Arrays = TypeVar("Arrays")


class Weights(NamedTuple):
    """`shares` add up to 1 over the draws of all chains in turn."""

    shares: Vector
    pareto_k: Any

    @classmethod
    def of(cls, log_weights: Floats) -> "Weights":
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
