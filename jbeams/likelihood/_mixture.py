"""The bases of models whose species get their weights by the rules of Kunz et al. (2007)."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import pandas as pd
import pydantic
from jaxtyping import Array, Float

from jbeams._errors import InputError
from jbeams.densities import normal_logpdf
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.likelihood._capabilities import (
    Adaptive,
    Axes,
    Conditional,
    HasConditionals,
    HasResiduals,
    Reviewing,
    Weighted,
)
from jbeams.likelihood._contract import Data, Model, Parameters, Priors, merged
from jbeams.likelihood._species import as_terms, draw_as, draw_species, normal_names
from jbeams.likelihood._weights import CATCH_ALL, Rule, Weighting
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

Normal = tuple[Array, Array]


class WeightedModel(Model, Weighted):
    """A model whose terms and simulator follow from its species' weights, densities and draws."""

    def log_terms(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        densities = self.species_log_densities(parameters, data)
        return as_terms(self.species_log_weights(parameters, data), densities)

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Draws each object's species and its columns, with `true_species` as an index."""
        species_key, noise_key = jax.random.split(key)
        kinds = draw_species(
            species_key, self.species_log_weights(parameters, data), data.n_objects
        )
        return draw_as(noise_key, kinds, self, parameters, data)


class MixtureModel(WeightedModel, Adaptive, Reviewing):
    """A model that says only what each species looks like, and leaves the weights to a setting.

    Subclasses define `species_names` and `log_densities`, and add their own `columns` and `priors`
    to those of `super()`. With `from_normals` too, the model can simulate and take a selection.

    Attributes:
        weights: Where each object's probabilities of the species come from. By default "given" or
            "chi2" if the table has columns for it, and otherwise "global".
        typical_chi2: The χ² of a good fit of each species' template, for weights from χ². By
            default from the table.
    """

    weights: Rule | None = None
    typical_chi2: tuple[pydantic.FiniteFloat, ...] | None = None

    measured: ClassVar[str] = "y"
    """The column in which a catch-all species is a wide normal."""

    @abc.abstractmethod
    def species_names(self) -> Sequence[str]:
        """Returns the names. The first is the species of `prob`, `confirmed` and `fraction`."""

    @abc.abstractmethod
    def log_densities(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        """Returns each object's normalised log-density as each species, unweighted, in pure JAX."""

    def columns(self) -> Sequence[Column]:
        return [*super().columns(), *self.weight_columns()]

    def weight_columns(self) -> Sequence[Column]:
        return self._weighting.columns()

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        _, rule, typical = self._weighting.for_catalogue(catalogue)
        model = self.model_copy(update={"weights": rule, "typical_chi2": typical})
        return super(MixtureModel, model).for_catalogue(catalogue)

    def prepare(self, catalogue: Catalogue) -> Data:
        data, own = super().prepare(catalogue), {column.role for column in self.weight_columns()}
        objects = {role: values for role, values in data.objects.items() if role not in own}
        return merged(Data(objects, data.shared, data.labels), self._weighting.prepare(catalogue))

    def priors(self, data: Data) -> Priors:
        role = self.measured_columns[0]
        if self._weighting.has_catch_all(data) and role not in data:
            raise InputError(
                f"A catch-all species needs the column '{role}'. Name another in "
                f"{type(self).__name__}.measured, or give probabilities that add up to 1."
            )
        return {**super().priors(data), **self._weighting.priors(data, data.objects.get(role))}

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        found = dict(super().derived(parameters))
        if "fraction" not in parameters or "share" not in parameters:
            return found
        shares = zip(self.species_names()[1:], parameters["share"], strict=True)
        return found | {f"fraction_{name}": (1 - parameters["fraction"]) * s for name, s in shares}

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Draws by `from_normals`, and also gives `true_species`, as an index."""
        if not normal_names(self) or type(self).from_normals is Model.from_normals:
            return Model.simulate(self, key, parameters, data)
        return super().simulate(key, parameters, data)

    @property
    def _weighting(self) -> Weighting:
        return Weighting(self.species_names(), self.weights, self.typical_chi2)

    def _catches_all(self, parameters: Parameters) -> bool:
        """Goes by the parameters, since injections come without weights."""
        return "mu_catch_all" in parameters and CATCH_ALL not in self.species_names()

    @property
    def measured_columns(self) -> Sequence[str]:
        """By default the one that `measured` names."""
        return (self.measured,)

    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        table = self.log_densities(parameters, data)
        if jnp.shape(table) != (wanted := (data.n_objects, len(self.species_names()))):
            raise InputError(
                f"{type(self).__name__}.log_densities gives shape {jnp.shape(table)}. It must have "
                f"a row for each object and a column for each species: {wanted}."
            )
        densities = list(jnp.unstack(table, axis=-1))
        if self._catches_all(parameters):
            mean, sd = parameters["mu_catch_all"], parameters["sigma_catch_all"]
            densities.append(normal_logpdf(data[self.measured_columns[0]], mean, sd))
        return densities

    def species_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        drawn, role = list(self.from_normals(parameters, normals, data)), self.measured_columns[0]
        if self._catches_all(parameters):
            drawn.append(
                {role: parameters["mu_catch_all"] + parameters["sigma_catch_all"] * normals[role]}
            )
        return drawn

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        unweighted = {"weights": self.weights and "global", "typical_chi2": None}
        return self.model_copy(update=unweighted).prepare(injections)

    def all_species(self, data: Data) -> Sequence[str]:
        return self._weighting.all_species(data)

    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        return self._weighting.log_weights(parameters, data)

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        return [*self._weighting.review_summary(summary), *super().review_summary(summary, data)]


class OptionalMixture(MixtureModel):
    """A model of its first species alone, unless the table or the setting gives weights."""

    possible_species: ClassVar[tuple[str, ...]]

    def species_names(self) -> Sequence[str]:
        return self.possible_species[: None if self.weights else 1]

    def weight_columns(self) -> Sequence[Column]:
        return Weighting(self.possible_species, self.weights).columns()

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        kinds = {role.partition("_")[0] for role in catalogue}
        usual = "given" if "prob" in kinds else "chi2" if "chi2" in kinds else None
        model = self.model_copy(update={"weights": self.weights or usual})
        return super(OptionalMixture, model).for_catalogue(catalogue)


class NormalSpecies(MixtureModel, HasResiduals, HasConditionals):
    """Subclasses define `normals`, from which the densities, simulator and residuals follow.

    Its `measured_columns` must be shiftable. A single species whose variance is the square of
    its one column's errors takes a covariance as one dense matrix, which is fastest.
    """

    @abc.abstractmethod
    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        """Returns the mean and variance of each species in one measured column, in pure JAX."""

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
    """Says whether its `normals` say all: no subclass has redefined what follows from them."""
    derived = ("log_terms", "log_densities", "species_log_densities", "from_normals", "simulate")
    return isinstance(model, NormalSpecies) and all(
        getattr(type(model), name) is getattr(NormalSpecies, name) for name in derived
    )
