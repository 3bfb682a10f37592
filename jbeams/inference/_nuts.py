"""NUTS for a fit: warm up, draw until converged, and adapt where that fails.

The chains return to Python often, for progress, checkpoints and Ctrl-C.
"""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jbeams._arrays import Matrix, Positions, Vector
from jbeams.inference import _device
from jbeams.inference._convergence import Assessment, Criteria
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode, Objective
from jbeams.inference._map import describe_harmless, describe_modes, set_apart
from jbeams.inference._modes import mass_shares
from jbeams.inference._programs import Program, compiled
from jbeams.inference._progress import Checkpoint
from jbeams.inference._ridge import Ridge, find_ridge, restored, straightened
from jbeams.inference._target import Estimate, Target
from jbeams.inference._tracing import namespace
from jbeams.inference._transition import (
    DRAW,
    GRADIENT,
    MEASURE,
    RATES,
    REFUSED,
    RETUNE,
    SETTLE,
    SURROGATE_ERROR,
    ChainState,
    Densities,
    Draws,
    Tuning,
    Whitening,
    blank_records,
    stage_lengths,
    start_chains,
    transitions,
)
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.inference._workers import Progress, in_parallel, stop_if_cancelled

_CHECKPOINT_SECONDS = 5.0
_MOST_REFUSED = 0.4  # of the proposals of a surrogate that is worth keeping


@functools.cache
def advance(block: int) -> Program:
    """Returns the program that advances some chains by at most `block` NUTS transitions."""

    def program(
        states: ChainState, count: Array, rate: Array, whitening: Whitening, densities: Densities
    ) -> tuple[ChainState, Draws]:
        records = blank_records(states, block, whitening, densities)
        return transitions(states, records, 0, count, rate, whitening, densities)

    return compiled(program)


def _groups(count: int) -> list[slice]:
    """Returns the chains that go into each call of the program."""
    size = count if _device.is_accelerator() else 1
    return [slice(first, first + size) for first in range(0, count, size)]


@dataclass
class Chains:
    """Chains that go on from where they stopped.

    Attributes:
        block: The most transitions between returns to Python.
        fold: Picks one of each position's equivalent images.
    """

    densities: Densities
    positions: Matrix
    block: int
    rng: np.random.Generator
    progress: Progress
    fold: Callable[[Positions], Positions]
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        self._calls = 0
        self._follow(self.densities)

    def _follow(self, densities: Densities) -> None:
        self.densities = densities
        self._objective = compiled_potential(densities.proposing)
        self._advance = advance(self.block).bound(densities)
        self._excesses = np.full(len(self.positions), densities.first_excess)

    def warm_up(self, tuning: Tuning, length: int) -> Tuning:
        """Goes through the stages that the tuning has left."""
        while (stage := int(tuning.stage)) != DRAW:
            draws, mean_log_steps = self.run(stage_lengths(length)[stage], tuning)
            tuning = tuning.after(stage, draws, mean_log_steps)
            exact = self.densities.exact
            if stage == SETTLE and exact is not None and draws[REFUSED].mean() > _MOST_REFUSED:
                self._follow(Densities(exact))
        return tuning

    def run(self, count: int, tuning: Tuning) -> tuple[Draws, np.ndarray]:
        """Returns `count` draws a chain, and the mean of each chain's log step size."""
        whitening, with_gradients = tuning.whitening, tuning.stage == MEASURE
        values, gradients = map(np.array, zip(*map(self._objective, self.positions), strict=True))
        keys = self.rng.integers(2**32, size=(len(values), 2), dtype=np.uint32)
        place = (whitening.whiten(self.positions), values, gradients @ whitening.basis)
        fresh = jax.device_get(
            start_chains(keys, *place, self._excesses, np.float64(tuning.log_step))
        )
        fixed = (tuning.rate, jax.device_put(whitening))
        self._calls += 1

        def run_group(group: slice) -> tuple[Array, Draws]:
            name, saved_at = f"chains-{self._calls}-{group.start}", time.monotonic()
            states, blocks = self._restored(name, jax.tree.map(lambda v: v[group], fresh))
            begun, chains = sum(block["lp"].shape[1] for block in blocks), len(states.key)
            self.progress.advance(begun * chains)
            for done in range(begun, count, self.block):
                stop_if_cancelled()
                length = min(self.block, count - done)
                states, block = jax.tree.map(np.asarray, self._advance(states, length, *fixed))
                if not with_gradients:
                    del block[GRADIENT]
                blocks.append({key: values[:, :length] for key, values in block.items()})
                self.progress.advance(length * chains)
                if done + length == count or time.monotonic() > saved_at + _CHECKPOINT_SECONDS:
                    blocks = [joined(blocks, axis=1)]
                    leaves = {f"state-{i}": leaf for i, leaf in enumerate(jax.tree.leaves(states))}
                    self.checkpoint.save(name, blocks[0] | leaves)
                    saved_at = time.monotonic()
            return states.mean_log_step, blocks[0]

        mean_log_steps, parts = zip(*in_parallel(run_group, _groups(len(values))), strict=True)
        draws = joined(parts, axis=0)
        unfolded, draws["position"] = draws["position"], self.fold(draws["position"])
        if with_gradients:
            for at in zip(*np.nonzero(np.any(unfolded != draws["position"], axis=-1)), strict=True):
                draws[GRADIENT][at] = self._objective(draws["position"][at])[1] @ whitening.basis
        self.positions = draws["position"][:, -1]
        if SURROGATE_ERROR in draws:
            self._excesses = draws[SURROGATE_ERROR][:, -1]
        return draws, np.concatenate(mean_log_steps)

    def _restored(self, name: str, fresh: ChainState) -> tuple[ChainState, list[Draws]]:
        if (kept := self.checkpoint.load(name)) is None:
            return fresh, []
        leaves, form = jax.tree.flatten(fresh)
        leaves = [kept.pop(f"state-{index}") for index in range(len(leaves))]
        return jax.tree.unflatten(form, leaves), [kept]


