"""Coordinates in which a curved ridge of the posterior is straight.

Where parameters trade against each other, more data make the posterior thinner but no shorter.
If it also bends, no linear whitening fits it, and NUTS needs ever smaller steps. So the posterior
is sliced on a grid of the one or two coordinates t that run along the ridge. The slices' modes and
widths give smooth functions of t, by which all other coordinates are shifted and scaled. The map is
one to one and its Jacobian is exact: a poor trace costs time, and no accuracy.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from jbeams._arrays import Matrix, Vector
from jbeams.inference._density import Density, compiled_potential, mapped, potential_and_gradient
from jbeams.inference._laplace import MANY_COORDINATES, Mode, Objective, descend, forward_hessian
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._target import Estimate, Target
from jbeams.inference._tracing import is_traced, namespace
from jbeams.inference._workers import Progress, in_parallel

_MOST_COORDINATES = 300
_STRIDE = 0.7  # in standard deviations, times the number of coordinates along the ridge
_DEEPEST, _MOST_SLICES = 6.0, 150  # the rise of the potential at which the grid ends
_FLATTEST = 1e-3  # of a slice's curvature, against its neighbour's
_DEGREE = 4
_REACHES = (0.25, 0.5, 1, 2, 4)  # in units of the furthest slice's distance


class Ridge(NamedTuple):
    """position = centre(t) + stretch(t) × (basis @ straight), where t is the last factor's part
    `along` the ridge.

    Attributes:
        reach: The functions of t are polynomials in tanh(t / reach), and so level off far out.
        centres, log_stretches: Their coefficients, by term and coordinate.
    """

    basis: Matrix
    along: Any
    reach: Vector
    centres: Matrix
    log_stretches: Matrix

    def place(self, straight: Array) -> tuple[Array, Array]:
        """Returns the position, and the logarithm of the Jacobian up to a constant."""
        unbent = jnp.matmul(self.basis, straight)
        terms = _terms(unbent[self.along] / self.reach)
        log_stretch = terms @ self.log_stretches
        return terms @ self.centres + jnp.exp(log_stretch) * unbent, log_stretch.sum()


def _terms(scaled: Any) -> Any:
    """Returns all products of up to `_DEGREE` factors, with the constant first."""
    xp = namespace(scaled)
    factors = xp.concatenate([xp.ones(1), xp.tanh(scaled)])
    chosen = itertools.combinations_with_replacement(range(factors.size), _DEGREE)
    return factors[np.array(list(chosen))].prod(axis=1)


class Straightened(NamedTuple):
    density: Density
    ridge: Ridge

    def log_density(self, straight: Array) -> Array:
        position, log_jacobian = self.ridge.place(straight)
        return self.density.log_density(position) + log_jacobian


@compiled_potential.register
def _by_the_chain_rule(straightened: Straightened) -> Objective:
    """The density's own gradient is compiled already, which takes far longer than this."""
    inner, ridge = compiled_potential(straightened.density), straightened.ridge
    if is_traced(straightened):
        return potential_and_gradient.bound(straightened)
    place, pulled_back = _placed.bound(ridge), _pulled_back.bound(ridge)

    def objective(straight: Vector) -> tuple[float, Vector]:
        position, log_jacobian = place(straight)
        value, gradient = inner(np.asarray(position))
        return value - float(log_jacobian), np.asarray(pulled_back(straight, gradient))

    return objective


def _place(straight: Array, ridge: Ridge) -> tuple[Array, Array]:
    return ridge.place(straight)


_placed = compiled_quickly(_place)


@compiled_quickly
def _pulled_back(straight: Array, gradient: Array, ridge: Ridge) -> Array:
    return jax.vjp(ridge.place, straight)[1]((gradient, -jnp.ones(())))[0]


class _Slice(NamedTuple):
    """The mode at a fixed t, and a triangular `basis` for the other coordinates there.

    Its `potential` is that of t, with those integrated out.
    """

    position: Vector
    basis: Matrix
    potential: float


def expected_ridge(target: Target, size: int) -> Ridge | None:
    """Returns a ridge of the shapes that `find_ridge` will give for a declared one, to compile."""
    if not (target.along_ridge and _suits(target, size)):
        return None
    along = np.array(target.along_ridge)
    zeros = np.zeros((_terms(0.0 * along).size, size))
    return jax.device_put(Ridge(np.eye(size), along, np.ones(along.size), zeros, zeros))


def _suits(target: Target, size: int) -> bool:
    has_one_labelling = len(target.images(np.zeros((1, size)))) == 1
    return has_one_labelling and MANY_COORDINATES < size <= _MOST_COORDINATES


def find_ridge(
    target: Target, modes: list[Mode], curved: float, progress: Progress
) -> Ridge | None:
    """Traces the ridge that the model declares, or else any that is `curved` enough."""
    mode, objective = modes[0], compiled_potential(target.density)
    if not (len(modes) == 1 and mode.settled and _suits(target, mode.position.size)):
        return None
    along = target.along_ridge
    if not along and target.surrogate is None:  # or the mode's potential may be the surrogate's
        along = _along_a_bend(objective, mode, curved)
    if not along:
        return None
    progress.begin("Following a curved ridge")
    slices = _slices(objective, mode, np.array(along))
    if len(slices) < 1.5 * _terms(np.zeros(len(along))).size:
        return None
    return jax.device_put(_through(slices, np.array(along)))


