"""Pareto smoothing of importance weights (Vehtari et al. 2024), for many sets of them at once.

It gives ArviZ's numbers. That takes one set at a time, and cannot be compiled into a run.
"""

import math
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from jbeams.inference._tracing import namespace, put_in_rows, special

Floats = NDArray[np.float64]

MAX_PARETO_K = 0.7

_SHORTEST_TAIL = 5
_PRIOR_WEIGHTS = 10  # that draw k towards 0.5
_OBJECTS_AT_ONCE = 64


def leave_one_out(log_likelihoods: Floats) -> Floats:
    """From draw × object, each object's PSIS-LOO log-density and Pareto k, as two columns."""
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
