"""One transition of NumPyro's NUTS in whitened coordinates, with a step size that adapts."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jbeams.inference._density import Density, potential
from jbeams.inference._metric import Whitening

MAX_TREE_DEPTH = 10
SURROGATE_ERROR, REFUSED = "surrogate_error", "refused"

# Gentler than the usual 0.05: whitening puts the first step size near its mark, and every swing
# to a small one costs a long trajectory.
start_averaging, _update_averaging = dual_averaging(gamma=0.2)


class ChainState(NamedTuple):
    key: Any
    whitened: Any
    potential: Any
    gradient: Any
    log_step: Any
    averaging: Any
    excess: Any = 0.0
    """Of the true potential over the surrogate's, which `potential` and `gradient` belong to."""


class Densities(NamedTuple):
    """Trajectories follow the first. If that is a surrogate, the second judges their ends."""

    proposing: Density
    exact: Density | None = None


def first_log_step(size: int) -> float:
    """About right for a unit normal."""
    return -0.25 * math.log(size)


def transition(
    state: ChainState, target: Array, whitening: Whitening, densities: Densities
) -> tuple[ChainState, dict[str, Array]]:
    """With the statistics under ArviZ's names. The step size adapts unless `target` is NaN."""

    def to_position(whitened: Array) -> Array:
        return jnp.matmul(whitening.basis, whitened) + whitening.centre

    start, kernel = hmc(lambda whitened: potential(to_position(whitened), densities.proposing))
    key, transition_key = jax.random.split(state.key)
    after = kernel(
        start(
            ParamInfo(state.whitened, state.potential, state.gradient),
            num_warmup=0,
            step_size=jnp.exp(state.log_step),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=MAX_TREE_DEPTH,
            rng_key=transition_key,
        )
    )
    averaging = _update_averaging(target - after.accept_prob, state.averaging)
    log_step = jnp.where(jnp.isnan(target), state.log_step, averaging[0])
    moved = ChainState(
        key, after.z, after.potential_energy, after.z_grad, log_step, averaging, state.excess
    )
    record = {
        "energy": after.energy,
        "diverging": after.diverging,
        "n_steps": after.num_steps,
        "acceptance_rate": after.accept_prob,
        "step_size": after.adapt_state.step_size,
    }
    if densities.exact is not None:
        excess = -densities.exact.log_density(to_position(moved.whitened)) - moved.potential
        moved, refused = _corrected(state, moved._replace(excess=excess))
        record |= {REFUSED: refused, SURROGATE_ERROR: moved.excess}
    return moved, record | {
        "position": to_position(moved.whitened),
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
