"""The objects of a photometric sample that are no type Ia supernovae, and the weights of both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array

from jbeams.likelihood._contract import Data, Parameters, Priors
from jbeams.likelihood._parts import Part
from jbeams.likelihood._weights import CATCH_ALL, Rule, Weighting, confirmed, has_probabilities
from jbeams.parts._light_curves import MEASURED, Cloud
from jbeams.parts._redshifts import NODE_Z
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

PHOTOMETRIC = "photometric"
"""Marks injections, which have no weights, if their survey has contaminants."""

_CATCH_ALL_SD = {"x1": 3.0, "c": 0.5}


class Contaminants(Part):
    """A broad normal in (mB, x1, c) beside the type Ia supernovae, and the odds between them.

    Under the rule "given", a table without probabilities has only Ia, and this part adds nothing.

    Attributes:
        weights, typical_chi2: As the settings of a `MixtureModel`.
    """

    weights: Rule = "given"
    typical_chi2: tuple[pydantic.FiniteFloat, ...] | None = None

    def species(self, data: Data) -> Sequence[str]:
        """Returns the names of the species beside Ia."""
        is_pure = self.weights == "given" and not ("log_weights" in data or PHOTOMETRIC in data)
        return () if is_pure else self._weighting.all_species(data)[1:]

    def log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        """Returns the log-weight of Ia, and then those of `species`. It is pure JAX."""
        return (
            self._weighting.log_weights(parameters, data) if self.species(data) else [jnp.zeros(())]
        )

    def clouds(self, parameters: Parameters, data: Data, magnitude: Array) -> list[Cloud]:
        """Returns the normal of each of `species`, given the `magnitude` of a Ia at each object.

        Each has the method `log_density(data)`, and `at(normals)` to draw from it.
        """
        if not self.species(data):
            return []
        p, z = parameters, data.objects.get(NODE_Z, data["z"])
        offset = p["non_ia_shift"] + p["non_ia_trend"] * z
        mean = (magnitude + offset, p["non_ia_mean_x1"], p["non_ia_mean_c"])
        clouds = [Cloud.of(mean, [p[f"non_ia_sd_{role}"] for role in MEASURED], data)]
        if f"mu_{CATCH_ALL}" in p:
            mean = (magnitude + p["mu_catch_all"], jnp.zeros(()), jnp.zeros(()))
            clouds.append(Cloud.of(mean, [p["sigma_catch_all"], *_CATCH_ALL_SD.values()], data))
        return clouds

    def columns(self) -> Sequence[Column]:
        columns = self._weighting.columns()
        return [replace(c, aliases=("PROB_*",)) if c.role == "prob" else c for c in columns]

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        typical = self._weighting.for_catalogue(catalogue).typical_chi2
        return self.model_copy(update={"typical_chi2": typical})

    def prepare(self, catalogue: Catalogue) -> Data:
        is_pure = self.weights == "given" and (
            not has_probabilities(catalogue)
            or np.all(confirmed(catalogue) | (catalogue.get("prob", 0) == 1))
        )
        return Data({}) if is_pure else self._weighting.prepare(catalogue)

    def priors(self, data: Data) -> Priors:
        if not self.species(data):
            return {}
        return {
            "non_ia_shift": dist.Normal(1.0, 1.0),
            "non_ia_trend": dist.Normal(0.0, 1.0),
            "non_ia_mean_x1": dist.Normal(0.0, 1.0),
            "non_ia_mean_c": dist.Normal(0.0, 0.2),
            "non_ia_sd_mB": dist.Uniform(0.1, 2.0),
            "non_ia_sd_x1": dist.Uniform(0.3, 4.0),
            "non_ia_sd_c": dist.Uniform(0.03, 0.5),
            **self._weighting.priors(data, data["mB"] - data["rough_modulus"] + 19),
        }

    def guess(self, data: Data) -> Mapping[str, float]:
        return {"non_ia_shift": 0.5, "non_ia_sd_mB": 0.7, "fraction": 0.9, "shift": 0.0}

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        return self._weighting.review_summary(summary)

    @property
    def _weighting(self) -> Weighting:
        return Weighting(("ia", "non_ia"), self.weights, self.typical_chi2)
