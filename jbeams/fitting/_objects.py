"""What the draws say of each object: its membership, true values, and how the others predict it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from jbeams._arrays import Arrays, Floats, Matrix
from jbeams.analysis._analysis import LOO_OBJECTS, Analysis
from jbeams.analysis._posterior import Posterior
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.inference._density import of_chunk
from jbeams.inference._programs import compiled
from jbeams.inference._tracing import map_first
from jbeams.inference._weights import leave_one_out
from jbeams.inference._workers import in_parallel
from jbeams.likelihood._capabilities import HasLatents
from jbeams.mixture import log_likelihoods, membership

_LATENT_DRAWS = 400

_LOO_DRAWS = 4000
_MOST_STORED = 10**7  # log-likelihoods, of 4 bytes each
_COSTLY_DRAWS = 100  # among so many objects, membership hardly changes from draw to draw
_TASKS, _DRAWS_AT_ONCE = 8, 25


def _per_object(position: Array, posterior: Posterior) -> tuple[Array, Array]:
    (parameters, _), likelihood = posterior.transform.constrain(position), posterior.likelihood
    # Without the barrier, XLA computes the terms again for each use below.
    terms = jax.lax.optimization_barrier(likelihood.log_terms(parameters))
    if likelihood.dense is None:
        return membership(terms), log_likelihoods(terms)
    data = likelihood.shifted_data(parameters)
    return membership(terms), likelihood.dense.held_out(posterior.model, parameters, data)


@compiled
def _of_some_draws(positions: Array, count: Array, posterior: Posterior) -> tuple[Array, Array]:
    return map_first(lambda position: _per_object(position, posterior), positions, count)


def per_object(analysis: Analysis, posterior: Posterior) -> Callable[[Matrix], tuple[Matrix, ...]]:
    """Returns a function from a few positions to each row's membership and log-likelihood there."""
    at, size = _of_some_draws.bound(posterior), _draws_at_once(analysis)
    return lambda positions: of_chunk(lambda rows: at(rows, len(positions)), positions, size)


def _draws_at_once(analysis: Analysis) -> int:
    """For a small catalogue, a call costs more than its work."""
    return _DRAWS_AT_ONCE if analysis.n_objects <= LOO_OBJECTS else 1


def compile_objects(analysis: Analysis) -> None:
    per_object(analysis, analysis.padded)(np.zeros((1, analysis.posterior.transform.size)))


class Objects(NamedTuple):
    """`log_likelihood` goes by chain, draw and object."""

    membership: pd.DataFrame
    loo: pd.DataFrame | None = None
    log_likelihood: NDArray[np.float32] | None = None


def assess_objects(analysis: Analysis, positions: Floats, loo: bool = False) -> Objects:
    """Returns mean membership and, if asked for, PSIS-LOO (Vehtari, Gelman & Gabry 2017)."""
    rows = positions.reshape(-1, positions.shape[-1])
    names = pd.Index(analysis.catalogue["name"], name="name")
    if analysis.n_objects >= MANY_OBJECTS and not loo:
        rows = rows[:: -(-len(rows) // _COSTLY_DRAWS)]
    whole = loo and len(names) <= LOO_OBJECTS and len(rows) * len(names) <= _MOST_STORED
    stride = -(-len(rows) // _LOO_DRAWS)
    shares, pointwise = _sweep(analysis, rows, slice(LOO_OBJECTS * loo), 1 if whole else stride)
    species = np.array(analysis.species)
    table = {
        f"p_{name}": shares[:, species == name].sum(axis=1).clip(max=1) for name in analysis.species
    }
    if not loo:
        return Objects(pd.DataFrame(table, names))
    parts = [leave_one_out(pointwise[::stride] if whole else pointwise)]
    for start in range(LOO_OBJECTS, len(names), LOO_OBJECTS):
        more = _sweep(analysis, rows, slice(start, start + LOO_OBJECTS), stride)[1]
        parts.append(leave_one_out(more))
    return Objects(
        pd.DataFrame(table, names),
        pd.DataFrame(np.vstack(parts), names, ["elpd", "pareto_k"]),
        pointwise.reshape(*positions.shape[:-1], -1).astype(np.float32) if whole else None,
    )


def _sweep(analysis: Analysis, rows: Matrix, kept: slice, stride: int) -> tuple[Matrix, Matrix]:
    """Membership is summed as it comes: draws × objects would not fit for a large survey."""
    at = per_object(analysis, analysis.padded)
    nothing, size = np.zeros((analysis.n_objects, len(analysis.species))), _draws_at_once(analysis)

    def run(indices: NDArray[np.int_]) -> tuple[Matrix, list[Matrix]]:
        total, pointwise = nothing.copy(), []
        for start in range(0, indices.size, size):
            some = indices[start : start + size]
            shares, own = (each[:, : len(total)] for each in at(rows[some]))
            total += shares.sum(axis=0)
            pointwise += list(own[some % stride == 0, kept])
        return total, pointwise

    totals, pointwise = zip(
        *in_parallel(run, np.array_split(np.arange(len(rows)), _TASKS)), strict=True
    )
    return sum(totals, nothing) / len(rows), np.array([row for part in pointwise for row in part])


@compiled
def _latents(key: Array, position: Array, posterior: Posterior) -> dict[str, Array]:
    (parameters, _), model = posterior.transform.constrain(position), posterior.model
    assert isinstance(model, HasLatents)
    at = posterior.likelihood.at_drawn_nodes(
        jax.random.fold_in(key, 2), parameters, given_data=True
    )
    kinds, whole = at.completed(jax.random.fold_in(key, 1), parameters)
    data = whole.shifted_data(parameters).with_objects({"drawn_species": kinds})
    return dict(model.draw_latents(key, parameters, data))


def draw_latents(analysis: Analysis, positions: Floats, rng: np.random.Generator) -> Arrays:
    """Draws each object's true values, once for each of some evenly spaced draws of the fit."""
    rows, at = positions.reshape(-1, positions.shape[-1]), _latents.bound(analysis.posterior)
    rows = rows[:: -(-len(rows) // _LATENT_DRAWS)]
    keys = jax.random.split(jax.random.key(rng.integers(2**32)), len(rows))
    draws = [at(key, row) for key, row in zip(keys, rows, strict=True)]
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
