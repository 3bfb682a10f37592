"""The likelihood of a limit: the mass of each species in its range, in place of the density.

The range is held as distances from the value in the table, so systematics move it with that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.densities._tails import log_interval_mass
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.inference._tracing import namespace
from jbeams.likelihood import _species as species
from jbeams.likelihood._capabilities import Conditional, HasConditionals
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.selection._cuts import detected_unit_normal
from jbeams.tables._cells import LOWER, UPPER
from jbeams.tables._columns import response_of

BELOW, ABOVE = "limit_reach_below", "limit_reach_above"
"""How far the unseen value may lie from the table's. Both are zero for a detection."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 60  # in χ², at which a normal is dropped


def has_limits(data: Data) -> bool:
    return BELOW in data


def is_limit(data: Data) -> Any:
    return (data[BELOW] != 0) | (data[ABOVE] != 0)


def without_limits(data: Data) -> Data:
    objects = {key: values for key, values in data.objects.items() if key not in {BELOW, ABOVE}}
    return Data(objects, data.shared, data.labels)


def role_of(model: Model) -> str:
    response = response_of(model.columns())
    assert response is not None
    return response.role


def log_densities(model: Model, parameters: Parameters, data: Data) -> list[Array]:
    """Returns each species' log-density. For a limit they are masses. Weights are in them only if
    the model does not keep them."""
    densities = species.log_densities(model, parameters, data)
    if not has_limits(data):
        return densities
    masses = (
        rest + log_interval_mass(*_ends(model, data, mean), 0.0, jnp.sqrt(variance))
        for rest, mean, variance in conditionals(model, parameters, data)
    )
    return [jnp.where(is_limit(data), *pair) for pair in zip(masses, densities, strict=True)]


def log_terms(model: Model, parameters: Parameters, data: Data) -> Array:
    if not has_limits(data):
        return model.log_terms(parameters, data)
    weights = species.log_weights(model, parameters, data)
    return species.as_terms(weights, log_densities(model, parameters, data))


def filled_in(key: Array, kinds: Array, model: Model, parameters: Parameters, data: Data) -> Array:
    """Returns a draw of the response within each limit's range, given that object's species."""
    _, mean, variance = (
        jnp.choose(kinds, [jnp.broadcast_to(v, kinds.shape) for v in part], mode="clip")
        for part in zip(*conditionals(model, parameters, data), strict=True)
    )
    sd = jnp.sqrt(variance)
    return mean + sd * detected_unit_normal(key, *(end / sd for end in _ends(model, data, mean)))


def drawn_from(key: Array, kinds: Array, nodes: Sequence["Nodes"]) -> Array:
    """Draws the response within each limit's range, from the nodes of the object's species."""
    values, weights, logs = (
        jnp.choose(kinds[None], p, mode="clip") for p in zip(*nodes, strict=True)
    )
    chosen = jax.random.categorical(key, logs + jnp.log(weights), axis=0)
    return jnp.take_along_axis(values, chosen[None], 0)[0]


def conditionals(model: Model, parameters: Parameters, data: Data) -> Sequence[Conditional]:
    if isinstance(model, HasConditionals) and all(
        species.follows(model, method, "conditionals")
        for method in ("log_densities", "species_log_densities")
        if hasattr(model, method)
    ):
        return model.conditionals(parameters, data)
    role = role_of(model)

    def at(values: Array) -> list[Array]:
        return species.log_densities(model, parameters, data.with_objects({role: values}))

    (log_values, slopes), (_, bends) = _with_slopes(functools.partial(_with_slopes, at), data[role])
    found = []
    for log_value, slope, bend in zip(log_values, slopes, bends, strict=True):
        variance = -1 / jnp.where(jnp.isneginf(log_value), -1, bend)
        offset = variance * jnp.where(jnp.isneginf(log_value), 0, slope)
        rest = log_value - log_normal_by_variance(offset, variance)
        found.append(Conditional(rest, data[role] + offset, variance))
    return found


def _with_slopes(function: Callable[[Array], Any], values: Array) -> Any:
    return jax.jvp(function, (jnp.asarray(values),), (jnp.ones_like(values),))


def _ends(model: Model, data: Data, mean: Array) -> tuple[Array, Array]:
    """Returns the ends of each range, measured from the mean. A detection gets the whole line,
    which keeps its gradient finite."""
    offset = data[role_of(model)] - mean
    below, above = (jnp.where(is_limit(data), data[key], jnp.inf) for key in (BELOW, ABOVE))
    return offset - below, offset + above


def censored(data: Data, role: str, drawn: Array, ends: Any) -> dict[str, Array]:
    """Returns simulated columns, with limits in place of the values beyond a threshold.

    Each limit of `data` is its row's threshold. Other rows have the least and greatest of `ends`.
    """
    below, above = data[BELOW] > 0, data[ABOVE] > 0
    low, high = jnp.where(below, data[role], ends[0]), jnp.where(above, data[role], ends[1])
    blank = below & above
    upper, lower = ~blank & (drawn < low), ~blank & (drawn > high)
    values = jnp.where(blank, np.nan, jnp.clip(drawn, low, high))
    return {role: values, UPPER: 1 * upper, LOWER: 1 * lower}


class Nodes(NamedTuple):
    """A limit's range under one species. All arrays go by node and object."""

    values: Array
    weights: Array
    log_densities: Array


def nodes_in_range(
    model: Model, parameters: Parameters, data: Data, edges: Sequence[Array], width: Any
) -> list[Nodes]:
    """Returns a rule for integrating each species, times a smooth factor, over each range.

    That factor may have two `edges` of some `width`, each of which gets a panel of its own.
    """
    found = []
    for rest, mean, variance in conditionals(model, parameters, data):
        low, high = _ends(model, data, mean)
        inside = jnp.clip(0, *(edge - mean for edge in edges)) if edges else 0
        reach = jnp.sqrt(jnp.clip(inside, low, high) ** 2 + _DEPTH * variance)
        low, high = jnp.maximum(low, -reach), jnp.minimum(high, reach)
        breaks = [edge - mean + side * 5 * width for edge in edges for side in (-1, 1)]
        breaks = breaks or [low + (high - low) * step / 5 for step in range(1, 5)]
        ends = jnp.sort(jnp.stack([low, high, *(jnp.clip(b, low, high) for b in breaks)]), axis=0)
        half = jnp.diff(ends, axis=0)[:, None] / 2
        offsets, weights = (
            each.reshape(-1, data.n_objects)
            for each in (
                ends[:-1, None] + half * (1 + _NODES[None, :, None]),
                half * _WEIGHTS[None, :, None],
            )
        )
        logs = jnp.atleast_1d(rest)[None] + log_normal_by_variance(
            offsets, jnp.atleast_1d(variance)[None]
        )
        found.append(Nodes(jnp.atleast_1d(mean)[None] + offsets, weights, logs))
    return found


def reaches(upper: Any, lower: Any, blank: Any) -> dict[str, Any]:
    """Returns how far below and above the table's value the unseen one may lie."""
    where = namespace(upper, lower, blank).where
    return {BELOW: where(upper | blank, np.inf, 0), ABOVE: where(lower | blank, np.inf, 0)}
