"""Draws supernovae by way of their latent values, and those values given a supernova."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._trivariate import Factors
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._supernovae.light_curves.table import measured_covariance
from jbeams.models._supernovae.unity_dust import density
from jbeams.models._supernovae.unity_dust.populations import (
    Population,
    Surroundings,
    normal_supernovae,
    outliers,
)

_FAR_TAIL = 6.0


def sampler(
    key: Array, p: Parameters, data: Data, place: Surroundings
) -> tuple[Array, Callable[[Array], Array]]:
    shape, both = place.magnitude.shape, normal_supernovae(p, data, place)
    choice = jax.random.uniform(key, shape)
    is_fast, is_outlier = choice < both.weight[0], choice >= 1 - p["outlier_fraction"]
    own, wide = _chosen(both, is_fast), outliers(p, place)
    own = jax.tree.map(lambda a, b: jnp.where(is_outlier, a, b), wide, own)

    def draw(key: Array) -> Array:
        measure_key, dust_key = jax.random.split(key)
        normal = jax.random.normal(dust_key, shape)
        exponential = -jax.scipy.special.log_ndtr(normal)
        dust = jnp.where(is_outlier, p["outlier_sd_dust"] * normal, exponential)
        return _measure(measure_key, own, place, data, dust)

    return jnp.where(is_outlier, 2, 1 - is_fast), draw


def from_normals(p: Parameters, normals: Array, data: Data, place: Surroundings) -> list[Array]:
    """Fast and slow decliners, and outliers. Without dust each is normal, so only dust needs one
    of the latent normals."""
    (_, _, redness), noise = normals
    both, exponential = normal_supernovae(p, data, place), -jax.scipy.special.log_ndtr(-redness)
    kinds = [(_chosen(both, jnp.array(is_fast)), exponential) for is_fast in (True, False)]
    drawn = []
    for population, dust in (*kinds, (outliers(p, place), p["outlier_sd_dust"] * redness)):
        cov = density.dust_free_covariance(population, place, data)
        parts = zip(
            density.dust_free_mean(population, place),
            density.reddening(place),
            Factors.of(cov).correlate(noise),
            strict=True,
        )
        drawn.append(jnp.stack([mean + red * dust + error for mean, red, error in parts]))
    return drawn


def draw_true_values(
    key: Array, p: Parameters, data: Data, place: Surroundings
) -> dict[str, Array]:
    """The true x1, colour and dust of each object, given its measurements, as a normal one."""
    population_key, dust_key, latent_key = jax.random.split(key, 3)
    both = normal_supernovae(p, data, place)
    terms = density.log_normal_term(both, place, data)
    own = _chosen(both, jax.random.categorical(population_key, terms, axis=0) == 0)
    factors = Factors.of(density.dust_free_covariance(own, place, data))
    residual, reddening = density.residual(own, place, data), density.reddening(place)
    r, d = factors.decorrelate(residual), factors.decorrelate(reddening)
    sd = jax.lax.rsqrt(factors.inner(d, d))
    unit_dust = sd * _excess(dust_key, (1 - factors.inner(d, r)) * sd)

    # A draw from the prior, moved by the regression on what it misses, is one from the posterior.
    latent = jax.random.normal(latent_key, (3, 3, *sd.shape))[0]
    trial = _measure(latent_key, own, place, data, unit_dust)
    miss = factors.decorrelate((data["mB"] - trial[0], data["x1"] - trial[1], data["c"] - trial[2]))
    zero, one = jnp.zeros(()), jnp.ones(())
    by_shape = factors.inner(factors.decorrelate((-own.alpha, one, zero)), miss)
    by_color = factors.inner(factors.decorrelate((place.beta_blue, zero, one)), miss)
    dust = place.dust_mean * unit_dust
    return {
        "x1": own.x1_mean + own.x1_sd * (latent[0] + own.x1_sd * by_shape),
        "c": own.c_mean + own.c_sd * (latent[1] + own.c_sd * by_color) + dust,
        "dust": dust,
    }


def _excess(key: Array, cut: Array) -> Array:
    """Z − cut for a unit normal Z above `cut`. Far out, where JAX's sampler fails, by Rayleigh."""
    near = jax.random.truncated_normal(key, jnp.minimum(cut, _FAR_TAIL), jnp.inf)
    far = jnp.sqrt(cut**2 + 2 * jax.random.exponential(key, cut.shape))
    return jnp.where(cut < _FAR_TAIL, near, far) - cut


def _chosen(both: Population, is_fast: Array) -> Population:
    return jax.tree.map(lambda pair: jnp.where(is_fast, pair[0], pair[1]), both)


def _measure(
    key: Array, population: Population, place: Surroundings, data: Data, unit_dust: Array
) -> Array:
    """One draw of (mB, x1, c) for each object, before selection."""
    latent, scatter, noise = jax.random.normal(key, (3, 3, *unit_dust.shape))
    x1_offset = population.x1_sd * latent[0]
    blue, dust = population.c_mean + population.c_sd * latent[1], place.dust_mean * unit_dust
    true = (
        population.magnitude
        - population.alpha * x1_offset
        + place.beta_blue * blue
        + place.beta_red * dust,
        population.x1_mean + x1_offset,
        blue + dust,
    )
    errors = Factors.of(measured_covariance(data)).correlate(noise)
    return jnp.stack(
        [true[k] + jnp.sqrt(population.scatter[k]) * scatter[k] + errors[k] for k in range(3)]
    )
