"""The base of both UNITY models."""

import abc
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array

from jbeams.likelihood import _probabilities as probabilities
from jbeams.likelihood._capabilities import (
    HasKeptShares,
    HasLatents,
    Range,
    SelfSelecting,
    Weighted,
)
from jbeams.likelihood._contract import ATTEMPTS, Data, Parameters, Priors, merged
from jbeams.likelihood._mixture import Rule
from jbeams.likelihood._species import draw_species
from jbeams.mixture import log_weight
from jbeams.models._cosmological import COSMOLOGY_GUESS
from jbeams.models._supernovae.light_curves import contaminants, table
from jbeams.models._supernovae.light_curves.base import LightCurveModel
from jbeams.models._supernovae.light_curves.cuts import Blend, log_kept_share
from jbeams.models._supernovae.light_curves.fields import warn_of_unequal_depths
from jbeams.models._supernovae.light_curves.learned_limits import LearnedLimits
from jbeams.models._supernovae.light_curves.limits import Limit, until_detected
from jbeams.models._supernovae.light_curves.moments import mean_and_sd
from jbeams.models._supernovae.redshifts.model import (
    NODE_Z,
    PhotometricRedshifts,
    at_measured_redshifts,
    widened,
)
from jbeams.models._switch import switch
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_WEIGHT_ARRAYS = ("confirmed", "weights", "log_weights")


def uniform_in_angle(low: float, high: float) -> dist.Distribution:
    """The tangent of a uniform angle follows a Cauchy distribution."""
    return dist.TruncatedCauchy(0.0, 1.0, low=math.tan(low), high=math.tan(high))


