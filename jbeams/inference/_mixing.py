"""R-hat and the effective sample size (Vehtari et al. 2021), from chain × draw × quantity.

They give ArviZ's numbers, but for all quantities at once, and inside a compiled run too. A stuck
chain gives NaN.
"""

import math

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import ndtri

from jbeams.inference._tracing import namespace, put_in_rows

Floats = NDArray[np.float64]


def bulk_ess(draws: Floats) -> Floats:
    return _ess(_normal_scores(_halves(draws)))


def mean_ess(values: Floats) -> float:
    """Returns the one for the error of the mean of chain × draw."""
    return float(_ess(_halves(values[..., None]))[0])


def rhat(draws: Floats) -> Floats:
    """Returns the greater of those of the bulk and of the tails."""
    xp, halves = namespace(draws), _halves(draws)
    folded = xp.abs(halves - xp.median(halves, axis=(1, 2), keepdims=True))
    return xp.maximum(*(_rhat(_normal_scores(each)) for each in (halves, folded)))


def _halves(draws: Floats) -> Floats:
    """Returns quantity × half chain × draw."""
    xp, half = namespace(draws), draws.shape[1] // 2
    return xp.moveaxis(xp.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0)


def _normal_scores(chains: Floats) -> Floats:
    """Equal draws share the mean of their ranks."""
    xp, rows = namespace(chains), chains.reshape(len(chains), -1)
    count, order = rows.shape[1], xp.argsort(rows, axis=1)
    rises = xp.diff(xp.take_along_axis(rows, order, axis=1), axis=1) != 0
    below, above = (
        xp.maximum.accumulate(xp.pad(each, ((0, 0), (1, 0))) * np.arange(count), axis=1)
        for each in (rises, rises[:, ::-1])
    )
    by_half_rank = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    scores = xp.asarray(by_half_rank)[below + (count - 1 - above[:, ::-1])]
    scores = xp.where(xp.isnan(rows).any(axis=1, keepdims=True), np.nan, scores)
    return put_in_rows(rows, order, scores).reshape(chains.shape)


@np.errstate(divide="ignore", invalid="ignore")
def _rhat(chains: Floats) -> Floats:
    length, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    return (chains.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / length) ** 0.5


@np.errstate(divide="ignore", invalid="ignore")
def _ess(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs, while those are positive and falling (Geyer 1992)."""
    xp = namespace(chains)
    length, count, means = chains.shape[2], chains[0].size, chains.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    power = xp.mean(xp.abs(xp.fft.rfft(chains - means, padded)) ** 2, axis=1)
    covariances = xp.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho = xp.where(np.arange(length) == 0, 1, rho)
    n_pairs = max((length - 1) // 2, 1)
    even, odd = rho[:, 0::2][:, :n_pairs], rho[:, 1::2][:, :n_pairs]
    falling = xp.minimum.accumulate(even + odd, axis=1)
    going = (falling > 0) & (np.arange(n_pairs) < n_pairs - 1)
    total = xp.sum(falling, axis=1, where=going)
    last = xp.maximum(xp.take_along_axis(even, going.sum(axis=1, keepdims=True), axis=1)[:, 0], 0)
    ess = count / xp.maximum(2 * total + last - 1, 1 / math.log10(count))
    stuck = xp.where(xp.ptp(chains, axis=(1, 2)) == 0, count, np.nan)
    return xp.where(xp.isnan(rho[:, 1]), stuck, ess)
