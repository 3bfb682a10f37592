"""One mode: the descent to it by L-BFGS, and the Laplace approximation there.

The line search is ours. optax's own uses the gradient in several places, and each place is compiled
anew, which costs a large model more than the descent.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax

from jbeams._arrays import Matrix, Vector
from jbeams.inference._programs import compiled
from jbeams.inference._tracing import map_rows, namespace, only_if, select, while_loop

Objective = Callable[[Vector], tuple[Any, Vector]]
"""Gives a value and its gradient. The value is infinite where either is undefined."""

_MOST_REMEMBERED = 20
_MAX_TRIALS = 60


class Point(NamedTuple):
    position: Vector
    value: Any
    gradient: Vector


class _LineSearch(NamedTuple):
    """Bisects for the Wolfe conditions, which keep L-BFGS's curvature positive."""

    start: Point
    direction: Vector
    best: Point
    step: Any = 1.0
    too_short: Any = 0.0
    too_long: Any = np.inf
    trials: Any = 0


class _Descent(NamedTuple):
    search: _LineSearch
    memory: Any
    steps: Any
    going: Any


def minimise(objective: Objective, start: Vector, tolerance: Any, most_steps: int) -> Point:
    """Descends until a step promises less than `tolerance`. The caller judges where it ended."""
    xp = namespace(start)

    def try_a_step(state: _Descent) -> _Descent:
        (origin, direction, best, step, too_short, too_long, trials) = state.search
        position, slope = origin.position + step * direction, origin.gradient @ direction
        trial = Point(position, *objective(position))
        lower = trial.value < origin.value + 1e-4 * step * slope
        best, too_short, too_long = select(lower, (trial, step, too_long), (best, too_short, step))
        step = xp.minimum(4 * step, (too_short + too_long) / 2)
        search = _LineSearch(origin, direction, best, step, too_short, too_long, trials + 1)
        found = lower & (trial.gradient @ direction >= 0.9 * slope)
        ended = found | (search.trials >= _MAX_TRIALS) | (state.steps == 0)
        return only_if(ended, turn, state._replace(search=search))

    def turn(state: _Descent) -> _Descent:
        point = state.search.best
        ascent, memory = _precondition(point.gradient, state.memory, point.position)
        direction = -xp.asarray(ascent)
        going = (point.value < state.search.start.value) & (state.steps < most_steps)
        going &= -point.gradient @ direction > tolerance
        return _Descent(_LineSearch(point, direction, point), memory, state.steps + 1, going)

    # The first trial goes nowhere, and so finds the value at the start.
    zeros = xp.zeros_like(start)
    unknown = Point(start, np.float64(np.inf), zeros)
    first = _Descent(_LineSearch(unknown, zeros, unknown), _remember_nothing(start), 0, True)
    return while_loop(lambda state: state.going, try_a_step, first).search.best


def _lbfgs(size: int) -> optax.GradientTransformation:
    """In few dimensions, a longer memory would only take time."""
    return optax.scale_by_lbfgs(memory_size=min(2 * size + 2, _MOST_REMEMBERED))


@compiled
def _remember_nothing(start: Vector) -> Any:
    return _lbfgs(start.size).init(start)


@compiled
def _precondition(gradient: Vector, memory: Any, position: Vector) -> tuple[Vector, Any]:
    return _lbfgs(position.size).update(gradient, memory, position)


MANY_COORDINATES = 20
"""Past so many, a Hessian is costly, and all of NUTS's trajectories are alike."""

MOST_STEPS = 2000

_MAX_REFINEMENTS = 6
_FORWARD_STEP = 1e-6
_POWER_STEPS, _MOST_MISFIT = 12, 0.5
# A tenth of a standard deviation once whitened: wide enough to even out the small kinks that
# clipped weights put into a likelihood.
_CENTRAL_STEP, _LEAST_STEP = 0.1, 1e-14
_WIDEST = 30.0  # how far a flat direction is stretched in one refinement


class Mode(NamedTuple):
    """`position + basis @ unit normals` follows the Laplace approximation.

    `settled` says that this is a maximum, with no slope left and curvature in every direction.
    """

    position: Vector
    potential: Any
    basis: Matrix
    settled: Any

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.basis)[1] - self.potential)

    @property
    def cholesky(self) -> Matrix:
        """The one basis that the covariance fixes. Rounding alone can turn or mirror the other."""
        xp = namespace(self)
        lower = xp.linalg.qr(self.basis.T, mode="r").T
        return lower * xp.sign(xp.diag(lower))

    def distance_to(self, positions: Vector | Matrix) -> Any:
        """Returns the distance in standard deviations, of one position or of each row."""
        linalg = namespace(self, positions).linalg
        return linalg.norm(linalg.solve(self.basis, (positions - self.position).T), axis=0)


def descend(
    objective: Objective, start: Vector, basis: Matrix, tolerance: float, steps: int = MOST_STEPS
) -> Point:
    """Descends in the coordinates of a basis, in which the gradient at the end is given too.

    A diagonal basis may come as a vector, which spares two matrix products in each step.
    """
    times: Any = operator.mul if basis.ndim == 1 else operator.matmul

    def in_basis(coordinates: Vector) -> tuple[Any, Vector]:
        value, gradient = objective(start + times(basis, coordinates))
        return value, times(gradient, basis)

    end = minimise(in_basis, 0 * times(start, basis), tolerance, steps)  # traced if they are
    return end._replace(position=start + times(basis, end.position))


