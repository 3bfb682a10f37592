"""Fast and slow decliners with exponential dust, and their outliers.

Their density has the true x1, the intrinsic colour and the dust integrated out exactly.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._as_normals import unit_exponential
from jbeams.densities._tails import cdf
from jbeams.densities._trivariate import Covariance, Factors, Vector, normal3_exponential_logpdf
from jbeams.densities._univariate import normal_exponential_cdf
from jbeams.likelihood._contract import Data, Parameters
from jbeams.mixture import log_weight
from jbeams.models._supernovae.cuts import Blend
from jbeams.models._supernovae.populations import Populations
from jbeams.parts._light_curves import Cloud, measured_covariance
from jbeams.parts._magnitude_limits import DETECTION_FLOOR, Limit

_POPULATIONS = ("fast", "slow")

# Rough slopes, which put unexplained scatter in x1 and c on the scale of magnitudes.
_X1_SLOPE, _COLOR_SLOPE = 0.14, 3.0

_FAR_TAIL = 6.0


class Surroundings(NamedTuple):
    """What follows from a supernova's distance, host and survey, whatever its population."""

    magnitude: Array
    beta_blue: Array
    beta_red: Array
    dust_mean: Array
    limit: Limit | None


class Population(NamedTuple):
    """Normal x1 and intrinsic colour; mB = magnitude − α (x1 − x1_mean) + β_B colour + β_R dust."""

    magnitude: Array
    alpha: Array
    x1_mean: Array
    x1_sd: Array
    c_mean: Array
    c_sd: Array
    scatter: tuple[Array, Array, Array]
    """Variances added to the measured ones of mB, x1 and c."""


@dataclass(frozen=True)
class DustyPopulations(Populations):
    """Fast and slow decliners, and any outliers.

    Outliers are not selected. Their dust is normal, of width `outlier_sd_dust` × its usual mean.
    """

    has_step: bool
    has_outliers: bool

    @functools.cached_property
    def place(self) -> Surroundings:
        p, data = self.p, self.data
        host = _host_effect(p, data) if self.has_step else jnp.zeros_like(data["z"])
        return Surroundings(
            magnitude=self.magnitude - p["mass_step"] * host,
            beta_blue=p["beta_blue"],
            beta_red=p["beta_red_low"] + (p["beta_red_high"] - p["beta_red_low"]) * host,
            dust_mean=data["environment"] @ p["dust_mean"],
            limit=self.limit,
        )

    @functools.cached_property
    def both(self) -> Population:
        return _normal_supernovae(self.p, self.data, self.place)

    def weights(self) -> list[Array]:
        slow, wild = self.data["environment"] @ self.p["slow_fraction"], self.p["outlier_fraction"]
        return [(1 - wild) * (1 - slow), (1 - wild) * slow, *[wild] * self.has_outliers]

    def log_terms(self, weights: Sequence[Array]) -> list[Array]:
        terms = list(_log_normal_term(jnp.stack(weights[:2]), self.both, self.place, self.data))
        if self.has_outliers:
            terms.append(log_weight(weights[2]) + self._outliers().log_density(self.data))
        return terms

    def at(self, normals: Array) -> list[Array]:
        """Without dust each is normal, so only dust needs one of the latent normals."""
        (_, _, redness), noise = normals
        dust = -jax.scipy.special.log_ndtr(-redness)
        clouds = [self._cloud(own, dust, 0.0) for own in self._each()]
        return [cloud.at(noise) for cloud in (*clouds, *[self._outliers()] * self.has_outliers)]

    def sampler(self, key: Array) -> tuple[Array, Callable[[Array], Array]]:
        (fast, slow, *_), shape = self.weights(), self.magnitude.shape
        choice = jax.random.uniform(key, shape)
        is_fast, is_outlier = choice < fast, choice >= fast + slow
        kinds = _outliers(self.p, self.place), _chosen(self.both, is_fast)
        own = jax.tree.map(lambda wide, normal: jnp.where(is_outlier, wide, normal), *kinds)

        def draw(key: Array) -> Array:
            measure_key, dust_key = jax.random.split(key)
            normal = jax.random.normal(dust_key, shape)
            exponential = -jax.scipy.special.log_ndtr(normal)
            dust = jnp.where(is_outlier, self.p["outlier_sd_dust"] * normal, exponential)
            return _measure(measure_key, own, self.place, self.data, dust)

        return jnp.where(is_outlier, 2, 1 - is_fast), draw

    def blends(self) -> list[Blend]:
        dust = unit_exponential()
        clouds = (self._cloud(own, dust.mean, dust.sd) for own in self._each())
        normal = [Blend(dust.weight, cloud, self.limit) for cloud in clouds]
        return [*normal, *[Blend(1.0, self._outliers(), None)] * self.has_outliers]

    def true_values(self, key: Array) -> dict[str, Array]:
        weights = jnp.stack(self.weights()[:2])
        return _draw_true_values(key, weights, self.both, self.data, self.place)

    def _each(self) -> list[Population]:
        return [jax.tree.map(lambda pair, i=i: pair[i], self.both) for i in range(2)]

    def _outliers(self) -> Cloud:
        return self._cloud(_outliers(self.p, self.place), 0.0, self.p["outlier_sd_dust"])

    def _cloud(self, population: Population, dust: Any, dust_sd: Any) -> Cloud:
        """Returns a population with normal dust, given in units of the usual mean of dust."""
        place = self.place
        parts = zip(_dust_free_mean(population, place), _reddening(place), strict=True)
        m, x, c = (centre + dust * red for centre, red in parts)
        cov = _dust_free_covariance(population, place, self.data)
        return Cloud((m, x, c), _with_color_spread(cov, place.beta_red, dust_sd * place.dust_mean))


