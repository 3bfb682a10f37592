"""How far zero lies in the tails of the difference of two posteriors (Raveri & Doux 2021).

Draws do not reach far into the tails. So each posterior is taken as a mixture of as few normals as
its draws allow, and the difference is then such a mixture too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jbeams._arrays import Floats, Matrix, Vector

_MOST_COMPONENTS, _MOST_STEPS, _MOST_DRAWS = 6, 200, 8000
_SETTLED = 1e-5  # in the mean log-density
_FLOOR = 1e-3  # of the whole covariance, so that no component shrinks onto repeated draws
_POINTS = 20_000


class Mixture(NamedTuple):
    log_shares: Vector
    means: Matrix
    covs: Floats

    def log_terms(self, points: Matrix) -> Matrix:
        """Returns ln (share × density), by component and point."""
        roots = np.linalg.cholesky(self.covs)
        pulls = (points - self.means[:, None]) @ np.linalg.inv(roots).mT
        log_norms = np.log(math.sqrt(math.tau) * roots.diagonal(0, 1, 2)).sum(axis=1)
        return (self.log_shares - log_norms)[:, None] - np.sum(pulls**2, axis=-1) / 2

    def log_density(self, points: Matrix) -> Vector:
        return special.logsumexp(self.log_terms(points), axis=0)

    def minus(self, other: "Mixture") -> "Mixture":
        a, b = np.indices((len(self.means), len(other.means))).reshape(2, -1)
        return Mixture(
            self.log_shares[a] + other.log_shares[b],
            self.means[a] - other.means[b],
            self.covs[a] + other.covs[b],
        )

    def drawn(self, count: int, rng: np.random.Generator) -> Matrix:
        chosen = rng.choice(len(self.means), count, p=special.softmax(self.log_shares))
        normals = rng.standard_normal((count, self.means.shape[1], 1))
        return self.means[chosen] + (np.linalg.cholesky(self.covs)[chosen] @ normals)[..., 0]


def mixture_of(draws: Matrix, effective: float) -> Mixture:
    """Returns the best by the Bayesian information criterion, for so many `effective` draws."""
    size, cov = draws.shape[1], np.atleast_2d(np.cov(draws.T))
    found = [Mixture(np.zeros(1), draws.mean(axis=0)[None], cov[None])]
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    effective, each = min(effective, len(draws)), (size + 1) * (size + 2) / 2

    def criterion(mixture: Mixture) -> float:
        cost = len(mixture.means) * each * math.log(effective)
        return cost - 2 * effective * mixture.log_density(draws).mean()

    while len(found) < _MOST_COMPONENTS and min(found, key=criterion) is found[-1]:
        splits = (_split(found[-1], index) for index in range(len(found[-1].means)))
        found.append(min((_fitted(s, draws, _FLOOR * cov) for s in splits), key=criterion))
    return min(found, key=criterion)


def _split(mixture: Mixture, index: int) -> Mixture:
    """Returns it with one component as two, which differ in place and in width."""
    log_shares, means, covs = (np.concatenate([part, part[[index]]]) for part in mixture)
    step = np.linalg.cholesky(covs[index]).mean(axis=1) / 2
    means[[index, -1]] += [step, -step]
    log_shares[[index, -1]] -= math.log(2)
    covs[index] /= 2
    return Mixture(log_shares, means, covs)


def _fitted(mixture: Mixture, draws: Matrix, floor: Matrix) -> Mixture:
    """Climbs by expectation and maximisation."""
    last = -np.inf
    for _ in range(_MOST_STEPS):
        terms = mixture.log_terms(draws)
        totals = special.logsumexp(terms, axis=0)
        if totals.mean() - last < _SETTLED:
            break
        weights, last = np.exp(terms - totals) + 1e-12, totals.mean()
        counts = weights.sum(axis=1, keepdims=True)
        means = weights @ draws / counts
        centred = draws - means[:, None]
        covs = (centred.mT * (weights / counts)[:, None]) @ centred
        mixture = Mixture(np.log(counts[:, 0] / len(draws)), means, covs + floor)
    return mixture


def log_chance_beyond_zero(difference: Mixture) -> float:
    """Returns ln of the probability of all that is less likely than no difference at all."""
    size, zero = difference.means.shape[1], np.zeros((1, difference.means.shape[1]))
    squares = np.sum(
        np.linalg.solve(difference.covs, difference.means[..., None])[..., 0] * difference.means,
        axis=1,
    )
    if len(squares) == 1:
        return log_chi2_tail(squares[0], size)
    # Each component is widened until it reaches the contour through zero.
    level = difference.log_density(zero)[0]
    peaks = difference.log_terms(difference.means).diagonal()
    widths = np.maximum(2 * (peaks - level) / size, 1)
    wide = Mixture(
        0 * peaks - math.log(len(peaks)), difference.means, difference.covs * widths[:, None, None]
    )
    points = wide.drawn(_POINTS, np.random.default_rng(0))
    log_densities = difference.log_density(points)
    log_weights = (log_densities - wide.log_density(points))[log_densities < level]
    return min(float(special.logsumexp(log_weights)) - math.log(_POINTS), 0)


def log_chi2_tail(chi2: float, count: float) -> float:
    if (chance := special.chdtrc(count, max(chi2, 0))) > 1e-300:
        return math.log(chance)
    shape, half = count / 2, chi2 / 2  # the tail's leading term, where the chance underflows
    return (shape - 1) * math.log(half) - half - math.lgamma(shape)


def in_sigmas(log_chance: float) -> float:
    """Returns the N at which a normal's two tails hold this chance."""
    return abs(float(special.ndtri_exp(log_chance - math.log(2))))
