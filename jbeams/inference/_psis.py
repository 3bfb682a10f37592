"""Pareto smoothing of importance weights (Vehtari et al. 2024), for many sets of them at once.

It gives ArviZ's numbers. That takes one set at a time, and longer to import than a small fit.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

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


def smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """The logarithms of the smoothed weights, up to a constant, and their Pareto k."""
    (values,), (shape,) = _smoothed(log_weights[None])
    return values, float(shape)


def _smoothed(log_weights: Floats) -> tuple[Floats, Floats]:
    """By row. The greatest weights are replaced by quantiles of a fit to them."""
    values, count = log_weights - log_weights.max(axis=1, keepdims=True), log_weights.shape[1]
    flat = values.min(axis=1) > -1e-6  # no tail to fit, and none that could matter
    if (length := math.ceil(min(count / 5, 3 * math.sqrt(count)))) < _SHORTEST_TAIL:
        return values, np.where(flat, 0, np.inf)
    rows = np.arange(len(values))[:, None]
    top = np.argpartition(values, count - length - 1, axis=1)[:, -length - 1 :]
    top = top[rows, np.argsort(values[rows, top], axis=1)]
    cutoff, tail = np.exp(values[rows, top[:, :1]]), values[rows, top[:, 1:]]
    with np.errstate(all="ignore"):
        shapes, scales = _fit_pareto(np.exp(tail) - cutoff)
        levels = np.log1p(-(np.arange(length) + 0.5) / length)
        fitted = np.minimum(np.log(cutoff + scales * np.expm1(-shapes * levels) / shapes), 0)
    found = np.isfinite(fitted).all(axis=1) & np.isfinite(shapes[:, 0]) & ~flat
    values[rows, top[:, 1:]] = np.where(found[:, None], fitted, tail)
    return values, np.select([flat, found], [0, shapes[:, 0]], np.inf)


def _fit_pareto(excesses: Floats) -> tuple[Floats, Floats]:
    """Shape and scale for each sorted row, as columns (Zhang & Stephens 2009)."""
    length = excesses.shape[1]
    points = 30 + math.isqrt(length)
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    # Repeated draws can tie with the cutoff.
    least = np.min(excesses, axis=1, keepdims=True, where=excesses > 0, initial=np.inf)
    quartile = np.maximum(excesses[:, [int(length / 4 + 0.5) - 1]], least)
    rates = 1 / excesses[:, -1:] + spread / (3 * quartile)
    shapes = np.log1p(-rates[..., None] * excesses[:, None]).mean(axis=2)
    chances = softmax(length * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = np.sum(rates * chances, axis=1, keepdims=True)
    shape = np.log1p(-rate * excesses).mean(axis=1, keepdims=True)
    return (length * shape + _PRIOR_WEIGHTS / 2) / (length + _PRIOR_WEIGHTS), -shape / rate
