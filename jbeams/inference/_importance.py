"""Draws about the mode with Pareto-smoothed importance weights (Vehtari et al. 2024)."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import gammaln, logsumexp, softmax

from jbeams.inference._density import Density, of_chunk
from jbeams.inference._estimate import LEVELS, SUMMARY_FIELDS, Estimate
from jbeams.inference._evidence import Evidence
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._programs import bound
from jbeams.inference._psis import MAX_PARETO_K
from jbeams.inference._target import Target
from jbeams.inference._weights import Weights
from jbeams.inference._workers import Progress, in_parallel

_FREEDOMS = (20, 5, 3)  # of each round's Student t: after a miss, its tails are heavier
_GOOD_K, _GOOD_SHARE = 0.5, 0.5  # of effective draws: another round could gain little
_DRAWS_PER_COORDINATE = 5  # effective ones, to shape the next round
_SCOUTS, _SCOUT_WIDTH = 0.1, 3.0
_HEAVIEST = 40  # times the mean weight. Smoothing would hide a lone draw in a far region.
_CHUNK, _SIDE_BY_SIDE = 500, 50


class Attempt(NamedTuple):
    """Either an `estimate` with its `evidence`, or the `reason` why there is none."""

    estimate: Estimate | None = None
    evidence: Evidence | None = None
    reason: str = ""
    pareto_k: float = math.nan


class _Round(NamedTuple):
    positions: Matrix
    log_densities: Vector
    log_weights: Vector
    weights: Weights

    @property
    def heaviest(self) -> float:
        return float(softmax(self.log_weights).max() * self.log_weights.size)


def estimate_by_importance(
    target: Target,
    modes: list[Mode],
    count: int,
    least_ess: float,
    rng: np.random.Generator,
    progress: Progress,
) -> Attempt:
    if len(modes) > 1 or not modes[0].settled:
        return Attempt(reason="a second mode" if modes[1:] else "no clear maximum")
    if (found := _best_round(target, modes[0], count, rng, progress)) is None:
        return Attempt(reason="the posterior undefined at nearly all of its draws")
    weights = found.weights
    faults = {
        f"weights of Pareto k = {weights.pareto_k:.2f}, over {MAX_PARETO_K}": (
            not weights.pareto_k <= MAX_PARETO_K
        ),
        f"only {weights.effective:.0f} effective draws of {count}": weights.effective < least_ess,
        "a region that its draws hardly reach": found.heaviest > _HEAVIEST,
    }
    if reason := next((fault for fault, holds in faults.items() if holds), ""):
        return Attempt(reason=reason, pareto_k=weights.pareto_k)

    # Where a draw has no weight, its quantities may not be finite.
    values = target.report(
        np.where(weights.shares[:, None] > 0, found.positions, modes[0].position)
    )
    columns = np.broadcast_arrays(*weights.estimates(values, LEVELS), weights.effective, np.nan)
    positions, values, log_densities = weights.resampled(
        (found.positions[None], values[None], found.log_densities[None]), rng
    )
    estimate = Estimate(
        pd.DataFrame(np.transpose(columns), target.names, SUMMARY_FIELDS),
        positions,
        values,
        {"lp": log_densities},
        {"divergences": 0, "draws": count, "pareto_k": weights.pareto_k},
        warnings=[],
        failure="",
    )
    evidence = _evidence(found.log_weights, target.count_images(modes[0]))
    return Attempt(estimate, evidence, pareto_k=weights.pareto_k)


def _best_round(
    target: Target, mode: Mode, count: int, rng: np.random.Generator, progress: Progress
) -> _Round | None:
    """The first follows the Laplace approximation; any other, the moments of the one before."""
    centre, basis, size = mode.position, mode.basis, mode.position.size
    for freedom in _FREEDOMS:
        progress.begin("Importance sampling", count)
        positions, log_proposal = _proposal(centre, basis, freedom, count, rng)
        log_densities = _log_densities(target.sampled, positions, progress)
        usable = target.is_nearest_image(positions, mode) & np.isfinite(log_densities)
        log_weights = np.where(usable, log_densities - log_proposal, -np.inf)
        if usable.sum() < _DRAWS_PER_COORDINATE * size:
            return None
        found = _Round(positions, log_densities, log_weights, Weights.of(log_weights))
        shares = softmax(log_weights)
        effective = 1 / np.sum(shares**2)
        good = found.weights.pareto_k < _GOOD_K and effective > _GOOD_SHARE * count
        if (good and found.heaviest <= _HEAVIEST) or effective < _DRAWS_PER_COORDINATE * size:
            break
        whitened = np.linalg.solve(basis, (positions - centre).T)
        spread = np.atleast_2d(np.cov(whitened, aweights=shares))
        centre, basis = shares @ positions, basis @ np.linalg.cholesky(spread)
    return found


def _proposal(
    centre: Vector, basis: Matrix, freedom: int, count: int, rng: np.random.Generator
) -> tuple[Matrix, Vector]:
    """Draws, and their log-density. Some are scouts from a wide Cauchy distribution: Pareto k
    knows nothing of a plateau that no draw has reached."""
    size, scout = centre.size, rng.uniform(size=(count, 1)) < _SCOUTS
    freedoms = np.where(scout, 1, freedom)
    widths = np.where(scout, _SCOUT_WIDTH, 1) * np.sqrt(freedoms / rng.chisquare(freedoms))
    whitened = widths * rng.standard_normal((count, size))
    squares = np.sum(whitened**2, axis=1)

    def log_student(freedom: int, width: float) -> Vector:
        power, spread = (freedom + size) / 2, freedom * width**2
        constant = gammaln(power) - gammaln(freedom / 2) - size / 2 * math.log(math.pi * spread)
        return constant - power * np.log1p(squares / spread)

    log_densities = np.logaddexp(
        math.log(1 - _SCOUTS) + log_student(freedom, 1),
        math.log(_SCOUTS) + log_student(1, _SCOUT_WIDTH),
    )
    return centre + whitened @ basis.T, log_densities - np.linalg.slogdet(basis)[1]


def _at_many(positions: Array, density: Density) -> Array:
    # On a CPU, XLA does not vectorise the loop over objects if it lies inside one over draws.
    together = None if jax.default_backend() == "cpu" else _SIDE_BY_SIDE
    return jax.lax.map(density.log_density, positions, batch_size=together)


def _log_densities(density: Density, positions: Matrix, progress: Progress) -> Vector:
    at = bound(_at_many, density)

    def from_start(start: int) -> Vector:
        found = of_chunk(at, positions[start : start + _CHUNK], _CHUNK)
        progress.advance(len(found))
        return found

    return np.concatenate(in_parallel(from_start, range(0, len(positions), _CHUNK)))


def _evidence(log_weights: Vector, labellings: int) -> Evidence:
    log_mean = logsumexp(log_weights) - math.log(log_weights.size)
    error = np.exp(log_weights - log_mean).std() / math.sqrt(log_weights.size)
    return Evidence(float(log_mean) + math.log(labellings), float(error))
