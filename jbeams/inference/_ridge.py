"""Coordinates in which a curved ridge of the posterior is straight.

Where parameters trade against each other, more data make the posterior thinner but no shorter.
If it also bends, no linear whitening fits it, and NUTS needs ever smaller steps. So the ridge is
traced, with a Laplace approximation across it at each point, and NUTS runs along and across that.
The map is one to one and its Jacobian is exact: a poor trace costs time, and no accuracy.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy.special import softmax

from jbeams._arrays import Matrix, Vector
from jbeams.inference._density import Density, compiled_potential, mapped, potential_and_gradient
from jbeams.inference._laplace import MANY_COORDINATES, Mode, Objective, descend, forward_hessian
from jbeams.inference._programs import compiled
from jbeams.inference._target import Estimate, Target
from jbeams.inference._tracing import is_traced
from jbeams.inference._workers import Progress, in_parallel

_MOST_COORDINATES = 300
_DEEPEST = 8.0  # the rise at which a trace ends
_FIRST_STRIDE, _LONGER, _MOST_STRIDES = 0.6, 1.15, 12
_PIECES = 24


class Ridge(NamedTuple):
    """position = origin + axes @ (t, centre(t) + root(t) @ across).

    Attributes:
        pieces: Cubics by piece and power. They give the centre, then the root: a triangular
            matrix, whose diagonal is held as logarithms.
        ends: Of the t that the pieces cover. Beyond them the ridge goes straight on.
        spread: The mean and standard deviation of t.
    """

    origin: Vector
    axes: Matrix
    pieces: np.ndarray
    ends: Vector
    spread: Vector

    def place(self, straight: Array) -> tuple[Array, Array]:
        """Returns the position, and the logarithm of the Jacobian up to a constant."""
        t, across = self.spread[0] + self.spread[1] * straight[0], straight[1:]
        inside, width = jnp.clip(t, *self.ends), (self.ends[1] - self.ends[0]) / _PIECES
        piece = jnp.minimum((inside - self.ends[0]) // width, _PIECES - 1)
        cubic, square, linear, constant = jnp.asarray(self.pieces)[piece.astype(int)]
        step = inside - self.ends[0] - piece * width
        values = ((cubic * step + square) * step + linear) * step + constant
        slope = (3 * cubic[0] * step + 2 * square[0]) * step + linear[0]
        root, log_widths = jnp.tril(values[1:], -1), jnp.diag(values[1:])
        rest = values[0] + (t - inside) * slope + root @ across + jnp.exp(log_widths) * across
        return jnp.matmul(self.axes, jnp.append(t, rest)) + self.origin, log_widths.sum()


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


_placed = compiled(_place)


@compiled
def _pulled_back(straight: Array, gradient: Array, ridge: Ridge) -> Array:
    return jax.vjp(ridge.place, straight)[1]((gradient, -jnp.ones(())))[0]


class _Slice(NamedTuple):
    t: float
    centre: Vector
    root: Matrix
    potential: float
    """Of t, with the other coordinates integrated out."""


def find_ridge(
    target: Target, modes: list[Mode], curved: float, progress: Progress
) -> Ridge | None:
    """Traces a ridge along the principal axis that leaves the posterior soonest.

    None unless the potential rises by more than `curved` at two standard deviations on both sides,
    where a normal's rises by 2.
    """
    mode, size = modes[0], modes[0].position.size
    plain = len(modes) == target.count_images(mode) == 1 and mode.settled
    if not (plain and target.surrogate is None and MANY_COORDINATES < size <= _MOST_COORDINATES):
        return None
    objective = compiled_potential(target.density)
    (directions, widths, _) = np.linalg.svd(mode.basis)
    axes = directions * widths
    potentials = in_parallel(
        lambda axis: min(objective(mode.position + s * axis)[0] for s in (-2, 2)), list(axes.T)
    )
    worst = int(np.argmax(potentials))
    if not curved < potentials[worst] - mode.potential < np.inf:
        return None
    progress.begin("Following a curved ridge")
    axes = np.roll(axes, -worst, axis=1)
    below, above = in_parallel(lambda side: _trace(objective, mode, axes, side), [-1, 1])
    if not (below and above):
        return None
    at_mode = _Slice(0, np.zeros(size - 1), np.eye(size - 1), mode.potential)
    return _through([*reversed(below), at_mode, *above], mode.position, axes)


def straightened(target: Target, ridge: Ridge) -> Target:
    """Returns the same target in the ridge's coordinates, where it is nearly a unit normal."""
    place, weigh = mapped(_place, ridge), target.weigh
    return replace(
        target,
        density=Straightened(target.density, ridge),
        sampled=Straightened(target.sampled, ridge),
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


def _trace(objective: Objective, mode: Mode, axes: Matrix, side: int) -> list[_Slice]:
    """Walks outwards from the mode, for as long as each slice has a clear maximum."""
    across, slices = axes[:, 1:], list[_Slice]()
    centre: Vector = np.zeros(len(axes) - 1)
    t, slope, root = 0.0, centre, np.eye(centre.size)
    for stride in side * _FIRST_STRIDE * _LONGER ** np.arange(_MOST_STRIDES):
        t, basis = t + stride, across @ root
        start = mode.position + t * axes[:, 0] + across @ (centre + stride * slope)
        end = descend(objective, start, basis, tolerance=1e-3)
        hessian = forward_hessian(objective, end.position, basis)
        if not (np.isfinite(end.value) and np.linalg.eigvalsh(hessian)[0] > 0):
            break
        root = root @ np.linalg.cholesky(np.linalg.inv(hessian))
        before = centre
        centre = np.linalg.solve(axes, end.position - mode.position).astype(float)[1:]
        slope = (centre - before) / stride
        slices.append(_Slice(t, centre, root, end.value - np.log(np.diag(root)).sum()))
        if slices[-1].potential > mode.potential + _DEEPEST:
            break
    return slices


def _through(slices: list[_Slice], origin: Vector, axes: Matrix) -> Ridge:
    """Fits cubics on an even grid, so that every ridge has the same shapes and one program."""
    t, centres, roots, potentials = map(np.array, zip(*slices, strict=True))
    diagonal = np.arange(roots.shape[1])
    roots[:, diagonal, diagonal] = np.log(roots[:, diagonal, diagonal])
    grid, values = np.linspace(t[0], t[-1], _PIECES + 1), np.hstack([centres[:, None], roots])
    spline = scipy.interpolate.CubicSpline
    pieces = np.swapaxes(spline(grid, spline(t, values)(grid)).c, 0, 1)
    shares = softmax(-np.interp(grid, t, potentials))
    mean = shares @ grid
    spread = np.array([mean, max(np.sqrt(shares @ (grid - mean) ** 2), _FIRST_STRIDE)])
    return jax.device_put(Ridge(origin, axes, pieces, t[[0, -1]], spread))
