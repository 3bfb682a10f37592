"""The search for the posterior's modes from many starts, and the choice among them."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from scipy.special import softmax

from jbeams._errors import InputError
from jbeams.inference._laplace import Mode, descend, refine
from jbeams.inference._layout import some_objects
from jbeams.inference._lbfgs import Matrix, Objective, Point, Vector
from jbeams.inference._posterior import compiled_potential
from jbeams.inference._problem import Problem
from jbeams.inference._settings import MANY_OBJECTS
from jbeams.inference._summation import Summation
from jbeams.inference._symmetry import images, in_preferred_order
from jbeams.inference._workers import Progress, in_parallel

RIVAL_SHARE = 0.01
"""A mode with this share of the posterior's mass must not be passed over."""

_DEEPEST_RIVAL = 25.0  # in log-density below the best mode; a wide mode can make up for less
_DEEPEST_UNSETTLED = 3.0
_SKETCH = 25_000


def find_modes(
    problem: Problem, n_starts: int, rng: np.random.Generator, progress: Progress
) -> list[Mode]:
    """The mode that holds most mass, then its rivals.

    Modes are those of the density of positions, so one never lies on a bound itself.
    """
    progress.begin("Compiling")
    if (
        problem.n_objects < MANY_OBJECTS
        or not problem.searched.summation
        or problem.posterior.shifts
    ):
        return _contenders(_search(problem, n_starts, rng, progress))

    # A random part of a large catalogue has the same modes, only wider.
    rows = np.sort(rng.choice(problem.n_objects, _SKETCH, replace=False))
    data = jax.device_put(some_objects(problem.data, rows))
    sketch = replace(problem.posterior, data=data, summation=Summation.of(_SKETCH))
    rough = _search(replace(problem, searched=sketch), n_starts, rng, progress)
    rough = [mode for mode in rough if mode.potential < rough[0].potential + _DEEPEST_RIVAL]
    progress.begin("Refining the mode on all objects", len(rough))
    objective, modes = compiled_potential(problem.searched), list[Mode]()
    for mode in rough:
        basis = mode.basis * np.sqrt(_SKETCH / problem.n_objects)
        end = descend(objective, mode.position, basis, tolerance=1e-4)
        if not np.isfinite(end.value):
            raise _undefined_everywhere(problem, mode.position)
        if _is_promising(problem, end, modes):
            modes = _with_refined(problem, objective, end, basis, modes)
        progress.advance(1)
    return _contenders(modes)


def _search(
    problem: Problem, n_starts: int, rng: np.random.Generator, progress: Progress
) -> list[Mode]:
    """Distinct modes, in order of height."""
    objective = compiled_potential(problem.searched)
    starts, basis = _starts(problem, n_starts, rng, objective)
    progress.begin("Finding the mode", len(starts))

    def from_start(start: Vector) -> Point:
        end = descend(objective, start, basis, tolerance=1e-4)
        progress.advance(1)
        return end

    modes: list[Mode] = []
    ends = in_parallel(from_start, starts)
    for end in sorted(ends, key=lambda point: point.value):
        # The guess is refined however low it lies: priors far wider than the posterior stall
        # the first descent.
        guessed = end is ends[0] and _is_new(problem, end.position, modes)
        if guessed or _is_promising(problem, end, modes):
            modes = _with_refined(problem, objective, end, basis, modes)
    return modes


def _is_promising(problem: Problem, end: Point, modes: list[Mode]) -> bool:
    hopeless = modes and end.value > modes[0].potential + _DEEPEST_RIVAL
    return not hopeless and _is_new(problem, end.position, modes)


def _with_refined(
    problem: Problem, objective: Objective, end: Point, basis: Matrix, modes: list[Mode]
) -> list[Mode]:
    found = refine(objective, in_preferred_order(problem, end.position), basis)
    if not _is_new(problem, found.position, modes):
        return modes
    return sorted([*modes, found], key=lambda mode: mode.potential)


def _contenders(modes: list[Mode]) -> list[Mode]:
    """From modes in order of height. An unsettled one has no mass to go by, only its height."""
    floor = modes[0].potential + _DEEPEST_UNSETTLED
    unsettled = [mode for mode in modes if not mode.settled and mode.potential < floor]
    if not modes[0].settled:
        return [mode for mode in modes if mode.potential < floor]
    settled = sorted((mode for mode in modes if mode.settled), key=lambda mode: -mode.log_mass)
    return [*itertools.compress(settled, mass_shares(settled) >= RIVAL_SHARE), *unsettled]


def _is_new(problem: Problem, position: Vector, modes: list[Mode]) -> bool:
    labellings = images(problem, position[None])[:, 0]
    return all(mode.distance_to(image) > 1 for mode in modes for image in labellings)


def mass_shares(modes: list[Mode]) -> Vector:
    return softmax([mode.log_mass for mode in modes])


def _starts(
    problem: Problem, count: int, rng: np.random.Generator, objective: Objective
) -> tuple[list[Vector], Matrix]:
    """The model's guesses and points spread over the prior, with the prior's widths as a basis."""
    space = problem.posterior.space
    low, median, high = (
        np.asarray(space.quantile(np.full(space.size, level))) for level in (0.16, 0.5, 0.84)
    )
    guesses, starts = problem.posterior.model.guess(problem.data), []
    for values in [guesses] if isinstance(guesses, Mapping) else guesses[: (count + 1) // 2]:
        known = {name: np.asarray(v, float) for name, v in values.items()}
        guess = np.asarray(space.locate(known))
        starts.append(np.where(np.isfinite(guess), guess, median))
    # A Latin hypercube: every parameter starts once in each slice of its prior.
    slices = rng.permuted(np.tile(np.arange(count - len(starts)), (space.size, 1)), axis=1).T
    for row in slices:
        levels = (row + rng.uniform(0.1, 0.9, space.size)) / len(slices)
        starts.append(np.asarray(space.quantile(levels)))

    defined: list[Vector] = []
    for start in starts:  # one where the model is undefined moves towards the first
        nearer = (starts[0] + (start - starts[0]) / 2**halvings for halvings in range(8))
        defined += itertools.islice((p for p in nearer if np.isfinite(objective(p)[0])), 1)
    if not defined:
        raise _undefined_everywhere(problem, starts[0])
    return defined, np.diag((high - low) / 2)


def _undefined_everywhere(problem: Problem, position: Vector) -> InputError:
    terms = jax.jit(lambda posterior: posterior.log_terms(posterior.quantities(position)))
    bad = ~np.isfinite(np.max(terms(problem.posterior), axis=1))
    where = ""
    if bad.any():
        first = problem.catalogue.table.place(problem.catalogue.rows[bad][0])
        where = f" It fails for {bad.sum()} of {bad.size} objects, first at {first}."
    return InputError(
        f"The log-density or its gradient is not finite at any start.{where} "
        "Check the data, and the values given to fix and prior."
    )
