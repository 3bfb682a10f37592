"""Descent by optax's L-BFGS.

The loop and its line search run in Python around the one compiled gradient. Inside a compiled
loop each use of the gradient is compiled anew, which costs a large model more than the descent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from numpy.typing import NDArray

from jbeams.inference._workers import stop_if_cancelled

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Objective = Callable[[Vector], tuple[float, Vector]]

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_MAX_STEPS = 2000
_MAX_TRIALS = 60

_remember_nothing = jax.jit(_LBFGS.init)
_precondition = jax.jit(_LBFGS.update)


class Point(NamedTuple):
    position: Vector
    value: float
    gradient: Vector


def minimise(objective: Objective, start: Vector, tolerance: float) -> Point:
    """Descend until a step promises less than `tolerance`. The caller judges where it ended."""
    point, memory = Point(start, *objective(start)), _remember_nothing(start)
    for _ in range(_MAX_STEPS):
        stop_if_cancelled()
        ascent, memory = _precondition(point.gradient, memory, point.position)
        direction = -np.asarray(ascent)
        if not -point.gradient @ direction > tolerance:
            break
        lower = _line_search(objective, point, direction)
        if lower is point:
            break
        point = lower
    return point


def _line_search(objective: Objective, start: Point, direction: Vector) -> Point:
    """Bisect for the Wolfe conditions, which keep L-BFGS's curvature positive."""
    slope = start.gradient @ direction
    best, too_short, too_long, step = start, 0.0, np.inf, 1.0
    for _ in range(_MAX_TRIALS):
        position = start.position + step * direction
        trial = Point(position, *objective(position))
        if not trial.value < start.value + 1e-4 * step * slope:
            too_long = step
        elif trial.gradient @ direction < 0.9 * slope:
            best, too_short = trial, step
        else:
            return trial
        step = min(4 * step, (too_short + too_long) / 2)
    return best