def refine(
    objective: Objective,
    position: Vector,
    potential: Any,
    basis: Matrix,
    cheap: Objective | None = None,
) -> Mode:
    """Whitens by the Hessian and descends again, until neither changes anything.

    The Hessian may come from a `cheap` objective. If that strays from the other by a half, no step
    seems to stay on the peak, and the mode does not settle.
    """
    xp = namespace(position, basis)

    def once(state: tuple[Mode, Any]) -> tuple[Mode, Any]:
        mode, rounds = state
        hessian, fall = _central_hessian(cheap or objective, mode)
        basis, scales, curvatures = _whitened(hessian, mode.basis)
        start = mode.position + xp.where(curvatures[0] < 0, _CENTRAL_STEP, 0) * basis[:, 0]
        end = descend(objective, start, basis, tolerance=1e-8)  # a saddle has no slope to leave by
        place = select(end.value <= mode.potential, end[:2], mode[:2])
        found = Mode(*place, basis, settled=False)
        white = xp.all(xp.abs(xp.log2(xp.append(scales**2, xp.maximum(curvatures, 0.1)))) < 1)
        settled = white & (found.distance_to(mode.position) < 0.05) & (fall < 0.005)
        settled &= mode.potential - found.potential < 0.5  # the first potential may be a cheap one
        return found._replace(settled=settled), rounds + 1

    def going(state: tuple[Mode, Any]) -> Any:
        return ~state[0].settled & (state[1] < _MAX_REFINEMENTS)

    return while_loop(going, once, (Mode(position, potential, basis, np.False_), 0))[0]


def _whitened(hessian: Matrix, basis: Matrix) -> tuple[Matrix, Vector, Vector]:
    """Returns the basis of unit curvature, and the scales and eigenvalues that it undoes."""
    xp = namespace(hessian)
    # Scaling the diagonal first keeps the small eigenvalues' digits.
    scales = xp.sqrt(xp.maximum(xp.abs(xp.diag(hessian)), _WIDEST**-2))
    curvatures, axes = xp.linalg.eigh(hessian / xp.outer(scales, scales))
    widths = xp.maximum(xp.abs(curvatures), _WIDEST**-2) ** -0.5
    return (basis / scales) @ axes * widths, scales, curvatures


def whiten_once(objective: Objective, position: Vector, potential: Any, basis: Matrix) -> Mode:
    """Takes one Hessian from forward differences, which is enough to start a warm-up from."""
    white, _, curvatures = _whitened(forward_hessian(objective, position, basis), basis)
    return Mode(position, potential, white, settled=curvatures[0] > 0)


def refine_roughly(objective: Objective, position: Vector, potential: Any, basis: Matrix) -> Mode:
    """Takes one Hessian from forward differences, if a check bears it out. That costs a quarter."""
    if position.size <= MANY_COORDINATES:
        return refine(objective, position, potential, basis)
    white = whiten_once(objective, position, potential, basis).basis
    end = descend(objective, position, white, tolerance=1e-8)
    # Power iteration finds the direction in which the curvature is furthest from 1.
    misfit, step = np.random.default_rng(0).standard_normal(position.size), _CENTRAL_STEP
    for _ in range(_POWER_STEPS):
        direction = misfit / np.linalg.norm(misfit)
        (high, ahead), (low, behind) = (
            objective(end.position + s * (white @ direction)) for s in (step, -step)
        )
        misfit = (ahead - behind) @ white / (2 * step) - direction
        if min(high, low) < end.value or not 0 < np.linalg.norm(misfit) < _MOST_MISFIT:
            return refine(objective, position, potential, basis)
    return Mode(end.position, end.value, white, settled=True)


def forward_hessian(objective: Objective, position: Vector, basis: Matrix) -> Matrix:
    """Returns the Hessian in the given basis, from one gradient for each of its columns."""
    places = namespace(position, basis).vstack([position, position + _FORWARD_STEP * basis.T])
    gradients = map_rows(lambda at: objective(at)[1], places, threads=True)
    hessian = (gradients[1:] - gradients[0]) / _FORWARD_STEP @ basis
    return (hessian + hessian.T) / 2


def _central_hessian(objective: Objective, mode: Mode) -> tuple[Matrix, Any]:
    """Returns the Hessian in the mode's basis, and the most that the potential fell at any step.
    That is infinite if no step stayed on the peak.

    Differences of the gradient need no program of their own, unlike a second derivative.
    """
    xp = namespace(mode)

    def on_the_peak(values: Vector) -> Any:
        return xp.abs(values.sum() - 2 * mode.potential) < 1

    def along(axis: Vector) -> tuple[Vector, Any]:
        def shorter(state: tuple[Any, Vector, Matrix]) -> tuple[Any, Vector, Matrix]:
            step = state[0] / 100
            return step, *map_rows(objective, mode.position + xp.stack([axis, -axis]) * step)

        def beyond_the_peak(state: tuple[Any, Vector, Matrix]) -> Any:
            return ~on_the_peak(state[1]) & (state[0] > 100 * _LEAST_STEP)

        untried = (100 * _CENTRAL_STEP, xp.full(2, np.inf), xp.stack([axis, axis]))
        step, values, (ahead, behind) = while_loop(beyond_the_peak, shorter, untried)
        fall = xp.where(on_the_peak(values), mode.potential - values.min(), np.inf)
        return (ahead - behind) / (2 * step), fall

    rows, falls = map_rows(along, mode.basis.T, threads=True)
    hessian = rows @ mode.basis
    return (hessian + hessian.T) / 2, falls.max()
