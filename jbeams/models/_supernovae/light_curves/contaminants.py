"""The objects of a photometric sample that are no type Ia supernovae, and the weights of both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jbeams.densities import log_cdf
from jbeams.densities._trivariate import Covariance, Factors, Vector, normal3_logpdf
from jbeams.likelihood._contract import Data, Parameters, Priors
from jbeams.likelihood._mixture import MixtureModel
from jbeams.models._supernovae.light_curves.limits import Limit, observed
from jbeams.models._supernovae.light_curves.table import MEASURED, measured_covariance
from jbeams.models._supernovae.redshifts.model import NODE_Z
from jbeams.tables._columns import Column

GUESS = {"non_ia_shift": 0.5, "non_ia_sd_mB": 0.7, "fraction": 0.9, "shift": 0.0}

_CATCH_ALL_SD = {"x1": 3.0, "c": 0.5}


class Cloud(NamedTuple):
    """A normal distribution of the measured (mB, x1, c)."""

    mean: Vector
    cov: Covariance

    @classmethod
    def of(cls, mean: Vector, widths: Sequence[Array | float], data: Data) -> "Cloud":
        cov, (m, x, c) = measured_covariance(data), widths
        return cls(mean, cov._replace(xx=cov.xx + m**2, yy=cov.yy + x**2, zz=cov.zz + c**2))

    def log_density(self, data: Data, limit: Limit | None = None) -> Array:
        """With a `limit`, among the detected objects."""
        m, x, c = (value - mean for value, mean in zip(observed(data), self.mean, strict=True))
        density = normal3_logpdf((m, x, c), self.cov)
        if limit is None:
            return density
        reach = (limit.edge - limit.value(self.mean)) * jax.lax.rsqrt(limit.variance(self.cov))
        return density + limit.log_detection(data) - log_cdf(reach)

    def at(self, normals: Array) -> Array:
        noise = Factors.of(self.cov).correlate(normals)
        return jnp.stack([mean + part for mean, part in zip(self.mean, noise, strict=True)])

    def draw(self, key: Array) -> Array:
        return self.at(jax.random.normal(key, (3, *self.cov.xx.shape)))


class Contaminants(MixtureModel):
    """Lends the weighting rules to a model of type Ia supernovae.

    Its data also need `ia_magnitude`: the absolute magnitude plus the distance modulus.
    """

    measured = "residual"

    magnitude_limits: bool = True

    def species_names(self) -> Sequence[str]:
        return ("ia", "non_ia")

    def weight_columns(self) -> Sequence[Column]:
        return [
            replace(column, aliases=("PROB_*",)) if column.role == "prob" else column
            for column in super().weight_columns()
        ]

    def priors(self, data: Data) -> Priors:
        rough = {"residual": data["mB"] - data["rough_modulus"] + 19}
        return {
            "non_ia_shift": dist.Normal(1.0, 1.0),
            "non_ia_trend": dist.Normal(0.0, 1.0),
            "non_ia_mean_x1": dist.Normal(0.0, 1.0),
            "non_ia_mean_c": dist.Normal(0.0, 0.2),
            "non_ia_sd_mB": dist.Uniform(0.1, 2.0),
            "non_ia_sd_x1": dist.Uniform(0.3, 4.0),
            "non_ia_sd_c": dist.Uniform(0.03, 0.5),
            **super().priors(replace(data, objects={**data.objects, **rough})),
        }

    def log_densities(self, parameters: Parameters, data: Data) -> Array:
        return jnp.stack(self.species_log_densities(parameters, data)[:2], axis=-1)

    def clouds(self, p: Parameters, data: Data) -> list[Cloud]:
        """One for each species after the first."""
        offset = p["non_ia_shift"] + p["non_ia_trend"] * data.objects.get(NODE_Z, data["z"])
        mean = (data["ia_magnitude"] + offset, p["non_ia_mean_x1"], p["non_ia_mean_c"])
        clouds = [Cloud.of(mean, [p[f"non_ia_sd_{role}"] for role in MEASURED], data)]
        if self._catches_all(p):
            mean = (data["ia_magnitude"] + p["mu_catch_all"], jnp.zeros(()), jnp.zeros(()))
            clouds.append(Cloud.of(mean, [p["sigma_catch_all"], *_CATCH_ALL_SD.values()], data))
        return clouds

    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        """The first is zero, for the other model to add its own terms to."""
        limit = Limit.of(parameters, data) if self.magnitude_limits else None
        others = [cloud.log_density(data, limit) for cloud in self.clouds(parameters, data)]
        return [jnp.zeros_like(others[0]), *others]
