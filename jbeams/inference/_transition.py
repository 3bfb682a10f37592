"""Transitions of NumPyro's NUTS in whitened coordinates, with a step size that adapts."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from jbeams.inference import _device
from jbeams.inference._density import Density, potential
from jbeams.inference._metric import Whitening
from jbeams.inference._programs import compiled_quickly

MAX_TREE_DEPTH = 10
SURROGATE_ERROR, REFUSED, GRADIENT = "surrogate_error", "refused", "whitened_gradient"

Draws = dict[str, Any]
"""`position` and the sampler's statistics under ArviZ's names, each by chain and draw."""

# Gentler than the usual 0.05: whitening puts the first step size near its mark, and every swing
# to a small one costs a long trajectory.
_start_averaging, _update_averaging = dual_averaging(gamma=0.2)


class ChainState(NamedTuple):
    key: Any
    whitened: Any
    potential: Any
    gradient: Any
    log_step: Any
    averaging: Any
    excess: Any
    """Of the true potential over the surrogate's, which `potential` and `gradient` belong to."""

    @property
    def mean_log_step(self) -> Any:
        return self.averaging[1]


class Densities(NamedTuple):
    """Trajectories follow the first. If that is a surrogate, the second judges their ends."""

    proposing: Density
    exact: Density | None = None

    @property
    def first_excess(self) -> float:
        """A surrogate's error at the start is not known, so its first proposal is always taken."""
        return 0.0 if self.exact is None else math.inf


def _log_step_for(count: int) -> float:
    """So many steps take a unit normal just past its U-turn, which is after half a period."""
    return math.log(2 * math.tan(1.07 * math.pi / count / 2))


THREE_STEPS, SEVEN_STEPS = _log_step_for(3), _log_step_for(7)
"""Logarithms of step sizes. A longer step than the first gains nothing."""


@compiled_quickly
def start_chains(
    keys: Any, whitened: Any, potentials: Any, gradients: Any, excesses: Any, log_step: Any
) -> ChainState:
    """Returns their states at the start of a stage, where the step size adapts afresh."""
    log_steps = jnp.full(len(keys), log_step)
    averaging = jax.vmap(_start_averaging)(log_steps)
    return ChainState(keys, whitened, potentials, gradients, log_steps, averaging, excesses)


def transitions(
    chains: ChainState,
    records: Draws,
    start: Any,
    stop: Any,
    rate: Any,
    whitening: Whitening,
    densities: Densities,
) -> tuple[ChainState, Draws]:
    """Advances each chain, and writes its draws into the places from `start` to `stop`."""

    def step(index: Array, carry: tuple[ChainState, Draws]) -> tuple[ChainState, Draws]:
        state, record = _transition(carry[0], rate, whitening, densities)
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], record)

    def of_one(chain: tuple[ChainState, Draws]) -> tuple[ChainState, Draws]:
        return jax.lax.fori_loop(start, stop, step, chain)

    if _device.is_accelerator():
        return jax.vmap(of_one)((chains, records))
    return jax.lax.map(of_one, (chains, records))


def blank_records(
    chains: ChainState, length: int, whitening: Whitening, densities: Densities
) -> Draws:
    first = jax.tree.map(lambda values: values[0], chains)
    _, record = jax.eval_shape(_transition, first, jnp.zeros(()), whitening, densities)
    count = len(chains.potential)
    return {name: jnp.zeros((count, length, *v.shape), v.dtype) for name, v in record.items()}


@jax.jit  # traced once, for its shapes and for the loop
def _transition(
    state: ChainState, rate: Array, whitening: Whitening, densities: Densities
) -> tuple[ChainState, dict[str, Array]]:
    """The step size adapts to the `rate` of acceptance, unless that is NaN."""

    def to_position(whitened: Array) -> Array:
        return jnp.matmul(whitening.basis, whitened) + whitening.centre

    _, leapfrog = velocity_verlet(
        lambda whitened: potential(to_position(whitened), densities.proposing),
        euclidean_kinetic_energy,
    )

    def rotation(step: Array, inverse_mass: Array, point: IntegratorState) -> IntegratorState:
        """With this shorter drift, a leapfrog step keeps the energy of a unit normal exactly."""
        return leapfrog(step, inverse_mass / (1 + step**2 / 4), point)

    key, momentum_key, tree_key = jax.random.split(state.key, 3)
    momentum = jax.random.normal(momentum_key, state.whitened.shape)
    step = jnp.exp(jnp.minimum(state.log_step, THREE_STEPS))
    tree = build_tree(
        rotation,
        euclidean_kinetic_energy,
        IntegratorState(state.whitened, momentum, state.potential, state.gradient),
        jnp.ones_like(momentum),
        step,
        tree_key,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    acceptance = tree.sum_accept_probs / tree.num_proposals
    # At the longest step, spare acceptance must not pile up and delay a later fall.
    spare = (state.log_step >= THREE_STEPS) & (acceptance > rate)
    averaging = _update_averaging(jnp.where(spare, 0, rate - acceptance), state.averaging)
    log_step = jnp.where(jnp.isnan(rate), state.log_step, averaging[0])
    place = (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
    moved = ChainState(key, *place, log_step, averaging, state.excess)
    record = {
        "energy": tree.z_proposal_energy,
        "diverging": tree.diverging,
        "n_steps": tree.num_proposals,
        "acceptance_rate": acceptance,
        "step_size": step,
    }
    if densities.exact is not None:
        excess = -densities.exact.log_density(to_position(moved.whitened)) - moved.potential
        moved, refused = _corrected(state, moved._replace(excess=excess))
        record |= {REFUSED: refused, SURROGATE_ERROR: moved.excess}
    return moved, record | {
        "position": to_position(moved.whitened),
        GRADIENT: moved.gradient,
        "lp": -moved.potential - moved.excess,
    }


def _corrected(before: ChainState, proposed: ChainState) -> tuple[ChainState, Array]:
    """NUTS is reversible, so this Metropolis test makes the chain exact for any surrogate."""
    key, test_key = jax.random.split(proposed.key)
    refused = ~(proposed.excess < before.excess + jax.random.exponential(test_key))
    place = {
        name: jnp.where(refused, getattr(before, name), getattr(proposed, name))
        for name in ("whitened", "potential", "gradient", "excess")
    }
    return proposed._replace(key=key, **place), refused
