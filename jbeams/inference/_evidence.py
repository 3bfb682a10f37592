"""The evidence from posterior draws, by bridge sampling (Meng & Wong 1996)."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import expit

from jbeams._arrays import Floats, Matrix, Vector
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.inference._convergence import mean_ess
from jbeams.inference._density import log_density_at_each
from jbeams.inference._laplace import Mode
from jbeams.inference._target import Target
from jbeams.inference._transition import Whitening

_ROUGH = 0.3  # an error past which the estimate of the error is itself poor


class Evidence(NamedTuple):
    value: float
    error: float

    def warnings(self) -> list[str]:
        if self.error < _ROUGH:
            return []
        return [
            f"The log-evidence is rough: its error of {self.error:.2g} may be too small, since "
            "the posterior is far from normal. Raise draws."
        ]


def log_evidence(
    target: Target, positions: Floats, mode: Mode, rng: np.random.Generator
) -> Evidence:
    """The first half of each chain shapes a normal proposal, and the second meets its draws."""
    half = positions.shape[1] // 2
    early, late = np.concatenate(positions[:, :half]), positions[:, half:]
    proposal = Whitening(early.mean(axis=0), mode.basis).corrected(early)
    proposed = (
        proposal.centre + rng.standard_normal((2 * len(early), early.shape[1])) @ proposal.basis.T
    )

    # The draws cover one image of each position, so the integral must do so too.
    inside = target.is_nearest_image(proposed, mode)
    at_proposed = np.where(inside, _log_ratios(target, proposal, proposed), -np.inf)
    at_draws = _log_ratios(target, proposal, np.concatenate(late)).reshape(late.shape[:2])
    value, error = bridge(at_draws, at_proposed)
    return Evidence(value + float(np.log(target.count_images(mode))), error)


def bridge(at_draws: Matrix, at_proposed: Vector) -> Evidence:
    """Solves for the evidence, given log(posterior / proposal) at the draws of both.

    The error is that of Frühwirth-Schnatter (2004), with the draws' autocorrelation.
    """
    log_odds = np.log(mean_ess(at_draws) / at_proposed.size)
    if not (np.isfinite(at_proposed).any() and np.isfinite(log_odds)):
        return Evidence(np.nan, np.inf)

    def overlaps(value: float) -> tuple[Matrix, Vector]:
        return expit(value - log_odds - at_draws), expit(at_proposed + log_odds - value)

    def imbalance(value: float) -> float:
        of_draws, of_proposed = overlaps(value)
        return np.exp(log_odds) * of_draws.mean() - of_proposed.mean()

    finite = np.r_[at_draws.ravel(), at_proposed[np.isfinite(at_proposed)]]
    value = scipy.optimize.brentq(
        imbalance, np.median(at_draws) - 700, finite.max() + 50, xtol=1e-9
    )
    of_draws, of_proposed = overlaps(value)
    variance = (
        of_draws.var() / of_draws.mean() ** 2 / mean_ess(of_draws)
        + of_proposed.var() / of_proposed.mean() ** 2 / of_proposed.size
    )
    return Evidence(value, float(np.sqrt(variance)))


def _log_ratios(target: Target, proposal: Whitening, positions: Matrix) -> Vector:
    whitened = np.linalg.solve(proposal.basis, (positions - proposal.centre).T)
    log_proposal = (
        -(0.5 * whitened**2 + LOG_SQRT_2PI).sum(axis=0) - np.linalg.slogdet(proposal.basis)[1]
    )
    return log_density_at_each(target.density, positions) - log_proposal
