"""The density of (mB, x1, c), with true x1, intrinsic colour and dust integrated out exactly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._as_normals import unit_exponential
from jbeams.densities._trivariate import (
    Covariance,
    Vector,
    normal3_exponential_logpdf,
    normal3_logpdf,
)
from jbeams.densities._univariate import normal_exponential_cdf
from jbeams.likelihood._contract import Data
from jbeams.mixture import log_weight
from jbeams.models._supernovae.light_curves.contaminants import Cloud
from jbeams.models._supernovae.light_curves.cuts import Blend
from jbeams.models._supernovae.light_curves.limits import DETECTION_FLOOR, Limit
from jbeams.models._supernovae.light_curves.table import measured_covariance
from jbeams.models._supernovae.unity_dust.populations import Population, Surroundings


def log_normal_term(population: Population, place: Surroundings, data: Data) -> Array:
    cov = dust_free_covariance(population, place, data)
    density = normal3_exponential_logpdf(residual(population, place, data), cov, reddening(place))
    if place.limit is None:
        return log_weight(population.weight) + density
    detected = detection_probability(population, place, place.limit, data)
    weight = population.weight / (DETECTION_FLOOR + detected)
    return log_weight(weight) + density + place.limit.log_detection(data)


def log_outlier_term(
    population: Population, place: Surroundings, data: Data, dust_sd: Array
) -> Array:
    """Outliers are not selected, and their dust is normal, of width `dust_sd` × its usual mean."""
    cov = dust_free_covariance(population, place, data)
    cov = _with_color_spread(cov, place.beta_red, dust_sd * place.dust_mean)
    return log_weight(population.weight) + normal3_logpdf(residual(population, place, data), cov)


def detection_probability(
    population: Population, place: Surroundings, limit: Limit, data: Data
) -> Array:
    """The share of a population, at each object's redshift and errors, that passes its limit."""
    return normal_exponential_cdf(
        limit.edge,
        mean=limit.value(dust_free_mean(population, place)),
        sd=jnp.sqrt(limit.variance(dust_free_covariance(population, place, data))),
        tail=limit.value(reddening(place)),
    )


def blends(
    both: Population, wild: Population, place: Surroundings, data: Data, dust_sd: Array
) -> list[Blend]:
    """Fast and slow decliners, and outliers."""

    def cloud(population: Population, mean: Any, sd: Any) -> Cloud:
        parts = zip(dust_free_mean(population, place), reddening(place), strict=True)
        m, x, c = (centre + mean * red for centre, red in parts)
        cov = dust_free_covariance(population, place, data)
        return Cloud((m, x, c), _with_color_spread(cov, place.beta_red, sd * place.dust_mean))

    dust = unit_exponential()
    each = (jax.tree.map(lambda pair, i=i: pair[i], both) for i in range(2))
    normal = [Blend(dust.weight, cloud(own, dust.mean, dust.sd), place.limit) for own in each]
    return [*normal, Blend(1.0, cloud(wild, 0.0, dust_sd), None)]


def reddening(place: Surroundings) -> Vector:
    """What the mean amount of dust adds to (mB, x1, c)."""
    return place.beta_red * place.dust_mean, jnp.zeros_like(place.dust_mean), place.dust_mean


def residual(population: Population, place: Surroundings, data: Data) -> Vector:
    m, x, c = dust_free_mean(population, place)
    return data["mB"] - m, data["x1"] - x, data["c"] - c


def dust_free_mean(population: Population, place: Surroundings) -> Vector:
    magnitude = population.magnitude + place.beta_blue * population.c_mean
    return magnitude, population.x1_mean, population.c_mean


def dust_free_covariance(population: Population, place: Surroundings, data: Data) -> Covariance:
    measured, x1_variance = measured_covariance(data), population.x1_sd**2
    cov = measured._replace(
        xx=measured.xx + population.scatter[0] + population.alpha**2 * x1_variance,
        yy=measured.yy + population.scatter[1] + x1_variance,
        zz=measured.zz + population.scatter[2],
        xy=measured.xy - population.alpha * x1_variance,
    )
    return _with_color_spread(cov, place.beta_blue, population.c_sd)


def _with_color_spread(cov: Covariance, beta: Array, sd: Array) -> Covariance:
    return cov._replace(xx=cov.xx + (beta * sd) ** 2, xz=cov.xz + beta * sd**2, zz=cov.zz + sd**2)
