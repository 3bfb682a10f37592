"""The base of both UNITY models."""

import abc
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
from jax import Array

from jbeams.likelihood._capabilities import (
    HasKeptShares,
    HasLatents,
    Range,
    SelfSelecting,
    Weighted,
)
from jbeams.likelihood._contract import ATTEMPTS, Data, Parameters, Priors, merged
from jbeams.likelihood._parts import Part
from jbeams.likelihood._species import draw_species
from jbeams.likelihood._weights import Rule
from jbeams.mixture import log_weight
from jbeams.models._common import switch
from jbeams.models._supernovae.base import LightCurveModel, PhotoZModel
from jbeams.models._supernovae.cuts import Blend, log_kept_share
from jbeams.parts import Contaminants, MagnitudeLimits
from jbeams.parts._contaminants import PHOTOMETRIC
from jbeams.parts._light_curves import MEASURED, Cloud, hosts, unknown_variance
from jbeams.parts._magnitude_limits import LIMITS, Limit, until_detected
from jbeams.parts._redshifts import NODE_Z, at_measured_redshifts, widened
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_FIRST_WIDTH = 0.3  # magnitudes


def uniform_in_angle(low: float, high: float) -> dist.Distribution:
    """The tangent of a uniform angle follows a Cauchy distribution."""
    return dist.TruncatedCauchy(0.0, 1.0, low=math.tan(low), high=math.tan(high))