def compile_chains(densities: Densities, chains: int, size: int, block: int) -> None:
    numbers, vectors = np.zeros(chains), np.zeros((chains, size))
    keys, zero = np.zeros((chains, 2), np.uint32), np.float64(0)
    states: Any = jax.device_get(start_chains(keys, vectors, numbers, vectors, numbers, zero))
    some = jax.tree.map(lambda values: values[_groups(chains)[0]], states)
    advance(block).compile_for(some, 0, zero, Whitening(vectors[0], np.eye(size)), densities)


def joined(parts: Sequence[Draws], axis: int) -> Draws:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


BLOCK = 25

_WEIGHTY = 0.05  # the share of a mode that thousands of draws cannot miss by chance
_RETUNING = 60
_LOOSE_FIT = np.log(2)  # a ridge that the warm-up was too short to see
_POOR_FIT = np.log(10)  # of a variance to its whitening, past which starting again is quicker


class Effort(NamedTuple):
    """Each chain makes `first` draws, and then more until the criteria or the `most` are reached.

    `block` is the most transitions between returns to Python. `curved` is how far a ridge that
    the model does not declare must bend to be worth straightening, which needs another program.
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
    # Saved chains are in the ridge's coordinates, which another processor might trace otherwise.
    if kept := checkpoint.load("ridge"):
        ridge: Ridge | None = Ridge(**kept)
    elif ridge := find_ridge(target, modes, effort.curved, progress):
        checkpoint.save("ridge", ridge._asdict())
    if ridge is None:
        found = _by_chains(target, modes, effort, rng, progress, checkpoint)
    else:
        straight, centre = straightened(target, jax.device_put(ridge)), np.zeros(len(ridge.basis))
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
    """Returns a draw from the Laplace approximation, pulled in while it is too unlikely."""
    normals = rng.standard_normal(mode.position.size)
    offset, highest = mode.basis @ normals, objective(mode.position)[0] + normals @ normals + 10
    while objective(mode.position + offset)[0] > highest:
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
    shortfall = xp.nan_to_num(1.2 * criteria.min_ess / state.least_ess.min() - 1, nan=1)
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
