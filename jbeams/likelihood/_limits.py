"""The likelihood of a limit: the mass of each species in its range, in place of the density.

The range is held as distances from the value in the table, so systematics move it with that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams._errors import InputError
from jbeams.densities._tails import log_interval_mass
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.inference._tracing import namespace
from jbeams.likelihood import _species as species
from jbeams.likelihood._capabilities import Conditional, HasConditionals, Weighted
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.selection._cuts import detected_unit_normal

BELOW, ABOVE = "limit_reach_below", "limit_reach_above"
"""How far the unseen value may lie from the table's. Both are zero for a detection."""

UPPER, LOWER = "upper_limit", "lower_limit"


def has_limits(data: Data) -> bool:
    return BELOW in data


def is_limit(data: Data) -> Any:
    return (data[BELOW] != 0) | (data[ABOVE] != 0)


def without_limits(data: Data) -> Data:
    objects = {key: values for key, values in data.objects.items() if key not in {BELOW, ABOVE}}
    return Data(objects, data.shared, data.labels)


def role_of(model: Model) -> str:
    response = species.response_of(model.columns())
    assert response is not None
    return response.role


def log_densities(model: Model, parameters: Parameters, data: Data) -> list[Array]:
    """For a limit they are masses. Weights are in them only if the model does not keep them."""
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
    parts = zip(weights, log_densities(model, parameters, data), strict=True)
    return jnp.stack([weight + density for weight, density in parts], axis=-1)


def filled_in(key: Array, kinds: Array, model: Model, parameters: Parameters, data: Data) -> Array:
    """The response, with a draw within its range for each limit, given that object's species."""
    _, mean, variance = (
        jnp.choose(kinds, [jnp.broadcast_to(v, kinds.shape) for v in part], mode="clip")
        for part in zip(*conditionals(model, parameters, data), strict=True)
    )
    sd = jnp.sqrt(variance)
    drawn = mean + sd * detected_unit_normal(key, *(end / sd for end in _ends(model, data, mean)))
    return jnp.where(is_limit(data), drawn, data[role_of(model)])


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

    (heights, slopes), (_, bends) = _with_slopes(functools.partial(_with_slopes, at), data[role])
    found = []
    for height, slope, bend in zip(heights, slopes, bends, strict=True):
        variance = -1 / jnp.where(jnp.isneginf(height), -1, bend)
        offset = variance * jnp.where(jnp.isneginf(height), 0, slope)
        rest = height - log_normal_by_variance(offset, variance)
        found.append(Conditional(rest, data[role] + offset, variance))
    return found


def require_normal(model: Model, parameters: Parameters, data: Data) -> None:
    """The normal that is found at one value must give the density at others."""
    name = species.name_of(model)
    if not model.is_density or not _keeps_its_terms(model):
        raise InputError(f"The model {name} has terms of its own that take no limits.")
    expected, found = _both_ways(model, parameters, data)
    if not np.allclose(expected, found, rtol=1e-5, atol=1e-5):
        raise InputError(
            f"Limits need species that are normal in {role_of(model)}, and those of {name} are not."
        )


def _keeps_its_terms(model: Model) -> bool:
    weighted = isinstance(model, Weighted)
    return not weighted or species.follows(model, "log_terms", "species_log_densities")


@functools.partial(jax.jit, static_argnums=0)
def _both_ways(model: Model, parameters: Parameters, data: Data) -> tuple[Array, Array]:
    role, normals = role_of(model), conditionals(model, parameters, data)
    moved = data[role] + jnp.sqrt(normals[0].variance)
    expected = [rest + log_normal_by_variance(moved - mean, v) for rest, mean, v in normals]
    found = species.log_densities(model, parameters, data.with_objects({role: moved}))
    return jnp.stack(expected), jnp.stack(found)


def _with_slopes(function: Callable[[Array], Any], values: Array) -> Any:
    return jax.jvp(function, (jnp.asarray(values),), (jnp.ones_like(values),))


def _ends(model: Model, data: Data, mean: Array) -> tuple[Array, Array]:
    """From the mean. A detection gets the whole line, which keeps its gradient finite."""
    offset = data[role_of(model)] - mean
    below, above = (jnp.where(is_limit(data), data[key], jnp.inf) for key in (BELOW, ABOVE))
    return offset - below, offset + above


def censored(data: Data, role: str, drawn: Array) -> dict[str, Array]:
    """Returns simulated columns. Each limit of `data` is a threshold, which a value may pass."""
    below, above, threshold = data[BELOW] > 0, data[ABOVE] > 0, data[role]
    upper, lower = below & ~above & (drawn < threshold), above & ~below & (drawn > threshold)
    values = jnp.where(below & above, np.nan, jnp.where(upper | lower, threshold, drawn))
    return {role: values, UPPER: 1 * upper, LOWER: 1 * lower}


def reaches(upper: Any, lower: Any, blank: Any) -> dict[str, Any]:
    """Returns how far below and above the table's value the unseen one may lie."""
    where = namespace(upper, lower, blank).where
    return {BELOW: where(upper | blank, np.inf, 0), ABOVE: where(lower | blank, np.inf, 0)}
