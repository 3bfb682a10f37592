"""The chains of a fit: they return to Python often, for progress, checkpoints and Ctrl-C."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jbeams.inference import _device
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._density import Positions, compiled_potential
from jbeams.inference._lbfgs import Matrix
from jbeams.inference._metric import Whitening
from jbeams.inference._programs import Program, compiled
from jbeams.inference._transition import (
    GRADIENT,
    REFUSED,
    SURROGATE_ERROR,
    ChainState,
    Densities,
    Draws,
    blank_records,
    start_chains,
    transitions,
)
from jbeams.inference._warm_up import DRAW, MEASURE, SETTLE, Tuning, stage_lengths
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
    """Compiles their program by a call that takes no step."""
    numbers, vectors = np.zeros(chains), np.zeros((chains, size))
    keys, zero = np.zeros((chains, 2), np.uint32), np.float64(0)
    states: Any = jax.device_get(start_chains(keys, vectors, numbers, vectors, numbers, zero))
    some = jax.tree.map(lambda values: values[_groups(chains)[0]], states)
    advance(block)(some, 0, zero, Whitening(vectors[0], np.eye(size)), densities)


def joined(parts: Sequence[Draws], axis: int) -> Draws:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}
