"""Exchangeable species: one labelling stands for all that are equivalent.

Each draw takes the labelling nearest to the mode. Unlike an ordering by mean, that also works for
species that differ in width alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams.inference._evaluation import batches, quantities
from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._posterior import Posterior
from jbeams.inference._problem import Problem


def _image(posterior: Posterior, position: Array, order: Array) -> Array:
    space = posterior.space
    values, _ = space.constrain(position)
    before = space.locate(values)
    after = space.locate(posterior.model._relabelled(values, order, posterior.data))
    untouched = (after == before) | jnp.isnan(before)
    return jnp.where(untouched, position, after)


_images = jax.jit(jax.vmap(_image, (None, 0, None)))


def images(problem: Problem, positions: Matrix) -> NDArray[np.float64]:
    """Labelling × position × coordinate. The first labelling is the given one."""
    others = [
        np.concatenate(
            [np.asarray(_images(problem.posterior, b, order))[:n] for b, n in batches(positions)]
        )
        for order in problem.symmetries[1:]
    ]
    # A value that has rounded onto its bound has no position.
    return np.array([positions, *(np.where(np.isfinite(x), x, positions) for x in others)])


def in_preferred_order(problem: Problem, position: Vector) -> Vector:
    if len(problem.symmetries) == 1:
        return position
    candidates = images(problem, position[None])[:, 0]
    values = quantities(problem, candidates)

    def disorder(index: int) -> tuple[float, ...]:
        return problem.posterior.model._disorder({name: v[index] for name, v in values.items()})

    return candidates[min(range(len(candidates)), key=disorder)]


def folded(
    problem: Problem, positions: NDArray[np.float64], centre: Vector, basis: Matrix
) -> NDArray[np.float64]:
    """Each position in its labelling nearest to `centre`, in the units of `basis`."""
    if len(problem.symmetries) == 1:
        return positions
    inverse, parts = np.linalg.inv(basis), []
    for batch, count in batches(positions):
        candidates = images(problem, batch[:count])
        distances = np.linalg.norm((candidates - centre) @ inverse.T, axis=-1)
        parts.append(candidates[distances.argmin(axis=0), np.arange(count)])
    return np.concatenate(parts).reshape(positions.shape)
