"""The search for the posterior's modes from many starts, and the choice among them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jbeams._arrays import Matrix, Vector
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import (
    MANY_COORDINATES,
    MOST_STEPS,
    Mode,
    Objective,
    Point,
    descend,
    refine,
    refine_roughly,
    whiten_once,
)
from jbeams.inference._target import Target
from jbeams.inference._tracing import map_rows
from jbeams.inference._workers import Progress, in_parallel

_SECONDARY_SHARE = 0.01  # of the mass: a mode that holds so much must not be passed over

_DEEPEST = 25.0  # in log-density below the best mode; a wide mode can make up for less
_DEEPEST_UNSETTLED = 3.0
_FIRST_STEPS = 120


class Undefined(Exception):
    """The density is not finite at any start. The argument is one of them."""


def find_modes(
    target: Target, starts: Sequence[Vector], basis: Matrix, progress: Progress
) -> list[Mode]:
    """Returns the mode that holds most mass, then any others. `basis` scales the first steps.

    Modes are those of the density of positions, so one never lies on a bound itself.
    """
    return _contenders(_search(target, starts, basis, progress))


def find_modes_from_rough(
    target: Target,
    rough: Target,
    narrowing: float,
    starts: Sequence[Vector],
    basis: Matrix,
    progress: Progress,
) -> list[Mode]:
    """Finds the modes by way of a cheaper density whose modes are `narrowing` times as wide."""
    found = _search(rough, starts, basis, progress)
    found = [mode for mode in found if mode.potential < found[0].potential + _DEEPEST]
    progress.begin("Refining the mode", len(found))
    objective, modes = compiled_potential(target.density), list[Mode]()
    for mode in found:
        end = descend(objective, mode.position, mode.basis / narrowing, tolerance=1e-4)
        if not np.isfinite(end.value):
            raise Undefined(mode.position)
        if _is_promising(target, end, modes):
            modes = _with_refined(target, objective, end, mode.basis / narrowing, modes)
        progress.advance(1)
    return _contenders(modes)


def find_one_mode(target: Target, starts: Matrix, basis: Matrix, roughly: bool) -> tuple[Mode, Any]:
    """Returns the highest mode, and whether a start ended at what may be another.

    This is the search of a compiled run, which cannot keep a list of modes. Whitening it only
    `roughly` spares a use of the gradient, which can take many seconds to compile. Any surrogate
    does all but the last steps to a mode that is not rough.
    """
    objective = compiled_potential(target.cheapest)
    ends = map_rows(lambda start: descend(objective, start, basis, tolerance=1e-4), starts)
    best = jnp.argmin(ends.value)
    images = target.images(ends.position)
    position, value = target.preferred(images[:, best]), ends.value[best]
    if len(images) > 1:  # they have the same posterior, but not the same Jacobian
        value = -target.cheapest.log_density(jnp.asarray(position))
    if roughly:
        mode = whiten_once(objective, position, value, basis)
    else:
        mode = refine(compiled_potential(target.density), position, value, basis, objective)
    distances = mode.distance_to(images.reshape(-1, position.size)).reshape(images.shape[:2])
    elsewhere = (distances.min(axis=0) > 1) & (jnp.arange(len(starts)) != best)
    return mode, jnp.any(elsewhere & (ends.value < mode.potential + _DEEPEST))


def _search(
    target: Target, starts: Sequence[Vector], basis: Matrix, progress: Progress
) -> list[Mode]:
    objective = compiled_potential(target.density)
    starts = _defined(starts, objective)
    progress.begin("Finding the mode", len(starts))
    many = len(basis) > MANY_COORDINATES
    scales = np.diag(basis) if np.array_equal(basis, np.diag(np.diag(basis))) else basis

    def from_start(index: int) -> Point:
        steps = _FIRST_STEPS if many and index else MOST_STEPS
        end = descend(objective, starts[index], scales, 1e-4, steps)
        progress.advance(1)
        return end

    # The guess is refined however low it lies: priors far wider than the posterior stall the
    # first descent.
    guessed, *ends = in_parallel(from_start, range(len(starts)))
    modes = _with_refined(target, objective, guessed, basis, [])
    if many:  # near any mode, this one's curvature makes the rest of the way ten times as quick
        onward = modes[0].basis if modes[0].settled else scales
        ends = in_parallel(lambda end: descend(objective, end.position, onward, 1e-4), ends)
    for end in sorted(ends, key=lambda point: point.value):
        if _is_promising(target, end, modes):
            modes = _with_refined(target, objective, end, basis, modes)
    return modes


def _is_promising(target: Target, end: Point, modes: list[Mode]) -> bool:
    hopeless = modes and end.value > modes[0].potential + _DEEPEST
    return not hopeless and _is_new(target, end.position, modes)


def _with_refined(
    target: Target, objective: Objective, end: Point, basis: Matrix, modes: list[Mode]
) -> list[Mode]:
    position = target.preferred(target.images(end.position[None])[:, 0])
    refined = refine if target.quotes_curvature else refine_roughly
    found = refined(objective, position, objective(position)[0], basis)
    if not _is_new(target, found.position, modes):
        return modes
    return sorted([*modes, found], key=lambda mode: mode.potential)


def _contenders(modes: list[Mode]) -> list[Mode]:
    """Keeps the modes that matter, from a list with the highest first. An unsettled one has no mass
    to go by, only its height."""
    floor = modes[0].potential + _DEEPEST_UNSETTLED
    unsettled = [mode for mode in modes if not mode.settled and mode.potential < floor]
    if not modes[0].settled:
        return [mode for mode in modes if mode.potential < floor]
    settled = sorted((mode for mode in modes if mode.settled), key=lambda mode: -mode.log_mass)
    return [*itertools.compress(settled, mass_shares(settled) >= _SECONDARY_SHARE), *unsettled]


def _is_new(target: Target, position: Vector, modes: list[Mode]) -> bool:
    labellings = target.images(position[None])[:, 0]
    return all(mode.distance_to(image) > 1 for mode in modes for image in labellings)


def mass_shares(modes: list[Mode]) -> Vector:
    return softmax([mode.log_mass for mode in modes])


def spread_starts(
    quantile: Callable[[Vector], Vector],
    guesses: Sequence[Vector],
    count: int,
    rng: np.random.Generator,
) -> tuple[list[Vector], Matrix]:
    """Returns the guesses, and points spread over the prior; with the prior's widths as a basis.

    A guess's coordinates that are not finite are put at the prior's median.
    """
    size = guesses[0].size
    low, median, high = (quantile(np.full(size, level)) for level in (0.16, 0.5, 0.84))
    starts = [np.where(np.isfinite(guess), guess, median) for guess in guesses[: (count + 1) // 2]]
    # A Latin hypercube: every parameter starts once in each slice of its prior.
    slices = rng.permuted(np.tile(np.arange(count - len(starts)), (size, 1)), axis=1).T
    starts += [quantile((row + rng.uniform(0.1, 0.9, size)) / len(slices)) for row in slices]
    return starts, np.diag((high - low) / 2)


def _defined(starts: Sequence[Vector], objective: Objective) -> list[Vector]:
    """A start at which the density is undefined moves towards the first."""
    defined: list[Vector] = []
    for start in starts:
        nearer = (starts[0] + (start - starts[0]) / 2**halvings for halvings in range(8))
        defined += itertools.islice((p for p in nearer if np.isfinite(objective(p)[0])), 1)
    if not defined:
        raise Undefined(starts[0])
    return defined