def _host_effect(p: Parameters, data: Data) -> Array:
    """Returns the chance of a high-mass host, faded with redshift (Rubin et al. 2015, eq. 5)."""
    if "mass" in data:
        high_mass = cdf((data["mass"] - p["step_mass"]) / data["mass_err"])
    else:
        high_mass = data["p_high_mass"]
    floor = p["step_ratio"] + data["in_cluster"] * (1 - p["step_ratio"]) * p["step_ratio_cluster"]
    return (floor + (1 - floor) * data["step_fading"]) * high_mass


def _normal_supernovae(p: Parameters, data: Data, place: Surroundings) -> Population:

    def both(name: str) -> Array:
        return jnp.stack([p[f"{name}_{population}"] for population in _POPULATIONS])[:, None]

    is_fast = jnp.array([[1.0], [0.0]])
    variance = p["sigma_int"][data["sample"]][None] ** 2 + is_fast * p["sigma_int_fast"] ** 2
    share = p["scatter_share"]
    return Population(
        magnitude=place.magnitude[None] + is_fast * p["fast_offset"],
        alpha=both("alpha"),
        x1_mean=both("x1_mean"),
        x1_sd=both("x1_sd"),
        c_mean=both("c_mean"),
        c_sd=both("c_sd"),
        scatter=(
            variance * share[0],
            variance * (share[1] / _X1_SLOPE**2),
            variance * (share[2] / _COLOR_SLOPE**2),
        ),
    )


def _outliers(p: Parameters, place: Surroundings) -> Population:
    at_zero_x1 = sum(p[f"alpha_{name}"] * p[f"x1_mean_{name}"] for name in _POPULATIONS)
    zero = jnp.zeros_like(p["outlier_sd_mB"])
    return Population(
        magnitude=place.magnitude + (p["fast_offset"] + at_zero_x1) / 2,
        alpha=(p["alpha_fast"] + p["alpha_slow"]) / 2,
        x1_mean=zero,
        x1_sd=p["outlier_sd_x1"],
        c_mean=zero,
        c_sd=p["outlier_sd_c"],
        scatter=(p["outlier_sd_mB"] ** 2, zero, zero),
    )


def _log_normal_term(
    weight: Array, population: Population, place: Surroundings, data: Data
) -> Array:
    cov = _dust_free_covariance(population, place, data)
    density = normal3_exponential_logpdf(_residual(population, place, data), cov, _reddening(place))
    if place.limit is None:
        return log_weight(weight) + density
    detected = detection_probability(population, place, place.limit, data)
    weight = weight / (DETECTION_FLOOR + detected)
    return log_weight(weight) + density + place.limit.log_detection(data)


def detection_probability(
    population: Population, place: Surroundings, limit: Limit, data: Data
) -> Array:
    """Returns the share of a population that passes each object's limit, given its z and errors."""
    return normal_exponential_cdf(
        limit.edge,
        mean=limit.value(_dust_free_mean(population, place)),
        sd=jnp.sqrt(limit.variance(_dust_free_covariance(population, place, data))),
        tail=limit.value(_reddening(place)),
    )


def _reddening(place: Surroundings) -> Vector:
    return place.beta_red * place.dust_mean, jnp.zeros_like(place.dust_mean), place.dust_mean


def _residual(population: Population, place: Surroundings, data: Data) -> Vector:
    m, x, c = _dust_free_mean(population, place)
    return data["mB"] - m, data["x1"] - x, data["c"] - c


def _dust_free_mean(population: Population, place: Surroundings) -> Vector:
    magnitude = population.magnitude + place.beta_blue * population.c_mean
    return magnitude, population.x1_mean, population.c_mean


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


def _draw_true_values(
    key: Array, weights: Array, both: Population, data: Data, place: Surroundings
) -> dict[str, Array]:
    """Draws each object's true x1, colour and dust, given its measurements, as a normal one."""
    population_key, dust_key, latent_key = jax.random.split(key, 3)
    terms = _log_normal_term(weights, both, place, data)
    own = _chosen(both, jax.random.categorical(population_key, terms, axis=0) == 0)
    factors = Factors.of(_dust_free_covariance(own, place, data))
    residual, reddening = _residual(own, place, data), _reddening(place)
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
    """Draws Z − cut for a unit normal Z above `cut`. Far out, a Rayleigh tail stands in."""
    near = jax.random.truncated_normal(key, jnp.minimum(cut, _FAR_TAIL), jnp.inf)
    far = jnp.sqrt(cut**2 + 2 * jax.random.exponential(key, cut.shape))
    return jnp.where(cut < _FAR_TAIL, near, far) - cut


def _chosen(both: Population, is_fast: Array) -> Population:
    return jax.tree.map(lambda pair: jnp.where(is_fast, pair[0], pair[1]), both)


def _measure(
    key: Array, population: Population, place: Surroundings, data: Data, unit_dust: Array
) -> Array:
    """Returns one draw of (mB, x1, c) for each object, before selection."""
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
