"""The density of (mB, x1, c), with true x1, intrinsic colour and dust integrated out exactly."""

import jax.numpy as jnp
from jax import Array

from jbeams.densities import log_cdf, normal_exponential_logcdf
from jbeams.densities._trivariate import (
    Covariance,
    Vector,
    normal3_exponential_logpdf,
    normal3_logpdf,
)
from jbeams.mixture import log_weight
from jbeams.models._contract import Data
from jbeams.models._light_curves import measured_covariance
from jbeams.models._unity_dust.populations import Population, Surroundings

# Keeps an object that the model could never have detected from dominating the likelihood.
DETECTION_FLOOR = 1e-4


def log_normal_term(population: Population, place: Surroundings, data: Data) -> Array:
    cov = _dust_free_covariance(population, place, data)
    dust = (place.beta_red * place.dust_mean, jnp.zeros_like(place.dust_mean), place.dust_mean)
    selected = data["mB"] + data["cut_color"] * data["c"]
    detected = detection_probability(population, place, data)
    return (
        log_weight(population.weight / (DETECTION_FLOOR + detected))
        + normal3_exponential_logpdf(_residual(population, place, data), cov, dust)
        + log_cdf((place.limit - selected) / place.softness)
    )


def log_outlier_term(
    population: Population, place: Surroundings, data: Data, dust_sd: Array
) -> Array:
    """Outliers are not selected, and their dust is normal, of width `dust_sd` × its usual mean."""
    cov = _dust_free_covariance(population, place, data)
    cov = _with_color_spread(cov, place.beta_red, dust_sd * place.dust_mean)
    return log_weight(population.weight) + normal3_logpdf(_residual(population, place, data), cov)


def detection_probability(population: Population, place: Surroundings, data: Data) -> Array:
    """The share of a population, at each object's redshift and errors, that passes its limit."""
    cov, color = _dust_free_covariance(population, place, data), data["cut_color"]
    return jnp.exp(
        normal_exponential_logcdf(
            place.limit,
            mean=population.magnitude + (place.beta_blue + color) * population.c_mean,
            sd=jnp.sqrt(cov.xx + color * (2 * cov.xz + color * cov.zz) + place.softness**2),
            tail=(place.beta_red + color) * place.dust_mean,
        )
    )


def _residual(population: Population, place: Surroundings, data: Data) -> Vector:
    return (
        data["mB"] - population.magnitude - place.beta_blue * population.c_mean,
        data["x1"] - population.x1_mean,
        data["c"] - population.c_mean,
    )


def _dust_free_covariance(population: Population, place: Surroundings, data: Data) -> Covariance:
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
