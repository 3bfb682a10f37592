"""How much of a covariance can be put down to noise that each object has for itself."""

import numpy as np
import scipy.linalg

from jbeams.mixture._rules import Floats

_BARRIERS = 10.0 ** -np.arange(10)
_MOST_STEPS = 50


def own_variances(covariance: Floats) -> Floats:
    """The diagonal D of greatest determinant that leaves C − D positive semi-definite.

    Newton's method maximises log det D + t log det (C − D), for ever smaller t.
    """
    own = np.diag(covariance).copy()
    linked = np.count_nonzero(covariance, axis=1) > 1
    sd = np.sqrt(own[linked])
    correlation = covariance[np.ix_(linked, linked)] / np.outer(sd, sd)
    shares = np.full(sd.size, scipy.linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0] / 2)
    for barrier in _BARRIERS:
        for _ in range(_MOST_STEPS):
            better = _newton_step(correlation, shares, barrier)
            if better is None:
                break
            shares = better
    own[linked] *= shares
    return own


def _newton_step(correlation: Floats, shares: Floats, barrier: float) -> Floats | None:
    """None once there is little left to gain."""
    height, root = _objective(correlation, shares, barrier)
    lower = np.tril(scipy.linalg.lapack.dpotri(root, lower=True)[0])
    inverse = lower + np.tril(lower, -1).T
    slope = 1 / shares - barrier * np.diag(inverse)
    *_, step, failed = scipy.linalg.lapack.dposv(np.diag(shares**-2) + barrier * inverse**2, slope)
    if failed or slope @ step < 0.1 * barrier:
        return None
    trials = (shares + step / 2**halvings for halvings in range(_MOST_STEPS))
    return next((t for t in trials if _objective(correlation, t, barrier)[0] > height), None)


def _objective(correlation: Floats, shares: Floats, barrier: float) -> tuple[float, Floats]:
    root, failed = scipy.linalg.lapack.dpotrf(correlation - np.diag(shares), lower=True)
    if failed or shares.min() <= 0:
        return -np.inf, root
    return np.log(shares).sum() + 2 * barrier * np.log(np.diag(root)).sum(), root