@dataclass(frozen=True)
class Populations(abc.ABC):
    """The type Ia species at given parameters. Each list goes by species.

    Attributes:
        magnitude: Each object's distance modulus plus the absolute magnitude.
    """

    p: Parameters
    data: Data
    magnitude: Array
    limit: Limit | None

    @abc.abstractmethod
    def weights(self) -> list[Array]:
        """Returns their shares, which add up to 1."""

    @abc.abstractmethod
    def log_terms(self, weights: Sequence[Array]) -> list[Array]:
        """Returns log(weight × density) among the detected objects."""

    @abc.abstractmethod
    def at(self, normals: Array) -> list[Array]:
        """Returns (mB, x1, c) before selection, from 2 × 3 normals: latent ones, then noise."""

    @abc.abstractmethod
    def sampler(self, key: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Returns each object's species, and what draws its (mB, x1, c) before selection.

        A seed must keep giving the catalogue that it has given, so the use of keys cannot change.
        """

    @abc.abstractmethod
    def blends(self) -> list[Blend]:
        """Returns each as a sum of normals."""

    @abc.abstractmethod
    def true_values(self, key: Array) -> dict[str, Array]:
        """Draws each object's true values, given its measurements, as a normal supernova."""


class PopulationModel(
    LightCurveModel, PhotoZModel, Weighted, SelfSelecting, HasKeptShares, HasLatents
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

    _exact_limits: ClassVar[bool] = False

    @abc.abstractmethod
    def ia_populations(self, parameters: Parameters, data: Data) -> Populations:
        """Returns the declaration from which the densities, the simulator and the cuts follow."""

    def parts(self) -> Mapping[str, Part]:
        limits = MagnitudeLimits(applied=self.magnitude_limits, exact=self._exact_limits)
        parts = self._parts_with(
            redshifts=self._redshifts, light_curves=self._light_curves, limits=limits
        )
        # The contaminants come first, since their rule may drop rows.
        return {"_contaminants": self._contaminants, **parts} if self.contamination else parts

    def weight_columns(self) -> Sequence[Column]:
        return self._contaminants.columns() if self.contamination else ()

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if not self.contamination:
            catalogue.disregard_probabilities()
        return super().for_catalogue(catalogue)

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        own = self.model_copy(update={"contamination": False}).prepare(injections)
        if "mass" in data and "mass" not in own:  # injections may well have one mass for all
            own = own.with_objects(hosts(injections, self.least_mass_err or 0.0))
        return merged(own, Data({}, {PHOTOMETRIC: np.array(True)} if self._others(data) else {}))

    def all_species(self, data: Data) -> Sequence[str]:
        return [*(self.species_names() or ()), *self._others(data)]

    def log_terms(self, parameters: Parameters, data: Data) -> Array:
        ia = self.ia_populations(parameters, data)
        terms = ia.log_terms(ia.weights())
        if self._others(data):
            as_ia, *weights = self._contaminants.log_weights(parameters, data)
            others = map(jnp.add, weights, self._other_densities(ia))
            terms = [*(term + as_ia for term in terms), *others]
        return jnp.stack([term + data["log_unknown"] for term in terms], axis=-1)

    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        own = [log_weight(weight) for weight in self.ia_populations(parameters, data).weights()]
        if not self._others(data):
            return own
        as_ia, *others = self._contaminants.log_weights(parameters, data)
        return [*(weight + as_ia for weight in own), *others]

    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        ia = self.ia_populations(parameters, data)
        densities = [*ia.log_terms([*map(jnp.ones_like, ia.weights())]), *self._other_densities(ia)]
        return [density + data["log_unknown"] for density in densities]

    def species_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        """These are before any magnitude limit."""
        ia, names = self.ia_populations(parameters, data), (*self.latent_normals, *MEASURED)
        stacked = jnp.stack([jnp.broadcast_to(normals[n], data.n_objects) for n in names])
        drawn = [*ia.at(stacked.reshape(2, 3, -1)), *(c.at(stacked[3:]) for c in self._clouds(ia))]
        return [dict(zip(MEASURED, values, strict=True)) for values in drawn]

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Draws detected objects, with `true_species` as the index of a column of `log_terms`."""
        ia_key, class_key, draw_key = jax.random.split(key, 3)
        ia, names = self.ia_populations(parameters, data), list(self.species_names() or ())
        species, draw_ia = ia.sampler(ia_key)
        classes = jnp.zeros_like(species)
        if clouds := self._clouds(ia):
            weights = self._contaminants.log_weights(parameters, data)
            classes = draw_species(class_key, weights, data.n_objects)
            species = jnp.where(classes == 0, species, len(names) - 1 + classes)

        def draw(key: Array) -> Array:  # one key serves all, since each object keeps one draw
            choices = [draw_ia(key), *(cloud.draw(key) for cloud in clouds)]
            return jnp.choose(classes[None], choices, mode="clip")

        exempt = species == (names.index("outlier") if "outlier" in names else -1)
        drawn = until_detected(draw_key, draw, ia.limit, exempt, data.shared.get(ATTEMPTS))
        return {"true_species": species} | {
            role: jnp.where(unknown_variance(data, role), jnp.nan, values)
            for role, values in zip(MEASURED, drawn, strict=True)
        }

    def cut_roles(self) -> Collection[str]:
        return ("x1", "c")

    def log_kept_shares(
        self, parameters: Parameters, ranges: Mapping[str, Range], data: Data
    ) -> list[Array]:
        ia = self.ia_populations(parameters, at_measured_redshifts(data))
        if "z_slopes" in data:  # the error of a redshift scatters the values that are cut on
            blur = {role: data["z_slopes"][role] * data["z_err"] for role in ranges}
            ranges = {role: own._replace(width=blur[role]) for role, own in ranges.items()}
        blends = [*ia.blends(), *(Blend(1.0, cloud, ia.limit) for cloud in self._clouds(ia))]
        return [log_kept_share(blend, ranges, data) for blend in blends]

    def draw_latents(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        drawn = self.ia_populations(parameters, data).true_values(key)
        return drawn | ({"z": data[NODE_Z]} if NODE_Z in data else {})

    def own_selection(self) -> str | None:
        return "magnitude_limits" if self.magnitude_limits else None

    def detection_limits(
        self, parameters: Mapping[str, Any], data: Data
    ) -> dict[str, tuple[float, float]]:
        if not self.magnitude_limits:
            return {}
        limits = zip(parameters["m_cut"], parameters["sigma_cut"], strict=True)
        return dict(zip(data.labels["sample"], limits, strict=True))

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        ia = self.ia_populations(parameters, data)
        count = list(self.species_names() or ()).count("ia")

        def log_density(mB: Array) -> Array:
            terms = replace(ia, data=data.with_objects({"mB": mB})).log_terms(ia.weights())
            return functools.reduce(jnp.logaddexp, terms[:count])

        expected, error = _mean_and_sd(
            log_density, ia.magnitude - 0.14 * data["x1"] + 3 * data["c"]
        )
        fitted = ia.magnitude - parameters["abs_mag"]
        return widened({"fitted": fitted, "residual": data["mB"] - expected, "error": error}, data)

    @property
    def _contaminants(self) -> Contaminants:
        return Contaminants(weights=self.weights, typical_chi2=self.typical_chi2)

    def _others(self, data: Data) -> Sequence[str]:
        return self._contaminants.species(data) if self.contamination else ()

    def _clouds(self, ia: Populations) -> list[Cloud]:
        return self._contaminants.clouds(ia.p, ia.data, ia.magnitude) if self.contamination else []

    def _other_densities(self, ia: Populations) -> list[Array]:
        if (limit := ia.limit) is None:
            return [cloud.log_density(ia.data) for cloud in self._clouds(ia)]
        detection = limit.log_detection(ia.data)
        return [c.log_density(ia.data) + detection - limit.log_share(*c) for c in self._clouds(ia)]

    def _placed(self, p: Parameters, data: Data) -> tuple[Parameters, Data, Array, Limit | None]:
        """Returns the fields that all `Populations` have."""
        survey = self._survey
        return p, data, p["abs_mag"] + survey.moduli(p, data), survey.limit(p, data)

    def _among_all_priors(self, own: Priors, data: Data) -> dict[str, Any]:
        """Adds the parts' priors, and fixes the parameters that `dispersion` leaves idle."""
        first = {n: p for n, p in self._survey.priors(data).items() if n not in LIMITS}
        priors = {**first, **own, **self._survey.priors(data), **super().priors(data)}
        if self.dispersion != "full":
            priors["scatter_share"] = np.array([1.0, 0.0, 0.0])
        if self.dispersion == "none":
            priors["sigma_int"] = np.zeros_like(data["m_cut"])
        return priors

    def _has_hosts(self, data: Data) -> bool:
        return self.host != "none" and bool(np.ptp(data["p_high_mass"]))


def _mean_and_sd(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Returns the mean and width of each object's density, on nodes that close in on it.

    Dust skews that density, so residuals from its peak would not average to zero.
    """
    nodes = jnp.linspace(-5, 5, 13)[:, None]

    def improve(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        points = found[0] + found[1] * nodes
        weights = jax.nn.softmax(jax.lax.map(log_density, points), axis=0)
        mean = jnp.sum(weights * points, axis=0)
        sd = jnp.sqrt(jnp.sum(weights * (points - mean) ** 2, axis=0))
        return mean, jnp.maximum(sd, found[1] / 2)

    return jax.lax.fori_loop(0, 5, improve, (start, jnp.full_like(start, _FIRST_WIDTH)))