class SupernovaModel(
    LightCurveModel,
    PhotometricRedshifts,
    LearnedLimits,
    Weighted,
    SelfSelecting,
    HasKeptShares,
    HasLatents,
):
    """Populations of type Ia supernovae and their outliers, in magnitude-limited surveys.

    Attributes:
        weights: The rule for the odds of Ia against non-Ia. Under "given", a table without
            probabilities has only Ia.
        typical_chi2: The χ² of a good fit of the Ia and of the non-Ia template, for weights from
            χ².
        contamination: Whether to use any probabilities of being a Ia. False takes all objects for
            Ia.
        host: How the step in magnitude with the host's mass changes with redshift.
        dispersion: Where the unexplained scatter lies.
        magnitude_limits: Whether to model each sample's magnitude limit. False ignores selection,
            or leaves it to the settings `selection.*`.
    """

    weights: Rule = "given"
    typical_chi2: tuple[pydantic.FiniteFloat, ...] | None = None
    contamination: bool = True
    host: Annotated[Literal["none", "constant", "fading"], switch("fading")] = "fading"
    dispersion: Annotated[Literal["none", "mB", "full"], switch("full")] = "full"
    magnitude_limits: bool = True

    latent_normals = ("true_x1", "true_c", "redness")

    @abc.abstractmethod
    def _ia_priors(self, data: Data) -> Priors: ...

    @abc.abstractmethod
    def _ia_weights(self, p: Parameters, data: Data) -> list[Array]:
        """One for each of `species_names`. They add up to 1."""

    @abc.abstractmethod
    def _ia_terms(self, p: Parameters, data: Data, weights: Sequence[Array]) -> list[Array]:
        """log(weight × density) for each of `species_names`."""

    @abc.abstractmethod
    def _ia_from_normals(self, p: Parameters, normals: Array, data: Data) -> list[Array]:
        """(mB, x1, c) for each of `species_names`, from 2 × 3 normals: latent ones, then noise."""

    @abc.abstractmethod
    def _ia_blends(self, p: Parameters, data: Data) -> list[Blend]:
        """Each of `species_names` as a sum of normals."""

    @abc.abstractmethod
    def _true_values(self, key: Array, p: Parameters, data: Data) -> dict[str, Array]:
        """One draw for each object, as a normal supernova."""

    @abc.abstractmethod
    def _grouped(self, data: Data, survey: Data) -> Data:
        """Where the objects of `data` lie among groups that the `survey`'s redshifts define."""

    @abc.abstractmethod
    def _ia_sampler(
        self, key: Array, p: Parameters, data: Data
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Each object's index into `species_names`, and what draws (mB, x1, c) before selection."""

    def columns(self) -> Sequence[Column]:
        return [*super().columns(), *table.SURVEY_COLUMNS, *self.weight_columns()]

    def weight_columns(self) -> Sequence[Column]:
        return self._contaminants.columns() if self.contamination else ()

    def prepare(self, catalogue: Catalogue) -> Data:
        data = merged(super().prepare(catalogue), table.surveys(catalogue))
        data = merged(data, self._grouped(data, data))
        # Simulations with the same fields show the distance error that this causes.
        if self.magnitude_limits and not self.learning and self.learned is None:
            warn_of_unequal_depths(catalogue, table.selected_magnitudes(catalogue))
        if not self._has_doubts(catalogue):
            return data
        weighting = self._contaminants.prepare(catalogue)
        objects = {key: weighting[key] for key in _WEIGHT_ARRAYS if key in weighting}
        return merged(data, Data(objects, labels=weighting.labels))

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        own = self.model_copy(update={"contamination": False}).prepare(injections)
        if "mass" in data and "mass" not in own:  # injections may well have one mass for all
            own = own.with_objects(table.hosts(injections, self.least_mass_err or 0.0))
        marks = Data({}, {"photometric": np.array(True)} if self._is_photometric(data) else {})
        return merged(own, self._grouped(own, data), marks)

    def priors(self, data: Data) -> Priors:
        others = self._contaminants.priors(data) if self._is_photometric(data) else {}
        priors = {**self._cosmology_priors(data), **self._ia_priors(data), **others}
        if self.magnitude_limits and self.learned is None:
            return priors
        return {name: p for name, p in priors.items() if name not in {"m_cut", "sigma_cut"}}

    def guess(self, data: Data) -> Mapping[str, Any]:
        return COSMOLOGY_GUESS | contaminants.GUESS

    def log_terms(self, parameters: Parameters, data: Data) -> Array:
        data = self._placed(parameters, data)
        terms = self._ia_terms(parameters, data, self._ia_weights(parameters, data))
        if self._is_photometric(data):
            as_ia, *others = jnp.unstack(self._contaminants.log_terms(parameters, data), axis=-1)
            terms = [*(term + as_ia for term in terms), *others]
        return jnp.stack([term + data["log_unknown"] for term in terms], axis=-1)

    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        own = [log_weight(weight) for weight in self._ia_weights(parameters, data)]
        if not self._is_photometric(data):
            return own
        as_ia, *others = self._contaminants.species_log_weights(parameters, data)
        return [*(weight + as_ia for weight in own), *others]

    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        data = self._placed(parameters, data)
        ones = [jnp.ones_like(weight) for weight in self._ia_weights(parameters, data)]
        densities = self._ia_terms(parameters, data, ones)
        if self._is_photometric(data):
            densities += self._contaminants.species_log_densities(parameters, data)[1:]
        return [density + data["log_unknown"] for density in densities]

    def species_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        """Before any magnitude limit."""
        data, names = self._placed(parameters, data), (*self.latent_normals, *table.MEASURED)
        stacked = jnp.stack([jnp.broadcast_to(normals[n], data.n_objects) for n in names])
        drawn = self._ia_from_normals(parameters, stacked.reshape(2, 3, -1), data)
        if self._is_photometric(data):
            drawn += [c.at(stacked[3:]) for c in self._contaminants.clouds(parameters, data)]
        return [dict(zip(table.MEASURED, values, strict=True)) for values in drawn]

    def cut_roles(self) -> Collection[str]:
        return ("x1", "c")

    def log_kept_shares(
        self, parameters: Parameters, ranges: Mapping[str, Range], data: Data
    ) -> list[Array]:
        data = self._placed(parameters, at_measured_redshifts(data))
        if "z_slopes" in data:  # the error of a redshift scatters the values that are cut on
            blur = {role: data["z_slopes"][role] * data["z_err"] for role in ranges}
            ranges = {role: own._replace(width=blur[role]) for role, own in ranges.items()}
        blends, limit = self._ia_blends(parameters, data), self._limit(parameters, data)
        if self._is_photometric(data):
            blends += [Blend(1.0, c, limit) for c in self._contaminants.clouds(parameters, data)]
        return [log_kept_share(blend, ranges, data) for blend in blends]

    def draw_latents(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        drawn = self._true_values(key, parameters, self._placed(parameters, data))
        return drawn | ({"z": data[NODE_Z]} if NODE_Z in data else {})

    def own_selection(self) -> str | None:
        return "magnitude_limits" if self.magnitude_limits else None

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Also gives `true_species`, as the index of a column of `log_terms`."""
        data = self._placed(parameters, data)
        ia_key, class_key, draw_key = jax.random.split(key, 3)
        species, draw_ia = self._ia_sampler(ia_key, parameters, data)
        names, clouds, classes = list(self.species_names() or ()), [], jnp.zeros_like(species)
        if self._is_photometric(data):
            clouds = self._contaminants.clouds(parameters, data)
            weights = self._contaminants.species_log_weights(parameters, data)
            classes = draw_species(class_key, weights, data.n_objects)
            species = jnp.where(classes == 0, species, len(names) - 1 + classes)

        def draw(key: Array) -> Array:  # one key serves all, since each object keeps one draw
            choices = [draw_ia(key), *(cloud.draw(key) for cloud in clouds)]
            return jnp.choose(classes[None], choices, mode="clip")

        exempt = species == (names.index("outlier") if "outlier" in names else -1)
        limit = self._limit(parameters, data)
        drawn = until_detected(draw_key, draw, limit, exempt, data.shared.get(ATTEMPTS))
        return {"true_species": species} | {
            role: jnp.where(table.unknown_variance(data, role), jnp.nan, values)
            for role, values in zip(table.MEASURED, drawn, strict=True)
        }

    @property
    def _contaminants(self) -> contaminants.Contaminants:
        return contaminants.Contaminants(
            **self.model_dump(include={"weights", "typical_chi2", "magnitude_limits"})
        )

    def _has_doubts(self, catalogue: Catalogue) -> bool:
        if not self.contamination or self.weights != "given":
            return self.contamination
        return probabilities.has_probabilities(catalogue) and not np.all(
            probabilities.confirmed(catalogue) | (catalogue.get("prob", 0) == 1)
        )

    def _is_photometric(self, data: Data) -> bool:
        doubtful = self.weights != "given" or "log_weights" in data or "photometric" in data
        return self.contamination and doubtful

    def _placed(self, p: Parameters, data: Data) -> Data:
        learned = {} if self.learned is None else {"learned": self._learned_values(p)}
        return merged(data, Data({"ia_magnitude": p["abs_mag"] + self._moduli(p, data)}, learned))

    def _limit(self, p: Parameters, data: Data) -> Limit | None:
        return Limit.of(p, data) if self.magnitude_limits else None

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if not self.contamination:
            catalogue.disregard_probabilities()
        typical = self.contamination and self._contaminants.for_catalogue(catalogue).typical_chi2
        return super().for_catalogue(catalogue).model_copy(update={"typical_chi2": typical or None})

    def all_species(self, data: Data) -> Sequence[str]:
        others = self._contaminants.all_species(data)[1:] if self._is_photometric(data) else ()
        return [*(self.species_names() or ()), *others]

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        own = self._contaminants.review_summary(summary, data) if self._is_photometric(data) else []
        return [*own, *super().review_summary(summary, data)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        data = self._placed(parameters, data)
        count = list(self.species_names() or ()).count("ia")
        weights = self._ia_weights(parameters, data)

        def log_density(mB: Array) -> Array:
            terms = self._ia_terms(parameters, data.with_objects({"mB": mB}), weights)
            return functools.reduce(jnp.logaddexp, terms[:count])

        rough = data["ia_magnitude"] - 0.14 * data["x1"] + 3 * data["c"]
        expected, error = mean_and_sd(log_density, rough)
        fitted = data["ia_magnitude"] - parameters["abs_mag"]
        return widened({"fitted": fitted, "residual": data["mB"] - expected, "error": error}, data)

    def detection_limits(
        self, parameters: Mapping[str, Any], data: Data
    ) -> dict[str, tuple[float, float]]:
        if not self.magnitude_limits:
            return {}
        limits = zip(parameters["m_cut"], parameters["sigma_cut"], strict=True)
        return dict(zip(data.labels["sample"], limits, strict=True))

    def _dispersion_overrides(self, data: Data) -> dict[str, Any]:
        """Values in place of the priors that the setting `dispersion` has no use for."""
        if self.dispersion == "full":
            return {}
        none = {"sigma_int": np.zeros_like(data["m_cut"])} if self.dispersion == "none" else {}
        return {"scatter_share": np.array([1.0, 0.0, 0.0])} | none

    def _has_hosts(self, data: Data) -> bool:
        return self.host != "none" and bool(np.ptp(data["p_high_mass"]))
