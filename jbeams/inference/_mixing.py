"""R-hat and the effective sample size (Vehtari et al. 2021), from chain × draw × quantity.

They give ArviZ's numbers, for all quantities at once: one by one they cost as much as a small fit.
A stuck chain gives NaN.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import rankdata

Floats = NDArray[np.float64]


def bulk_ess(draws: Floats) -> Floats:
    return _ess(_normal_scores(_halves(draws)))


def mean_ess(values: Floats) -> float:
    """For the error of the mean of chain × draw."""
    return float(_ess(_halves(values[..., None]))[0])


def rhat(draws: Floats) -> Floats:
    """The greater of those of the bulk and of the tails."""
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.maximum(*(_rhat(_normal_scores(each)) for each in (halves, folded)))


def _halves(draws: Floats) -> Floats:
    """Quantity × half chain × draw."""
    half = draws.shape[1] // 2
    return np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0)


def _normal_scores(chains: Floats) -> Floats:
    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _rhat(chains: Floats) -> Floats:
    length, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(chains.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / length)


def _ess(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs, while those are positive and falling (Geyer 1992)."""
    length, count, means = chains.shape[2], chains[0].size, chains.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    power = np.mean(np.abs(scipy.fft.rfft(chains - means, padded)) ** 2, axis=1)
    covariances = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    n_pairs = max((length - 1) // 2, 1)
    even, odd = rho[:, 0::2][:, :n_pairs], rho[:, 1::2][:, :n_pairs]
    going = np.logical_and.accumulate(even + odd > 0, axis=1)
    going[:, -1] = False
    total = np.sum(np.minimum.accumulate(even + odd, axis=1), axis=1, where=going)
    last = np.maximum(np.take_along_axis(even, going.sum(axis=1, keepdims=True), axis=1)[:, 0], 0)
    ess = count / np.maximum(2 * total + last - 1, 1 / np.log10(count))
    return np.where(
        np.isnan(rho[:, 1]), np.where(np.ptp(chains, axis=(1, 2)) == 0, count, np.nan), ess
    )
