"""NumPyro's NUTS kernel as one compiled program, for warm-up and sampling of any length."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._density import Positions, compiled_potential
from jbeams.inference._laplace import MANY_COORDINATES
from jbeams.inference._lbfgs import Vector
from jbeams.inference._metric import Whitening
from jbeams.inference._programs import bound
from jbeams.inference._transition import (
    GRADIENT,
    SEVEN_STEPS,
    SURROGATE_ERROR,
    THREE_STEPS,
    ChainState,
    Densities,
    start_averaging,
    transition,
)
from jbeams.inference._workers import Progress, in_parallel, stop_if_cancelled

_CHECKPOINT_SECONDS = 5.0
_start_averaging = jax.jit(start_averaging)

Draws = dict[str, NDArray[Any]]
"""`position` and the sampler's statistics under ArviZ's names, each by chain and draw."""


@functools.cache
def advance(block: int) -> Callable[..., tuple[ChainState, dict[str, Array]]]:
    """Up to `block` transitions. The step size adapts unless `target` is NaN."""

    def program(
        state: ChainState, count: Array, target: Array, whitening: Whitening, densities: Densities
    ) -> tuple[ChainState, dict[str, Array]]:
        # Traced once, for its shapes and for the loop.
        step = jax.jit(lambda state: transition(state, target, whitening, densities))

        def record_step(index: Array, carry: tuple[ChainState, Any]) -> tuple[ChainState, Any]:
            state, record = step(carry[0])
            return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], record)

        empty = jax.tree.map(
            lambda row: jnp.zeros((block, *row.shape), row.dtype), jax.eval_shape(step, state)[1]
        )
        return jax.lax.fori_loop(0, count, record_step, (state, empty))

    return program


def _vectorised() -> bool:
    """A GPU wants all chains in one array. On a CPU they would wait for the deepest tree."""
    return jax.default_backend() != "cpu"


@dataclass
class Chains:
    """Chains that go on from where they stopped. All share one step size.

    Attributes:
        block: The most transitions between returns to Python, for progress and Ctrl-C.
        fold: Picks one of each position's equivalent images.
    """

    densities: Densities
    positions: Sequence[Vector]
    block: int
    rng: np.random.Generator
    progress: Progress
    fold: Callable[[Positions], Positions]
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        self._stage = 0
        self.log_step = SEVEN_STEPS if self.positions[0].size > MANY_COORDINATES else THREE_STEPS
        self.follow(self.densities)

    def follow(self, densities: Densities) -> None:
        """Under a surrogate, whose error is not yet known, the next proposal is always taken."""
        self.densities = densities
        self.objective = compiled_potential(densities.proposing)
        self._advance = bound(advance(self.block), densities)
        self._excesses = np.full(len(self.positions), 0 if densities.exact is None else np.inf)

    def run(
        self, count: int, whitening: Whitening, target: float = np.nan, gradients: bool = False
    ) -> Draws:
        """`count` draws a chain. With a `target` acceptance rate, the step size is tuned."""
        states = [
            self._state(position, whitening, excess)
            for position, excess in zip(self.positions, self._excesses, strict=True)
        ]
        fixed = (np.float64(target), jax.device_put(whitening))
        self._stage += 1

        def run_chain(chain: int) -> tuple[Array, Draws]:
            name, saved_at = f"chains-{self._stage}-{chain}", time.monotonic()
            state, blocks = self._restored(name, states[chain])
            begun = sum(block["lp"].shape[1] for block in blocks)
            self.progress.advance(begun)
            for done in range(begun, count, self.block):
                stop_if_cancelled()
                length = min(self.block, count - done)
                state, block = jax.tree.map(np.asarray, self._advance(state, length, *fixed))
                if not gradients:
                    del block[GRADIENT]
                blocks.append({key: values[None, :length] for key, values in block.items()})
                self.progress.advance(length)
                if done + length == count or time.monotonic() > saved_at + _CHECKPOINT_SECONDS:
                    blocks = [joined(blocks, axis=1)]
                    leaves = {f"state-{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state))}
                    self.checkpoint.save(name, blocks[0] | leaves)
                    saved_at = time.monotonic()
            return state.averaging[1], blocks[0]

        ends = in_parallel(run_chain, range(len(states)), len(states) if _vectorised() else 1)
        mean_log_steps, parts = zip(*ends, strict=True)
        if not np.isnan(target):
            self.log_step = float(np.median(mean_log_steps))
        draws = joined(parts, axis=0)
        unfolded, draws["position"] = draws["position"], self.fold(draws["position"])
        if gradients:
            for at in zip(*np.nonzero(np.any(unfolded != draws["position"], axis=-1)), strict=True):
                draws[GRADIENT][at] = self.objective(draws["position"][at])[1] @ whitening.basis
        self.positions = list(draws["position"][:, -1])
        if SURROGATE_ERROR in draws:
            self._excesses = draws[SURROGATE_ERROR][:, -1]
        return draws

    def _restored(self, name: str, fresh: ChainState) -> tuple[ChainState, list[Draws]]:
        if (kept := self.checkpoint.load(name)) is None:
            return fresh, []
        leaves, form = jax.tree.flatten(fresh)
        leaves = [kept.pop(f"state-{index}") for index in range(len(leaves))]
        return jax.tree.unflatten(form, leaves), [kept]

    def _state(self, position: Vector, whitening: Whitening, excess: float = 0) -> ChainState:
        value, gradient = self.objective(position)
        return _state(
            self.rng.integers(2**32, size=2, dtype=np.uint32),
            whitening.whiten(position),
            value,
            gradient @ whitening.basis,
            self.log_step,
            excess,
        )


def _state(
    key: Any, whitened: Vector, potential: float, gradient: Vector, log_step: float, excess: float
) -> ChainState:
    averaging = _start_averaging(log_step)
    state = ChainState(key, whitened, potential, gradient, log_step, averaging, float(excess))
    return jax.tree.map(np.asarray, state)


def compile_chains(densities: Densities, size: int, block: int) -> None:
    """By a call that takes no step."""
    zeros = np.zeros(size)
    state = _state(np.zeros(2, np.uint32), zeros, 0.0, zeros, 0.0, 0.0)
    bound(advance(block), densities)(state, 0, np.float64(0), Whitening(zeros, np.eye(size)))


def joined(parts: Sequence[Draws], axis: int) -> Draws:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}
