"""NUTS from the mode onwards: warm up, draw until converged, and adapt where that fails."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jbeams.inference._chains import Chains, joined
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
from jbeams.inference._tracing import namespace
from jbeams.inference._transition import SURROGATE_ERROR, Densities, Draws
from jbeams.inference._warm_up import RATES, RETUNE, SETTLE, Tuning
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.inference._workers import Progress

BLOCK = 25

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
        straight, centre = straightened(target, ridge), np.zeros(ridge.origin.size)
        mode = Mode(
            centre, compiled_potential(straight.sampled)(centre)[0], np.eye(centre.size), True
        )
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
    fold = functools.partial(target.folded, mode=modes[0])
    chains = Chains(densities, np.array(starts), effort.block, rng, progress, fold, checkpoint)
    tuning = Tuning.at(modes[0])
    for _ in RATES:
        progress.begin("Warming up", effort.chains * effort.warmup)
        state, tuning = _draw(target, chains, chains.warm_up(tuning, effort.warmup), effort)
        if not worth_restarting(state, tuning.whitening):
            break
        tuning = tuning.again(tuning.whitening.corrected(pooled(state.draws)), SETTLE)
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
    warnings, failure = state.warnings(target.names, effort.criteria, remedy), state.failure
    if state.mixed.all() and _missed_a_mode(modes, pooled(state.draws)):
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
        state.summary(target.names),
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
    target: Target, chains: Chains, tuning: Tuning, effort: Effort
) -> tuple[Assessment, Tuning]:
    parts: list[Draws] = []
    more, adapted = effort.first, False
    while True:
        chains.progress.begin("Sampling further" if parts else "Sampling", effort.chains * more)
        parts.append(chains.run(more, tuning)[0])
        if target.weigh is not None:
            parts[-1] |= target.weigh(parts[-1]["position"])
        state = Assessment.of(target, joined(parts, axis=1), effort.criteria)
        if state.mixed.all() or state.poorly_weighted or state.length >= effort.most:
            return state, tuning
        if tuning.attempt < len(RATES) - 1 and worth_restarting(state, tuning.whitening):
            return state, tuning
        is_slow = np.fmin.reduce(state.ess) < effort.criteria.min_ess / 2
        misfit = np.abs(tuning.whitening.misfit(pooled(state.draws))).max()
        if not adapted and is_slow and misfit > _LOOSE_FIT:
            chains.progress.begin("Taking those draws as more warm-up", effort.chains * _RETUNING)
            tuning = tuning.again(tuning.whitening.corrected(pooled(state.draws)), RETUNE)
            tuning = tuning.after(RETUNE, *chains.run(_RETUNING, tuning))
            parts, adapted = [], True
            continue
        more = min(
            int(more_draws(state, state.length, effort.criteria)), effort.most - state.length
        )


def more_draws(state: Assessment, drawn: Any, criteria: Criteria) -> Any:
    """Returns how many each chain should add to those that it has drawn."""
    xp = namespace(state)
    shortfall = xp.nan_to_num(1.2 * criteria.min_ess / state.ess.min() - 1, nan=1)
    return xp.ceil(drawn * xp.clip(shortfall, 0.3, 1)).astype(int)


def worth_restarting(state: Assessment, whitening: Whitening) -> Any:
    """More draws cure neither divergences nor, soon enough, a poor whitening."""
    misfit = abs(whitening.misfit(pooled(state.draws))).max()
    return state.divergent | (~state.passes & (misfit > _POOR_FIT))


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


def pooled(draws: Draws) -> Matrix:
    return draws["position"].reshape(-1, draws["position"].shape[-1])
