"""NUTS from the mode onwards: warm up, draw until converged, and adapt where that fails."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jbeams.inference._chains import Chains, Draws, joined
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._convergence import Assessment, Criteria
from jbeams.inference._density import compiled_potential
from jbeams.inference._estimate import Estimate
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Objective, Vector
from jbeams.inference._map import describe_harmless, describe_modes, set_apart
from jbeams.inference._metric import Whitening
from jbeams.inference._modes import mass_shares
from jbeams.inference._ridge import find_ridge, restored, straightened
from jbeams.inference._target import Target
from jbeams.inference._transition import SURROGATE_ERROR, Densities
from jbeams.inference._warm_up import warm_up
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.inference._workers import Progress

BLOCK = 25

_RATES = (0.85, 0.95, 0.99)  # of acceptance: each new attempt takes smaller steps
_WEIGHTY = 0.05  # the share of a mode that thousands of draws cannot miss by chance
_RETUNING = 60
_LOOSE_FIT = np.log(2)  # a ridge that the warm-up was too short to see
_POOR_FIT = np.log(10)  # of a variance to its whitening, past which starting again is quicker


class Effort(NamedTuple):
    """Each chain makes `first` draws, and then more until the criteria or the `most` are reached.

    `block` is the most transitions between returns to Python. `curved` is how far a ridge must
    bend to be worth straightening, which needs a program of its own: see `find_ridge`.
    """

    chains: int
    warmup: int
    first: int
    most: int
    curved: float
    criteria: Criteria = Criteria()
    block: int = BLOCK


def densities_of(target: Target) -> Densities:
    if target.surrogate is None:
        return Densities(target.sampled)
    return Densities(target.surrogate, target.sampled)


def estimate_by_nuts(
    target: Target,
    modes: list[Mode],
    effort: Effort,
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Estimate:
    modes, harmless = set_apart(target, modes)
    if (ridge := find_ridge(target, modes, effort.curved, progress)) is None:
        found = _by_chains(target, modes, effort, rng, progress, checkpoint)
    else:
        straight, mode = straightened(target, ridge)
        found = restored(_by_chains(straight, [mode], effort, rng, progress, checkpoint), ridge)
    if harmless and _missed_a_mode([modes[0], *harmless], np.concatenate(found.positions)):
        found.warnings.append(describe_harmless(target, modes[0], harmless))
    return found


def _by_chains(
    target: Target,
    modes: list[Mode],
    effort: Effort,
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Estimate:
    densities = densities_of(target)
    # Chains start in secondary modes too, so that R-hat shows whether they pass between them.
    objective = compiled_potential(densities.proposing)
    starts = [_start_near(modes[i % len(modes)], objective, rng) for i in range(effort.chains)]
    fold = functools.partial(target.folded, centre=modes[0].position, basis=modes[0].basis)
    chains = Chains(densities, starts, effort.block, rng, progress, fold, checkpoint)
    whitening = Whitening(modes[0].position, modes[0].basis)
    for rate in _RATES:
        progress.begin("Warming up", effort.chains * effort.warmup)
        whitening = warm_up(chains, whitening, effort.warmup, rate, first=rate == _RATES[0])
        state, whitening = _draw(target, chains, whitening, effort, rate)
        if not _worth_restarting(state, whitening):
            break
        whitening = whitening.corrected(_pooled(state.draws))
    return _concluded(target, state, modes, effort, rng)


def _concluded(
    target: Target, state: Assessment, modes: list[Mode], effort: Effort, rng: np.random.Generator
) -> Estimate:
    if len(modes) > 1:
        remedy = describe_modes(target, modes)
    elif effort.first == effort.most:
        remedy = "Raise draws or max_draws, or leave both out to draw until converged."
    else:
        remedy = "Raise max_draws and warmup, or give those parameters tighter priors."
    warnings, failure = state.warnings(remedy), state.failure
    if state.mixed.all() and _missed_a_mode(modes, _pooled(state.draws)):
        warnings.insert(0, f"Not converged: the chains agree, but never reached a mode. {remedy}")
        failure = "a missed mode"
    statistics, reported, weighted = dict(state.draws), state.reported, None
    statistics.pop(SURROGATE_ERROR, None)
    if state.weights is not None:
        weighted = {"position": statistics["position"], LOG_WEIGHT: statistics.pop(LOG_WEIGHT)}
        statistics["lp"] = statistics["lp"] + weighted[LOG_WEIGHT]
        statistics, reported = state.weights.resampled((statistics, reported), rng)
    positions = statistics.pop("position")
    return Estimate(
        state.summary,
        positions,
        reported,
        statistics,
        state.diagnostics(),
        warnings,
        failure,
        state.weights,
        weighted,
    )


def _start_near(mode: Mode, objective: Objective, rng: np.random.Generator) -> Vector:
    """A draw from the Laplace approximation, pulled in for as long as that proves too wide."""
    normals = rng.standard_normal(mode.position.size)
    offset = mode.basis @ normals
    while objective(mode.position + offset)[0] > mode.potential + normals @ normals + 10:
        offset /= 2
    return mode.position + offset


def _draw(
    target: Target, chains: Chains, whitening: Whitening, effort: Effort, rate: float
) -> tuple[Assessment, Whitening]:
    parts: list[Draws] = []
    more, adapted, wanted = effort.first, False, effort.criteria.min_ess
    while True:
        chains.progress.begin("Sampling further" if parts else "Sampling", effort.chains * more)
        parts.append(chains.run(more, whitening))
        if target.weigh is not None:
            parts[-1] |= target.weigh(parts[-1]["position"])
        state = Assessment.of(target, joined(parts, axis=1), effort.criteria)
        if state.mixed.all() or state.poorly_weighted or state.length >= effort.most:
            return state, whitening
        if rate != _RATES[-1] and _worth_restarting(state, whitening):
            return state, whitening
        least, misfit = state.summary["ess"].min(), whitening.misfit(_pooled(state.draws))
        if not adapted and least < wanted / 2 and np.abs(misfit).max() > _LOOSE_FIT:
            chains.progress.begin("Taking those draws as more warm-up", effort.chains * _RETUNING)
            whitening = whitening.corrected(_pooled(state.draws))
            chains.run(_RETUNING, whitening, rate)
            parts, adapted = [], True
            continue
        shortfall = np.nan_to_num(1.2 * wanted / least - 1, nan=1)
        more = min(math.ceil(state.length * np.clip(shortfall, 0.3, 1)), effort.most - state.length)


def _worth_restarting(state: Assessment, whitening: Whitening) -> bool:
    """More draws cure neither divergences nor, soon enough, a poor whitening."""
    if not state.failure:
        return False
    return state.divergent or np.abs(whitening.misfit(_pooled(state.draws))).max() > _POOR_FIT


def _missed_a_mode(modes: list[Mode], positions: Matrix) -> bool:
    """R-hat cannot see a mode that all chains left during warm-up."""
    settled = [mode for mode in modes if mode.settled]
    if len(settled) < 2:
        return False
    whitening = np.linalg.inv(settled[0].basis).T
    distances = [
        np.linalg.norm((positions - mode.position) @ whitening, axis=1) for mode in settled
    ]
    visits = np.bincount(np.argmin(distances, axis=0), minlength=len(settled))
    return bool(np.any((visits == 0) & (mass_shares(settled) >= _WEIGHTY)))


def _pooled(draws: Draws) -> Matrix:
    return np.concatenate(draws["position"])
