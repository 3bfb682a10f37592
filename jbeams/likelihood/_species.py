"""Any model's species, whether or not it keeps their weights apart."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.likelihood._capabilities import HasQuadrature, Weighted
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._systematics import Offsets, shifted
from jbeams.mixture._sums import log_weighted_sum


def name_of(model: Model) -> str:
    return model.name or type(model).__name__


def measured_roles(model: Model) -> tuple[str, ...]:
    return tuple(column.role for column in model.columns() if column.shiftable)


def normal_names(model: Model) -> tuple[str, ...]:
    return (*measured_roles(model), *model.latent_normals)


def follows(model: Model, method: str, source: str) -> bool:
    """Says whether `method` follows from `source`, as it does unless a subclass redefines it."""
    first, second = (
        next(kind for kind in type(model).__mro__ if name in vars(kind))
        for name in (method, source)
    )
    return issubclass(second, first)


def species_of(model: Model, data: Data) -> Sequence[str] | None:
    return model.all_species(data) if isinstance(model, Weighted) else model.species_names()


def quadrature_size(model: Model, data: Data) -> int:
    return model.quadrature_size(data) if isinstance(model, HasQuadrature) else 0


def log_weights(model: Model, parameters: Parameters, data: Data) -> list[Array]:
    """Returns each species' log-weight, or zeros for a model that leaves them in its densities."""
    if isinstance(model, Weighted):
        return model.species_log_weights(parameters, data)
    return [jnp.zeros(())] * jax.eval_shape(model.log_terms, parameters, data).shape[-1]


def components_of(model: Model, parameters: Parameters) -> Sequence[Array]:
    return model.component_log_shares(parameters) if isinstance(model, Weighted) else ()


def log_densities(model: Model, parameters: Parameters, data: Data) -> list[Array]:
    if isinstance(model, Weighted):
        return model.species_log_densities(parameters, data)
    return list(jnp.unstack(model.log_terms(parameters, data), axis=-1))


def integrated_log_densities(
    model: Model, parameters: Parameters, data: Data, offsets: Offsets
) -> list[Array]:
    """Returns `log_densities` of the shifted data, summed over the nodes of any quadrature."""
    if not (isinstance(model, HasQuadrature) and model.quadrature_size(data)):
        return log_densities(model, parameters, shifted(data, offsets))
    weights, nodes = model.quadrature(parameters, data)
    by_node = jax.vmap(
        lambda node: log_densities(model, parameters, shifted(data.with_objects(node), offsets))
    )(nodes)
    return [log_weighted_sum(densities, weights) for densities in by_node]


def from_normals(
    model: Model, parameters: Parameters, normals: Mapping[str, Array], data: Data
) -> Sequence[Mapping[str, Array]]:
    if isinstance(model, Weighted):
        return model.species_from_normals(parameters, normals, data)
    return model.from_normals(parameters, normals, data)


def as_terms(log_weights: Iterable[Array], log_densities: Iterable[Array]) -> Array:
    """Returns their sums as a table of objects × species."""
    return jnp.stack([w + d for w, d in zip(log_weights, log_densities, strict=True)], axis=-1)


def draw_species(key: Array, weights: Sequence[Array], count: int) -> Array:
    """Returns an index for each object, from the logarithms of the weights."""
    return jax.random.categorical(key, jnp.stack([jnp.broadcast_to(w, count) for w in weights], -1))


def draw_as(
    key: Array, species: Array, model: Model, parameters: Parameters, data: Data
) -> dict[str, Array]:
    """Returns measured columns for objects of the given species, and those as `true_species`."""
    names = normal_names(model)
    normals = dict(zip(names, jax.random.normal(key, (len(names), *species.shape)), strict=True))
    drawn = from_normals(model, parameters, normals, data)
    return {
        role: jnp.choose(species, [each[role] for each in drawn], mode="clip") for role in drawn[0]
    } | {"true_species": species}
