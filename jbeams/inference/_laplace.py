"""One mode: the descent to it, and the Laplace approximation there."""

from dataclasses import dataclass

import numpy as np

from jbeams.inference._lbfgs import Matrix, Objective, Point, Vector, minimise
from jbeams.inference._workers import in_parallel, stop_if_cancelled

MANY_COORDINATES = 20
"""Past so many, a Hessian is costly, and all of NUTS's trajectories are alike."""

_MAX_REFINEMENTS = 6
_FORWARD_STEP = 1e-6
_POWER_STEPS, _MOST_MISFIT = 12, 0.5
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


def descend(objective: Objective, start: Vector, basis: Matrix, tolerance: float) -> Point:
    def in_basis(coordinates: Vector) -> tuple[float, Vector]:
        value, gradient = objective(start + basis @ coordinates)
        return value, gradient @ basis

    end = minimise(in_basis, np.zeros(basis.shape[1]), tolerance)
    return end._replace(position=start + basis @ end.position)


def refine(objective: Objective, position: Vector, basis: Matrix) -> Mode:
    """Whiten by the Hessian and descend again, until neither changes anything."""
    for _ in range(_MAX_REFINEMENTS):
        matrix, descent = _probe(objective, position, basis)
        basis, scales, curvatures = _whitened(matrix, basis)
        start = position
        if curvatures[0] < 0:  # a saddle has no slope to leave it by
            position = min(
                (start + step * basis[:, 0] for step in (0, -0.1, 0.1)),
                key=lambda p: objective(p)[0],
            )
        position, value, _ = descend(objective, position, basis, tolerance=1e-8)
        moved = np.linalg.norm(np.linalg.solve(basis, position - start))
        white = np.all(np.abs(np.log2([*scales**2, *np.maximum(curvatures, 0.1)])) < 1)
        if white and moved < 0.05 and descent < 0.005:
            return Mode(position, value, basis, settled=True)
    return Mode(position, value, basis, settled=False)


def _whitened(hessian: Matrix, basis: Matrix) -> tuple[Matrix, Vector, Vector]:
    """The basis of unit curvature; and the diagonal's scales and the eigenvalues that it undoes."""
    # Scaling the diagonal first keeps the small eigenvalues' digits.
    scales = np.sqrt(np.maximum(np.abs(np.diag(hessian)), _WIDEST**-2))
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scales, scales))
    widths = np.maximum(np.abs(curvatures), _WIDEST**-2) ** -0.5
    return (basis / scales) @ axes * widths, scales, curvatures


def refine_roughly(objective: Objective, position: Vector, basis: Matrix) -> Mode:
    """For a quarter of the cost: one Hessian from forward differences, if a check bears it out."""
    if position.size <= MANY_COORDINATES:
        return refine(objective, position, basis)
    white = _whitened(forward_hessian(objective, position, basis), basis)[0]
    end = descend(objective, position, white, tolerance=1e-8)
    # Power iteration finds the direction in which the curvature is furthest from 1.
    misfit, step = np.random.default_rng(0).standard_normal(position.size), _DIFFERENCE_STEPS[0]
    for _ in range(_POWER_STEPS):
        direction = misfit / np.linalg.norm(misfit)
        (high, ahead), (low, behind) = (
            objective(end.position + s * (white @ direction)) for s in (step, -step)
        )
        misfit = (ahead - behind) @ white / (2 * step) - direction
        if min(high, low) < end.value or not 0 < np.linalg.norm(misfit) < _MOST_MISFIT:
            return refine(objective, position, basis)
    return Mode(end.position, end.value, white, settled=True)


def forward_hessian(objective: Objective, position: Vector, basis: Matrix) -> Matrix:
    """In the given basis, from one gradient for each of its columns."""
    _, gradient = objective(position)

    def along(axis: Vector) -> Vector:
        stop_if_cancelled()
        return (objective(position + _FORWARD_STEP * axis)[1] - gradient) / _FORWARD_STEP

    hessian = np.array(in_parallel(along, list(basis.T))) @ basis
    return (hessian + hessian.T) / 2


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
