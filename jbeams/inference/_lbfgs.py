"""Descent by optax's L-BFGS.

The line search is ours. optax's own uses the gradient in several places, and each place is compiled
anew, which costs a large model more than the descent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
from numpy.typing import NDArray

from jbeams.inference._programs import compiled
from jbeams.inference._tracing import namespace, only_if, select, while_loop

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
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
