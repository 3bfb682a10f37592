"""NumPyro's NUTS in whitened coordinates: its transitions, and the warm-up that tunes them.

In the warm-up the chains settle, measure the posterior's shape, and then tune the step for that.
In many dimensions all trajectories turn alike, after 3, 7 or 15 steps, so a step that is just too
short for seven doubles the cost. That step is therefore kept for as long as it serves.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from jbeams._arrays import Matrix, Vector
from jbeams.inference import _device
from jbeams.inference._density import Density, potential
from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._tracing import namespace

_DRAWS_PER_CORRECTION = 25  # with fewer, a sample covariance adds more noise than it removes
_PRIOR_DRAWS = 50  # that the whitening so far counts as, against draws with their gradients
_WIDENED, _WIDENING = 2, 0.35  # so many axes, by this power of their variance


class Whitening(NamedTuple):
    """position = centre + basis @ whitened."""

    centre: Vector
    basis: Matrix

    def whiten(self, positions: Matrix) -> Matrix:
        return namespace(self, positions).linalg.solve(self.basis, (positions - self.centre).T).T

    @np.errstate(divide="ignore")
    def misfit(self, positions: Matrix) -> Vector:
        """Returns, for each coordinate, the log of the draws' variance over the assumed one."""
        return namespace(positions).log(positions.var(axis=0) / (self.basis**2).sum(axis=1))

    def corrected(self, positions: Matrix) -> "Whitening":
        """Takes the covariance of the worst coordinates from the draws, as many as they support.

        The distribution of the others given those stays as it is. A small model thus gets the
        whole sample covariance, and a large one keeps the Hessian where that is right.
        """
        xp, count = namespace(positions), max(1, len(positions) // _DRAWS_PER_CORRECTION)
        worst = xp.argsort(-xp.abs(self.misfit(positions)))[:count]
        span, triangle = xp.linalg.qr(self.basis[worst].T)
        whitened = xp.linalg.solve(triangle.T, (positions - self.centre)[:, worst].T)
        variances, axes = xp.linalg.eigh(xp.atleast_2d(xp.cov(whitened)))
        stretch = xp.sqrt(xp.maximum(variances, 1e-2))  # stuck chains must not freeze an axis
        directions = span @ axes
        return self._replace(
            basis=self.basis + (self.basis @ directions * (stretch - 1)) @ directions.T
        )

    def widened(self, positions: Matrix) -> "Whitening":
        """Stretches the axes along which the draws spread most.

        NUTS turns back when most axes have, so it creeps along the few that are wider than they
        seem at any one place. The stretch is partial, since the steps must still fit there.
        """
        xp = namespace(positions)
        variances, axes = xp.linalg.eigh(xp.cov(self.whiten(positions).T))
        axes, stretch = axes[:, -_WIDENED:], xp.maximum(variances[-_WIDENED:], 1) ** _WIDENING
        return self._replace(basis=self.basis + (self.basis @ axes * (stretch - 1)) @ axes.T)

    def is_measured_by(self, positions: Matrix) -> bool:
        """Says whether they are enough for a whole sample covariance."""
        return len(positions) >= _DRAWS_PER_CORRECTION * self.centre.size

    def balanced(self, positions: Matrix, gradients: Matrix) -> "Whitening":
        """Returns the whitening in which draws and the potential's gradients have one covariance.

        It has the least Fisher divergence from a unit normal. Where the posterior is normal the
        noise of the two cancels, so that few draws serve for many coordinates. The `gradients`
        are in the present whitened coordinates.
        """
        xp, whitened = namespace(positions), (self.whiten(positions).T, gradients.T)
        draws, slopes = (each - each.mean(axis=1, keepdims=True) for each in whitened)
        span = xp.linalg.qr(xp.hstack([draws, slopes]))[0]
        unit = xp.eye(span.shape[1])
        spread, stiffness = (
            each @ each.T + _PRIOR_DRAWS * unit for each in (span.T @ draws, span.T @ slopes)
        )
        root = _power(spread, 1 / 2)
        stretch = root @ _power(root @ stiffness @ root, -1 / 4)
        return self._replace(basis=self.basis + self.basis @ span @ (stretch - unit) @ span.T)


def _power(symmetric: Matrix, exponent: float) -> Matrix:
    values, axes = namespace(symmetric).linalg.eigh(symmetric)
    return (axes * values**exponent) @ axes.T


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


SETTLE, MEASURE, TUNE, RETUNE, DRAW = range(5)
"""The stages. The last is no part of the warm-up."""

RATES = (0.85, 0.95, 0.99)
"""Of acceptance: each new attempt takes smaller steps."""

# Rates of acceptance with seven steps: before the whitening is corrected, after, and for three.
_PROMISING, _ENOUGH, _AMPLE = 0.55, 0.7, 0.97


class Tuning(NamedTuple):
    """What all chains share. `keeps_step` says that the step size does not adapt."""

    whitening: Whitening
    log_step: Any
    keeps_step: Any
    stage: Any = SETTLE
    attempt: Any = 0

    @classmethod
    def at(cls, mode: Mode) -> "Tuning":
        many = np.bool_(mode.position.size > MANY_COORDINATES)
        log_step = np.float64(SEVEN_STEPS if many else THREE_STEPS)
        return cls(Whitening(mode.position, mode.basis), log_step, many)

    @property
    def rate(self) -> Any:
        """Of acceptance, for the step size to adapt to. NaN if it stays as it is."""
        xp = namespace(self)
        stays = self.keeps_step | (self.stage == DRAW)
        return xp.where(stays, np.nan, xp.asarray(RATES)[self.attempt])

    def again(self, whitening: Whitening, stage: int) -> "Tuning":
        """Goes back to a stage. From the first, it is a new attempt."""
        return Tuning(whitening, self.log_step, np.False_, stage, self.attempt + (stage == SETTLE))

    def after(self, stage: int, draws: Draws, mean_log_steps: Any) -> "Tuning":
        """Takes in the draws of one stage, and the step size that each chain has found."""
        xp, whitening, keeps_step = namespace(self, draws), self.whitening, self.keeps_step
        log_step = xp.where(keeps_step, self.log_step, xp.median(mean_log_steps))
        acceptance = draws["acceptance_rate"].mean() * (draws["diverging"].mean() <= 0.01)
        following = stage + 1
        if stage == SETTLE:
            keeps_step = keeps_step & (acceptance >= _PROMISING)
        elif stage == MEASURE:
            positions, gradients = (xp.concatenate(draws[key]) for key in ("position", GRADIENT))
            if whitening.is_measured_by(positions):
                whitening = whitening.corrected(positions)
            else:
                whitening = whitening.balanced(positions, gradients)
        elif stage == TUNE:
            log_step = xp.where(keeps_step & (acceptance > _AMPLE), THREE_STEPS, log_step)
            following = xp.where(keeps_step & (acceptance < _ENOUGH), RETUNE, DRAW)
            keeps_step = np.False_
        return Tuning(whitening, log_step, keeps_step, following, self.attempt)


def stage_lengths(warmup: int) -> list[int]:
    fifth = warmup // 5
    return [fifth, warmup - 2 * fifth, fifth, fifth]
