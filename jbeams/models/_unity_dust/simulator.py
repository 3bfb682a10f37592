"""Draws supernovae by way of their latent values, and keeps those that the survey detects."""

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._trivariate import Factors
from jbeams.models._contract import Data, Parameters
from jbeams.models._light_curves import MEASURED, measured_covariance
from jbeams.models._unity_dust.populations import (
    Population,
    Surroundings,
    normal_supernovae,
    outliers,
)

# A detection probability of 1e-4, below which the likelihood is only nominal, needs a tenth.
_MAX_ATTEMPTS = 100_000


def simulate(key: Array, p: Parameters, data: Data, place: Surroundings) -> dict[str, Array]:
    """An object that is never detected comes back as NaN, which a fit refuses."""
    species_key, normal_key, outlier_key, dust_key = jax.random.split(key, 4)
    shape = place.magnitude.shape
    both = normal_supernovae(p, data, place)
    choice = jax.random.uniform(species_key, shape)
    is_fast, is_outlier = choice < both.weight[0], choice >= 1 - p["outlier_fraction"]
    own = jax.tree.map(lambda pair: jnp.where(is_fast, pair[0], pair[1]), both)

    outlier_dust = p["outlier_sd_dust"] * jax.random.normal(dust_key, shape)
    outlier = _measure(outlier_key, outliers(p, place), place, data, outlier_dust)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, kept = state
        keys = jax.random.split(jax.random.fold_in(normal_key, count), 3)
        trial = _measure(keys[0], own, place, data, jax.random.exponential(keys[1], shape))
        threshold = place.limit + place.softness * jax.random.normal(keys[2], shape)
        detected = trial[0] + data["cut_color"] * trial[2] < threshold
        return count + 1, jnp.where(jnp.isnan(kept) & detected[None], trial, kept)

    _, measured = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_ATTEMPTS) & jnp.isnan(state[1]).any(),
        attempt,
        (jnp.array(0), jnp.where(is_outlier[None], outlier, jnp.nan)),
    )
    return dict(zip(MEASURED, measured, strict=True))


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
