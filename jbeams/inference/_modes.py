"""The search for the posterior's modes, and the Laplace approximation at each."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import softmax

from jbeams._errors import InputError
from jbeams.inference._lbfgs import Matrix, Objective, Point, Vector, minimise
from jbeams.inference._posterior import compiled_potential
from jbeams.inference._problem import Problem
from jbeams.inference._symmetry import images, in_preferred_order
from jbeams.inference._workers import Progress, in_parallel, stop_if_cancelled

RIVAL_SHARE = 0.01
"""A mode with this share of the posterior's mass must not be passed over."""

_DEEPEST_RIVAL = 25.0  # in log-density below the best mode; a wide mode can make up for less
_DEEPEST_UNSETTLED = 3.0
_MAX_REFINEMENTS = 6
# The first is a tenth of a standard deviation once whitened: wide enough to even out the small
# kinks that clipped weights put into a likelihood.
_DIFFERENCE_STEPS = 10.0 ** -np.arange(1, 15, 2)
_WIDEST = 30.0  # how far a flat direction is stretched in one refinement


@dataclass(frozen=True)
class Mode:
    """`position + basis @ unit normals` follows the Laplace approximation.

    `settled` says that this is a maximum, with no slope left and curvature in every direction.
    """

    position: Vector
    potential: float
    basis: Matrix
    settled: bool

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.basis)[1] - self.potential)

    def distance_to(self, position: Vector) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.basis, position - self.position)))


def find_modes(
    problem: Problem, n_starts: int, rng: np.random.Generator, progress: Progress
) -> list[Mode]:
    """The mode that holds most mass, then its rivals.

    Modes are those of the density of positions, so one never lies on a bound itself.
    """
    progress.begin("Compiling")
    objective = compiled_potential(problem.posterior)
    starts, basis = _starts(problem, n_starts, rng, objective)
    progress.begin("Finding the mode", len(starts))

    def descend(start: Vector) -> Point:
        end = _descend(objective, start, basis, tolerance=1e-4)
        progress.advance(1)
        return end

    modes: list[Mode] = []
    ends = in_parallel(descend, starts)
    for end in sorted(ends, key=lambda point: point.value):
        # The guess is refined however low it lies: priors far wider than the posterior stall
        # the first descent.
        hopeless = modes and end.value > modes[0].potential + _DEEPEST_RIVAL and end is not ends[0]
        if not hopeless and _is_new(problem, end.position, modes):
            found = _refine(objective, in_preferred_order(problem, end.position), basis)
            if _is_new(problem, found.position, modes):
                modes = sorted([*modes, found], key=lambda mode: mode.potential)
    return _contenders(modes)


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
        first = problem.catalogue._table._place(problem.catalogue._rows[bad][0])
        where = f" It fails for {bad.sum()} of {bad.size} objects, first at {first}."
    return InputError(
        f"The log-density or its gradient is not finite at any start.{where} "
        "Check the data, and the values given to fix and prior."
    )


def _descend(objective: Objective, start: Vector, basis: Matrix, tolerance: float) -> Point:
    def in_basis(coordinates: Vector) -> tuple[float, Vector]:
        value, gradient = objective(start + basis @ coordinates)
        return value, gradient @ basis

    end = minimise(in_basis, np.zeros_like(start), tolerance)
    return end._replace(position=start + basis @ end.position)


def _refine(objective: Objective, position: Vector, basis: Matrix) -> Mode:
    """Whiten by the Hessian and descend again, until neither changes anything."""
    for _ in range(_MAX_REFINEMENTS):
        matrix, descent = _probe(objective, position, basis)
        # Scaling the diagonal first keeps the small eigenvalues' digits.
        scales = np.sqrt(np.maximum(np.abs(np.diag(matrix)), _WIDEST**-2))
        curvatures, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
        basis = (basis / scales) @ axes / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST**-2))
        start = position
        if curvatures[0] < 0:  # a saddle has no slope to leave it by
            position = min(
                (start + step * basis[:, 0] for step in (0, -0.1, 0.1)),
                key=lambda p: objective(p)[0],
            )
        position, value, _ = _descend(objective, position, basis, tolerance=1e-8)
        moved = np.linalg.norm(np.linalg.solve(basis, position - start))
        white = np.all(np.abs(np.log2([*scales**2, *np.maximum(curvatures, 0.1)])) < 1)
        if white and moved < 0.05 and descent < 0.005:
            return Mode(position, value, basis, settled=True)
    return Mode(position, value, basis, settled=False)


def _probe(objective: Objective, position: Vector, basis: Matrix) -> tuple[Matrix, float]:
    """The Hessian in the given basis, and the most that the potential fell at any step taken.

    It comes from central differences of the gradient, which is already compiled.
    """
    value, _ = objective(position)

    def along(axis: Vector) -> tuple[Vector, float]:
        stop_if_cancelled()
        for step in _DIFFERENCE_STEPS:
            (high, ahead), (low, behind) = (objective(position + s * axis) for s in (step, -step))
            if abs(high + low - 2 * value) < 1:  # the step is inside the peak
                break
        return (ahead - behind) / (2 * step), value - min(high, low)

    rows, falls = zip(*in_parallel(along, list(basis.T)), strict=True)
    matrix = np.array(rows) @ basis
    return (matrix + matrix.T) / 2, max(falls)
