"""The bases of models whose species get their weights by the rules of Kunz et al. (2007)."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jaxtyping import Array, Float

from jbeams._errors import InputError
from jbeams.densities import normal_logpdf
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.likelihood import _probabilities as probabilities
from jbeams.likelihood._capabilities import (
    Adaptive,
    Axes,
    Conditional,
    HasConditionals,
    HasResiduals,
    Reviewing,
    Weighted,
)
from jbeams.likelihood._contract import Data, Model, Parameters, Priors
from jbeams.likelihood._probabilities import CATCH_ALL, REST
from jbeams.likelihood._species import draw_as, draw_species, normal_names
from jbeams.mixture import log_weight
from jbeams.mixture._rules import Floats, shifted
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._unused import warn_of_unclassified

Rule = Literal["given", "uncertain", "chi2", "shift", "catch-all", "shift+catch-all", "global"]

_SIGNIFICANT = 3  # standard deviations of a shift from zero

Normal = tuple[Array, Array]


class MixtureModel(Model, Weighted, Adaptive, Reviewing):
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
        """The first is the species that `prob`, `confirmed` and `fraction` speak of."""

    @abc.abstractmethod
    def log_densities(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        """In pure JAX: each object's normalised log-density as each species, without weights."""

    def columns(self) -> Sequence[Column]:
        return self.weight_columns()

    def weight_columns(self) -> Sequence[Column]:
        species = self._possible_species()
        if len(species) == 1:
            return []
        columns = [Column("confirmed", kind="flag", required=False)]
        if self.weights not in {"global", "chi2"}:
            columns += probabilities.probability_columns(species)
        if self.weights not in {"global", "given", "uncertain"}:
            columns += probabilities.chi2_columns(species)
        if self.weights == "uncertain":
            columns.append(Column("prob_err", required=False, within=(0, np.inf), blanks=True))
        return columns

    def prepare(self, catalogue: Catalogue) -> Data:
        own = {column.role for column in self.weight_columns()}
        objects = {r: v for r, v in super().prepare(catalogue).objects.items() if r not in own}
        others = self.species_names()[1:]
        if not others:
            return Data(objects)
        sure = probabilities.confirmed(catalogue)
        if sure.any() and self.weights not in {"given", "uncertain", "chi2"}:
            objects["confirmed"] = sure  # the fixed rules have it in their weights already
        if self.weights == "global":
            return Data(objects, labels={"share": others})

        weights = self._given_weights(catalogue)
        if self._shifts:
            objects["weights"] = weights
        else:
            with np.errstate(divide="ignore"):
                objects["log_weights"] = {name: np.log(w) for name, w in weights.items()}
        labels = {
            "share": [name for name in others if name not in weights],
            "shift": [name for name in (*others, REST) if name in weights],
        }
        return Data(objects, labels=labels)

    def priors(self, data: Data) -> Priors:
        priors: dict[str, dist.Distribution] = {}
        n_others = len(self.species_names()) - 1
        if self.weights == "global" and n_others:
            # With flat shares of the rest, this makes the weights of all species a flat simplex.
            priors["fraction"] = dist.Beta(1.0, n_others) if n_others > 1 else dist.Uniform(0, 1)
        if len(sharing := data.labels.get("share", ())) > 1:
            priors["share"] = dist.Dirichlet(np.ones(len(sharing)))
        if self._shifts and n_others:
            count = len(data.labels["shift"])
            priors["shift"] = dist.Uniform(-1.0, np.ones(count) if count > 1 else 1.0)
        if self._fits_catch_all:
            priors["fraction_catch_all"] = dist.Uniform(0.0, 1.0)
        if self._has_catch_all(data):
            if (role := self.measured_columns[0]) not in data:
                raise InputError(
                    f"A catch-all species needs the column '{role}'. Name another in "
                    f"{type(self).__name__}.measured, or give probabilities that add up to 1."
                )
            values = data[role]
            span = np.ptp(values) or 1.0
            priors["mu_catch_all"] = dist.Uniform(values.min() - span, values.max() + span)
            priors["sigma_catch_all"] = dist.LogUniform(values.std() or span, 10 * span)
        return priors

    def log_terms(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        densities, weights = (
            self.species_log_densities(parameters, data),
            self.species_log_weights(parameters, data),
        )
        return jnp.stack([d + w for d, w in zip(densities, weights, strict=True)], axis=-1)

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        found = dict(super().derived(parameters))
        if "fraction" not in parameters or "share" not in parameters:
            return found
        shares = zip(self.species_names()[1:], parameters["share"], strict=True)
        return found | {f"fraction_{name}": (1 - parameters["fraction"]) * s for name, s in shares}

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """By `from_normals`. Also gives `true_species`, as an index."""
        if not normal_names(self) or type(self).from_normals is Model.from_normals:
            return super().simulate(key, parameters, data)
        species_key, noise_key = jax.random.split(key)
        weights = self.species_log_weights(parameters, data)
        species = draw_species(species_key, weights, data.n_objects)
        return draw_as(noise_key, species, self, parameters, data)

    @property
    def _shifts(self) -> bool:
        return self.weights in {"shift", "shift+catch-all"}

    @property
    def _fits_catch_all(self) -> bool:
        return self.weights in {"catch-all", "shift+catch-all"} and len(self.species_names()) > 1

    def _has_catch_all(self, data: Data) -> bool:
        return self._fits_catch_all or CATCH_ALL in self._listed(data)

    def _catches_all(self, parameters: Parameters) -> bool:
        """`_has_catch_all`, for rows that come without weights, as injections do."""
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

    @staticmethod
    def _listed(data: Data) -> Mapping[str, Array]:
        """The table's weights or their logarithms, whichever `prepare` kept."""
        return data.objects.get("weights") or data.objects.get("log_weights", {})

    def _possible_species(self) -> Sequence[str]:
        """Those that a table may have columns for."""
        return self.species_names()

    def all_species(self, data: Data) -> Sequence[str]:
        return [*self.species_names(), *([CATCH_ALL] if self._has_catch_all(data) else [])]

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        species, rule, typical = self.species_names(), self.weights, None
        if len(species) == 1:
            return self
        if rule in {"global", "chi2"}:
            catalogue.disregard_probabilities()
        warn_of_unclassified(catalogue)
        given = probabilities.has_probabilities(catalogue)
        by_chi2 = not given and any(role.startswith("chi2_") for role in catalogue)
        if by_chi2 or rule == "chi2":
            catalogue.require([f"chi2_{name}" for name in species])
            typical = self.typical_chi2 or probabilities.typical_chi2(catalogue, species)
            probabilities.drop_hopeless(catalogue, species, typical)
        rule = rule or ("given" if given else "chi2" if by_chi2 else "global")
        return self.model_copy(update={"weights": rule, "typical_chi2": typical})

    def _given_weights(self, catalogue: Catalogue) -> dict[str, Floats]:
        species = self.species_names()
        if self.typical_chi2:
            weights = probabilities.chi2_weights(catalogue, species, self.typical_chi2)
        else:
            weights = probabilities.given_weights(catalogue, species, self.weights == "uncertain")
        if CATCH_ALL in weights and self._fits_catch_all:
            columns = [f"prob_{name}" for name in species]
            catalogue.reject(
                weights.pop(CATCH_ALL) == 1, columns, "cannot be scaled to a sum of 1."
            )
            return probabilities.normalised(weights)
        return weights

    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        """One for each of `all_species`; a scalar where it is the same for all objects."""
        first, *others = self.species_names()
        if not others:
            return [jnp.zeros(())]
        logs = dict(self._listed(data))
        if self.weights == "global":
            logs = {
                first: log_weight(parameters["fraction"]),
                REST: log_weight(1 - parameters["fraction"]),
            }
        elif self._shifts:
            names = [name for name in (first, *others, REST) if name in logs]
            moved = shifted([logs[name] for name in names], jnp.atleast_1d(parameters["shift"]))
            logs = {
                n: log_weight(w) for n, w in (logs | dict(zip(names, moved, strict=True))).items()
            }
        if REST in logs:
            rest, sharing = logs.pop(REST), [name for name in others if name not in logs]
            shares = log_weight(parameters["share"]) if sharing[1:] else jnp.zeros(1)
            logs |= {name: rest + share for name, share in zip(sharing, shares, strict=True)}
        if self._fits_catch_all:
            fraction = parameters["fraction_catch_all"]
            logs = {name: value + log_weight(1 - fraction) for name, value in logs.items()}
            logs[CATCH_ALL] = log_weight(fraction)
        if "confirmed" in data:
            logs = {
                name: jnp.where(data["confirmed"], 0 if name == first else -jnp.inf, value)
                for name, value in logs.items()
            }
        return [logs[name] for name in self.all_species(data)]

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        shifts = (
            summary[summary.index.str.fullmatch(r"shift(\[.*\])?")] if self._shifts else summary[:0]
        )
        return [
            f"{name} = {row['mean']:.3f} +/- {row['sd']:.3f} is far from zero: the probabilities "
            f"of {self.species_names()[0]} are too {'high' if row['mean'] > 0 else 'low'}. The fit "
            "allows for that, but the classifier needs checking."
            for name, row in shifts.iterrows()
            if abs(row["mean"]) > _SIGNIFICANT * row["sd"]
        ]


class OptionalMixture(MixtureModel):
    """A model of its first species alone, unless the table or the setting gives weights."""

    @abc.abstractmethod
    def _possible_species(self) -> Sequence[str]: ...

    def species_names(self) -> Sequence[str]:
        return self._possible_species()[: None if self.weights else 1]

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if self.weights is not None:
            return super().for_catalogue(catalogue)
        for prefix, rule in (("prob", "given"), ("chi2", "chi2")):
            if any(role.partition("_")[0] == prefix for role in catalogue):
                return self.model_copy(update={"weights": rule}).for_catalogue(catalogue)
        return self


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
