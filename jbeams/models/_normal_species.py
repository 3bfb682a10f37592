"""Mixtures in which every species is normal in each measured column, independently."""

import abc
import functools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jbeams.densities._univariate import log_normal_by_variance
from jbeams.models._capabilities import Axes, Conditional, HasConditionals, HasResiduals
from jbeams.models._contract import Data, Model, Parameters
from jbeams.models._mixture import MixtureModel

Normal = tuple[Array, Array]


class NormalSpecies(MixtureModel, HasResiduals, HasConditionals):
    """Subclasses define `normals`, from which the densities, simulator and residuals follow.

    Its `measured_columns` must be shiftable. A single species whose variance is the square of
    its one column's errors takes a covariance as one dense matrix, which is fastest.
    """

    @abc.abstractmethod
    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        """In pure JAX: the mean and variance of each species in one measured column."""

    def log_densities(self, parameters: Parameters, data: Data) -> Array:
        by_role = [
            [
                log_normal_by_variance(data[role] - mean, variance)
                for mean, variance in self.normals(parameters, data, role)
            ]
            for role in self.measured_columns
        ]
        return jnp.stack(
            [functools.reduce(jnp.add, parts) for parts in zip(*by_role, strict=True)], axis=-1
        )

    def conditionals(self, parameters: Parameters, data: Data) -> Sequence[Conditional]:
        (role,) = self.measured_columns
        normals = list(self.normals(parameters, data, role))
        if self._catches_all(parameters):
            normals.append((parameters["mu_catch_all"], parameters["sigma_catch_all"] ** 2))
        return [Conditional(jnp.zeros(()), mean, variance) for mean, variance in normals]

    def from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        roles = self.measured_columns
        by_role = [
            [
                mean + jnp.sqrt(variance) * normals[role]
                for mean, variance in self.normals(parameters, data, role)
            ]
            for role in roles
        ]
        return [dict(zip(roles, values, strict=True)) for values in zip(*by_role, strict=True)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        role = self.measured_columns[0]
        mean, variance = self.normals(parameters, data, role)[0]
        return {"fitted": mean, "residual": data[role] - mean, "error": jnp.sqrt(variance)}

    def residual_axes(self) -> Axes:
        return Axes(y_label=self.measured_columns[0])


def is_plainly_normal(model: Model) -> bool:
    """Whether its `normals` say all: no subclass has redefined what follows from them."""
    derived = ("log_terms", "log_densities", "species_log_densities", "from_normals", "simulate")
    return isinstance(model, NormalSpecies) and all(
        getattr(type(model), name) is getattr(NormalSpecies, name) for name in derived
    )