def _along_a_bend(objective: Objective, mode: Mode, curved: float) -> tuple[int, ...]:
    """Returns the main coordinate of the principal axis that leaves the posterior soonest.

    There is none unless the potential rises by more than `curved` at two standard deviations on
    both sides, where a normal's rises by 2.
    """
    directions, widths, _ = np.linalg.svd(mode.basis)
    axes = list((directions * widths).T)
    potentials = in_parallel(
        lambda a: min(objective(mode.position + s * a)[0] for s in (-2, 2)), axes
    )
    main = int(np.abs(axes[np.argmax(potentials)]).argmax())
    return (main,) if curved < max(potentials) - mode.potential < np.inf else ()


def straightened(target: Target, ridge: Ridge) -> Target:
    """Returns the same target in the ridge's coordinates, where it is nearly a unit normal."""
    place, weigh = mapped(_place, ridge), target.weigh
    return replace(
        target,
        density=Straightened(target.density, ridge),
        sampled=Straightened(target.sampled, ridge),
        surrogate=target.surrogate and Straightened(target.surrogate, ridge),
        report=lambda straight: target.report(place(straight)[0]),
        images=lambda straight: straight[None],
        preferred=lambda images: images[0],
        weigh=weigh and (lambda straight: weigh(place(straight)[0])),
    )


def restored(found: Estimate, ridge: Ridge) -> Estimate:
    """Moves the draws from the ridge's coordinates back to the usual ones."""
    place = mapped(_place, ridge)
    positions, log_jacobians = place(found.positions)
    weighted = found.weighted and found.weighted | {
        "position": place(found.weighted["position"])[0]
    }
    statistics = found.statistics | {"lp": found.statistics["lp"] - log_jacobians}
    return replace(found, positions=positions, statistics=statistics, weighted=weighted)


def _slices(objective: Objective, mode: Mode, along: np.ndarray) -> list[_Slice]:
    """Spreads over a grid from the mode, as far as the slices have a high and clear maximum."""
    count, others = along.size, np.delete(np.arange(mode.position.size), along)
    order = np.r_[along, others]
    root = mode._replace(basis=mode.basis[order]).cholesky[np.argsort(order)]
    moves = [sign * unit for unit in np.eye(count, dtype=int) for sign in (-1, 1)]

    def sliced(guess: _Slice) -> _Slice | None:
        end = descend(objective, guess.position, guess.basis, tolerance=1e-2)
        hessian = forward_hessian(objective, end.position, guess.basis)
        if not (np.isfinite(end.value) and np.linalg.eigvalsh(hessian)[0] > _FLATTEST):
            return None
        basis = guess.basis @ np.linalg.cholesky(np.linalg.inv(hessian))
        return _Slice(end.position, basis, end.value - np.log(np.diag(basis[others])).sum())

    def beside(own: _Slice, move: np.ndarray, behind: _Slice | None) -> _Slice:
        straight_on = _STRIDE * count * root[:, :count] @ move
        step = straight_on if behind is None else own.position - behind.position
        return own._replace(position=own.position + step)

    grid: dict[tuple[int, ...], _Slice | None] = {}
    guesses = {(0,) * count: _Slice(mode.position, root[:, count:], np.nan)}
    while guesses and len(grid) < _MOST_SLICES:
        grid |= zip(guesses, in_parallel(sliced, list(guesses.values())), strict=True)
        found = sorted(((c, s) for c, s in grid.items() if s), key=lambda f: -f[1].potential)
        guesses = {  # the likeliest neighbour comes last, and so makes the guess
            tuple(cell + move): beside(own, move, grid.get(tuple(cell - move)))
            for cell, own in found
            for move in moves
            if own.potential < found[-1][1].potential + _DEEPEST and tuple(cell + move) not in grid
        }
    return [own for own in grid.values() if own]


def _through(slices: list[_Slice], along: np.ndarray) -> Ridge:
    """Fits the slices by least squares, with the reach that misses their modes least."""
    positions, bases, potentials = map(np.array, zip(*slices, strict=True))
    size = positions.shape[1]
    others, shares = np.delete(np.arange(size), along), softmax(-potentials)
    middle = shares @ positions[:, along]
    t, roots = positions[:, along] - middle, bases[:, others]
    inverses = np.linalg.inv(roots)
    # Halfway between a coordinate's width with the others free, and with them fixed.
    widths = ((roots**2).sum(axis=2) / (inverses**2).sum(axis=1)) ** 0.25
    weights = shares[:, None] ** (1 / 6)  # the fit must hold in the tails too
    values = np.hstack([positions[:, others], np.log(widths)])

    def fitted(reach: Vector) -> tuple[float, Vector, Matrix]:
        terms = np.array([_terms(row) for row in t / reach])
        coefficients = np.linalg.lstsq(weights * terms, weights * values)[0]
        misses = weights * (values - terms @ coefficients)
        return np.sum((inverses @ misses[:, : others.size, None]) ** 2), reach, coefficients

    reaches = itertools.product(*np.outer(np.abs(t).max(axis=0), _REACHES))
    _, reach, coefficients = min((fitted(np.array(r)) for r in reaches), key=lambda fit: fit[0])
    centres, log_stretches = np.zeros((2, len(coefficients), size))
    centres[:, others], log_stretches[:, others] = np.split(coefficients, 2, axis=1)
    centres[0, along] = middle
    unit = roots / widths[:, :, None]
    cov = np.zeros((size, size))
    floor = np.diag(t.var(axis=0) / 100)  # in case one slice has all the weight
    cov[np.ix_(along, along)] = shares * t.T @ t + floor
    cov[np.ix_(others, others)] = np.tensordot(shares, unit @ unit.swapaxes(1, 2), axes=1)
    return Ridge(np.linalg.cholesky(cov).astype(float), along, reach, centres, log_stretches)
