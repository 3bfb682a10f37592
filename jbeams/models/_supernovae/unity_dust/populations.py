"""What the parameters say about each supernova, shared by the density and the simulator."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbeams.densities._tails import cdf
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._supernovae.light_curves.limits import Limit

POPULATIONS = ("fast", "slow")

# Rough slopes, which put unexplained scatter in x1 and c on the scale of magnitudes.
_X1_SLOPE, _COLOR_SLOPE = 0.14, 3.0


class Surroundings(NamedTuple):
    """What follows from a supernova's distance, host and survey, whatever its population."""

    magnitude: Array
    beta_blue: Array
    beta_red: Array
    dust_mean: Array
    slow_fraction: Array
    limit: Limit | None


class Population(NamedTuple):
    """Normal x1 and intrinsic colour; mB = magnitude − α (x1 − x1_mean) + β_B colour + β_R dust."""

    weight: Array
    magnitude: Array
    alpha: Array
    x1_mean: Array
    x1_sd: Array
    c_mean: Array
    c_sd: Array
    scatter: tuple[Array, Array, Array]
    """Variances added to the measured ones of mB, x1 and c."""


def surroundings(p: Parameters, data: Data, limit: Limit | None, hosts: bool) -> Surroundings:
    host = _host_effect(p, data) if hosts else jnp.zeros_like(data["z"])
    return Surroundings(
        magnitude=data["ia_magnitude"] - p["mass_step"] * host,
        beta_blue=p["beta_blue"],
        beta_red=p["beta_red_low"] + (p["beta_red_high"] - p["beta_red_low"]) * host,
        dust_mean=data["environment"] @ p["dust_mean"],
        slow_fraction=data["environment"] @ p["slow_fraction"],
        limit=limit,
    )


def _host_effect(p: Parameters, data: Data) -> Array:
    """The probability of a high-mass host, faded with redshift (after Rubin et al. 2015, eq. 5)."""
    if "mass" in data:
        high_mass = cdf((data["mass"] - p["step_mass"]) / data["mass_err"])
    else:
        high_mass = data["p_high_mass"]
    floor = p["step_ratio"] + data["in_cluster"] * (1 - p["step_ratio"]) * p["step_ratio_cluster"]
    return (floor + (1 - floor) * data["step_fading"]) * high_mass


def normal_supernovae(p: Parameters, data: Data, place: Surroundings) -> Population:
    """The fast and the slow population, along a leading axis of length 2."""

    def both(name: str) -> Array:
        return jnp.stack([p[f"{name}_{population}"] for population in POPULATIONS])[:, None]

    is_fast = jnp.array([[1.0], [0.0]])
    variance = p["sigma_int"][data["sample"]][None] ** 2 + is_fast * p["sigma_int_fast"] ** 2
    share = p["scatter_share"]
    return Population(
        weight=(1 - p["outlier_fraction"])
        * (is_fast + (1 - 2 * is_fast) * place.slow_fraction[None]),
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


def outliers(p: Parameters, place: Surroundings) -> Population:
    """Wide and centred on zero, on the mean of the two populations' relations."""
    at_zero_x1 = sum(p[f"alpha_{name}"] * p[f"x1_mean_{name}"] for name in POPULATIONS)
    zero = jnp.zeros_like(p["outlier_sd_mB"])
    return Population(
        weight=p["outlier_fraction"],
        magnitude=place.magnitude + (p["fast_offset"] + at_zero_x1) / 2,
        alpha=(p["alpha_fast"] + p["alpha_slow"]) / 2,
        x1_mean=zero,
        x1_sd=p["outlier_sd_x1"],
        c_mean=zero,
        c_sd=p["outlier_sd_c"],
        scatter=(p["outlier_sd_mB"] ** 2, zero, zero),
    )
