"""Which species are exchangeable in a whole posterior, and its images under their exchange."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams._arrays import Matrix, Positions
from jbeams._errors import InputError
from jbeams.analysis._posterior import Posterior
from jbeams.inference._density import mapped
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._tracing import namespace
from jbeams.likelihood._capabilities import Exchangeable
from jbeams.likelihood._contract import Data

_MOST_ORDERS = math.factorial(6)  # every one is tried at every draw


def symmetries(posterior: Posterior, data: Data, trials: Matrix) -> NDArray[np.int_]:
    """Returns the orders of the species that leave the posterior as it is, the plain one first.

    The model says which species its table does not tell apart. Each exchange of two is then tried
    at the `trials`, so any prior, fixed value or term that tells them apart is found.
    """
    model = posterior.model
    if not isinstance(model, Exchangeable):
        return np.zeros((1, 0), int)
    plain, classes = np.arange(len(model.species_names() or ())), list[list[int]]()

    def alike(first: int, second: int) -> bool:
        order = plain.copy()
        order[[first, second]] = second, first
        (prior, total), (moved_prior, moved_total) = _both_ways(trials, order, posterior)
        same_total = np.allclose(total, moved_total, rtol=1e-8, atol=1e-8, equal_nan=True)
        return same_total and np.allclose(prior, moved_prior, rtol=1e-9, atol=1e-6)

    for species in model.exchangeable_species(data):
        if (own := next((each for each in classes if alike(each[0], species)), None)) is None:
            classes.append([species])
        else:
            own.append(species)
    if math.prod(math.factorial(len(each)) for each in classes) > _MOST_ORDERS:
        raise InputError(
            f"Nothing tells {sum(len(c) for c in classes if c[1:])} species apart; 6 is the limit. "
            "Fit fewer, or give some a column prob_SPECIES or a prior of their own."
        )
    choices = list(itertools.product(*map(itertools.permutations, classes)))
    orders = np.tile(plain, (len(choices), 1))
    orders[:, list(itertools.chain(*classes))] = [list(itertools.chain(*c)) for c in choices]
    return orders


def images(posterior: Posterior, orders: Sequence[Sequence[int]], positions: Matrix) -> Positions:
    """Returns labelling × position × coordinate. The first labelling is the given one."""
    if len(orders) == 1:
        return positions[None]
    xp, others = namespace(positions), mapped(_images, (np.array(orders[1:]), posterior))(positions)
    # A value that has rounded onto its bound has no position.
    others = xp.swapaxes(xp.where(xp.isfinite(others), others, positions[:, None]), 0, 1)
    return xp.concatenate([positions[None], others])


def _images(position: Array, exchanges: tuple[Array, Posterior]) -> Array:
    orders, posterior = exchanges
    return jax.vmap(lambda order: _image(position, order, posterior))(orders)


def _image(position: Array, order: Array, posterior: Posterior) -> Array:
    transform, model = posterior.transform, posterior.model
    assert isinstance(model, Exchangeable)
    values, _ = transform.constrain(position)
    before = transform.locate(values)
    after = transform.locate(model.relabelled(values, order, posterior.data))
    return jnp.where((after == before) | jnp.isnan(before), position, after)


@compiled_quickly
def _both_ways(trials: Array, order: Array, posterior: Posterior) -> Array:
    """Returns the log-density before and after an exchange. The catalogue's term is kept apart,
    since a large one would hide a weak prior."""

    def parts(position: Array) -> Array:
        parameters, log_prior = posterior.transform.constrain(position)
        rest = log_prior + posterior.log_others(parameters)
        return jnp.stack([rest, posterior.likelihood.total(parameters)])

    def at(position: Array) -> Array:
        slopes, image = jax.jacfwd(lambda x: (_image(x, order, posterior),) * 2, has_aux=True)(
            position
        )
        found = jax.lax.map(parts, jnp.stack([position, image]))
        return found.at[1, 0].add(jnp.linalg.slogdet(slopes)[1])

    return jnp.moveaxis(jax.lax.map(at, trials), 0, -1)
