"""Parameters and membership at many positions, in batches of one size, so as to compile once."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from jbeams.inference._modes import Matrix
from jbeams.inference._posterior import Posterior
from jbeams.inference._problem import Problem
from jbeams.inference._workers import in_parallel, stop_if_cancelled
from jbeams.mixture import membership

Values = dict[str, NDArray[np.float64]]

_BATCH = 250

_quantities = jax.jit(jax.vmap(Posterior.quantities, (None, 0)))


@jax.jit
def _summed_membership(posterior: Posterior, positions: Array, count: Array) -> Array:
    @jax.jit
    def at(position: Array) -> Array:
        return membership(posterior.log_terms(posterior.space.constrain(position)[0]))

    nothing = jnp.zeros_like(jax.eval_shape(at, positions[0]))
    return jax.lax.fori_loop(0, count, lambda index, total: total + at(positions[index]), nothing)


def quantities(problem: Problem, positions: NDArray[np.float64]) -> Values:
    """Parameters and derived quantities, with the leading axes of `positions`."""
    batches = [
        jax.tree.map(
            lambda values, count=count: np.asarray(values)[:count],
            _quantities(problem.posterior, batch),
        )
        for batch, count in _batches(positions)
    ]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return {name: v.reshape(*positions.shape[:-1], *v.shape[1:]) for name, v in joined.items()}


def reported(
    problem: Problem, values: Mapping[str, NDArray[np.float64]], leading: int = 1
) -> Matrix:
    """The quantities of the summary along a last axis, after `leading` axes of draws."""
    flat = {name: v.reshape(*v.shape[:leading], -1) for name, v in values.items()}
    return np.stack([flat[name][..., index] for name, index in problem.reported.values()], axis=-1)


def mean_membership(problem: Problem, positions: NDArray[np.float64]) -> pd.DataFrame:
    """Accumulated draw by draw: a table of draws × objects would not fit for a large survey."""

    def summed(batch: tuple[Matrix, int]) -> Matrix:
        stop_if_cancelled()
        return np.asarray(_summed_membership(problem.posterior, *batch))

    first, *others = _batches(positions)  # the first compiles, once
    shares = sum(in_parallel(summed, others), summed(first)) / positions[..., 0].size
    species = np.array(problem.species)
    return pd.DataFrame(
        {
            f"p_{name}": shares[:, species == name].sum(axis=1).clip(max=1)
            for name in problem.species
        },
        index=pd.Index(problem.catalogue["name"], name="name"),
    )


def _batches(positions: NDArray[np.float64]) -> Iterator[tuple[Matrix, int]]:
    rows = positions.reshape(-1, positions.shape[-1])
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        yield np.pad(batch, ((0, _BATCH - len(batch)), (0, 0)), mode="edge"), len(batch)
