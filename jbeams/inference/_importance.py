"""Draws about the mode with Pareto-smoothed importance weights (Vehtari et al. 2024)."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import logsumexp

from jbeams._arrays import Matrix, Vector
from jbeams.inference import _device
from jbeams.inference._density import Density, of_chunk
from jbeams.inference._evidence import Evidence
from jbeams.inference._laplace import Mode
from jbeams.inference._programs import Program, compiled, compiled_quickly
from jbeams.inference._target import LEVELS, SUMMARY_FIELDS, Estimate, Target
from jbeams.inference._tracing import is_traced, namespace, only_if, special, while_loop
from jbeams.inference._transition import Whitening
from jbeams.inference._weights import MAX_PARETO_K, Weights, estimates
from jbeams.inference._workers import Progress, in_parallel

SIDE_BY_SIDE = 50
"""The number of draws that a GPU evaluates at once."""

_FREEDOMS = (20, 5, 3)  # of each round's Student t: after a miss, its tails are heavier
_GOOD_K, _GOOD_SHARE = 0.5, 0.5  # of effective draws: another round could gain little
_DRAWS_PER_COORDINATE = 5  # effective ones, to shape the next round
_CAUCHY_SHARE, _CAUCHY_WIDTH = 0.1, 3.0
_HEAVIEST = 40  # times the mean weight. Smoothing would hide a lone draw in a far region.
_CHUNK = 500


class Attempt(NamedTuple):
    """Either an `estimate` with its `evidence`, or the `reason` why there is none."""

    estimate: Estimate | None = None
    evidence: Evidence | None = None
    reason: str = ""
    pareto_k: float = math.nan


class WeightedDraws(NamedTuple):
    """A draw that has no weight lies at the mode, where its quantities are finite."""

    positions: Matrix
    log_densities: Vector
    log_weights: Vector
    weights: Weights

    @property
    def raw_shares(self) -> Vector:
        return special(self).softmax(self.log_weights)

    def faults(self, least_ess: float) -> dict[str, Any]:
        """Returns whether each holds, by the words for it."""
        (count, size), xp = self.positions.shape, namespace(self)
        return {
            "the posterior undefined at nearly all of its draws": (
                xp.isfinite(self.log_weights).sum() < _DRAWS_PER_COORDINATE * size
            ),
            f"weights of Pareto k = {{pareto_k:.2f}}, over {MAX_PARETO_K}": ~(
                self.weights.pareto_k <= MAX_PARETO_K
            ),
            f"only {{effective:.0f}} effective draws of {count}": self.weights.effective
            < least_ess,
            "a region that its draws hardly reach": self.raw_shares.max() * count > _HEAVIEST,
        }


@np.errstate(invalid="ignore")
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
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    found = weighted_draws(key, target, modes[0], count, progress)
    weights, pareto_k = found.weights, float(found.weights.pareto_k)
    if reason := next((fault for fault, holds in found.faults(least_ess).items() if holds), ""):
        reason = reason.format(pareto_k=pareto_k, effective=weights.effective)
        return Attempt(reason=reason, pareto_k=pareto_k)

    values = target.report(found.positions)
    columns = np.broadcast_arrays(*estimates(values, weights, LEVELS), weights.effective, np.nan)
    positions, values, log_densities = weights.resampled(
        (found.positions[None], values[None], found.log_densities[None]), rng
    )
    estimate = Estimate(
        pd.DataFrame(np.transpose(columns), target.names, SUMMARY_FIELDS),
        positions,
        values,
        {"lp": log_densities},
        {"divergences": 0, "draws": count, "pareto_k": pareto_k},
        warnings=[],
        failure="",
    )
    evidence = _evidence(found.log_weights, target.count_images(modes[0]))
    return Attempt(estimate, evidence, pareto_k=pareto_k)


class _Rounds(NamedTuple):
    found: WeightedDraws
    proposal: Whitening
    done: Any = 0
    going: Any = True


def weighted_draws(
    key: Any, target: Target, mode: Mode, count: int, progress: Progress
) -> WeightedDraws:
    """The first round follows the Laplace approximation; any other, the one before it."""
    xp, size = namespace(mode), mode.position.size

    def one_round(state: _Rounds) -> _Rounds:
        progress.begin("Importance sampling", count)
        positions, log_proposal = map(xp.asarray, _proposal(count)(key, state.done, state.proposal))
        log_densities = _log_densities(target.sampled, positions, progress)
        usable = target.is_nearest_image(positions, mode) & xp.isfinite(log_densities)
        log_weights = xp.where(usable, log_densities - log_proposal, -np.inf)
        positions = xp.where(usable[:, None], positions, mode.position)
        found = WeightedDraws(positions, log_densities, log_weights, Weights.of(log_weights))
        shares = found.raw_shares
        effective = 1 / (shares @ shares)
        good = (found.weights.pareto_k < _GOOD_K) & (effective > _GOOD_SHARE * count)
        good &= shares.max() * count <= _HEAVIEST
        done = state.done + 1
        going = ~good & (effective >= _DRAWS_PER_COORDINATE * size) & (done < len(_FREEDOMS))
        return only_if(going, reshaped, _Rounds(found, state.proposal, done, going))

    def reshaped(state: _Rounds) -> _Rounds:
        positions, shares, proposal = state.found.positions, state.found.raw_shares, state.proposal
        spread = xp.atleast_2d(xp.cov(proposal.whiten(positions).T, aweights=shares))
        basis = proposal.basis @ xp.linalg.cholesky(spread)
        return state._replace(proposal=Whitening(shares @ positions, basis))

    zeros = xp.zeros(count)
    nothing = WeightedDraws(xp.zeros((count, size)), zeros, zeros, Weights(zeros, np.nan))
    first = _Rounds(nothing, Whitening(mode.position, mode.cholesky))
    return while_loop(lambda state: state.going, one_round, first).found


@functools.cache
def _proposal(count: int) -> Program:
    return compiled_quickly(functools.partial(_proposed, count))


def _proposed(count: int, key: Array, number: Array, about: Whitening) -> tuple[Array, Array]:
    """Returns the draws of one round, and their log-density.

    Some are from a wide Cauchy distribution, since Pareto k knows nothing of a plateau that no draw
    has reached.
    """
    size, freedom = about.centre.size, jnp.array(_FREEDOMS)[number]
    uniform_key, normal_key = jax.random.split(jax.random.fold_in(key, number))
    choices, *levels = 1 - jax.random.uniform(uniform_key, (1 + max(_FREEDOMS) // 2, count))
    normals = jax.random.normal(normal_key, (count, 1 + size))
    is_cauchy = choices < _CAUCHY_SHARE
    freedoms = jnp.where(is_cauchy, 1, freedom)
    # A χ² of two degrees is -2 log of a uniform. JAX's own sampler takes as long as all the rest.
    product = math.prod(jnp.where(i < freedoms // 2, u, 1) for i, u in enumerate(levels))
    chi2 = freedoms % 2 * normals[:, 0] ** 2 - 2 * jnp.log(product)
    widths = jnp.where(is_cauchy, _CAUCHY_WIDTH, 1) * jnp.sqrt(freedoms / chi2)
    whitened = widths[:, None] * normals[:, 1:]
    squares = jnp.sum(whitened**2, axis=1)

    def log_student(freedom: Any, width: float) -> Array:
        power, spread = (freedom + size) / 2, freedom * width**2
        constant = gammaln(power) - gammaln(freedom / 2) - size / 2 * jnp.log(math.pi * spread)
        return constant - power * jnp.log1p(squares / spread)

    log_densities = jnp.logaddexp(
        math.log(1 - _CAUCHY_SHARE) + log_student(freedom, 1),
        math.log(_CAUCHY_SHARE) + log_student(1, _CAUCHY_WIDTH),
    )
    log_densities -= jnp.linalg.slogdet(about.basis)[1]
    return whitened @ about.basis.T + about.centre, log_densities


@compiled
def _at_many(positions: Array, density: Any) -> Array:
    # On a CPU, XLA does not vectorise the loop over objects if it lies inside one over draws.
    together = SIDE_BY_SIDE if _device.is_accelerator() else None
    return density.log_densities(positions, together)


def _log_densities(density: Density, positions: Matrix, progress: Progress) -> Vector:
    at = _at_many.bound(density)

    def from_start(start: int) -> Vector:
        found = of_chunk(at, positions[start : start + _CHUNK], _CHUNK)
        progress.advance(len(found))
        return found

    if is_traced(positions):
        return at(positions)
    return np.concatenate(in_parallel(from_start, range(0, len(positions), _CHUNK)))


def _evidence(log_weights: Vector, labellings: int) -> Evidence:
    log_mean = logsumexp(log_weights) - math.log(log_weights.size)
    error = np.exp(log_weights - log_mean).std() / math.sqrt(log_weights.size)
    return Evidence(float(log_mean) + math.log(labellings), float(error))
