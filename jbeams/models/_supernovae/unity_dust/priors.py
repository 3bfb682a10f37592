"""The priors of the Union3.1 analysis, and a place to start from."""

import math

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jbeams.likelihood._contract import Data
from jbeams.models._supernovae.light_curves.limits import fitted_limits
from jbeams.models._supernovae.light_curves.model import uniform_in_angle

# Close enough to every known survey to keep the blue and red slopes from changing places.
GUESS = {
    "abs_mag": -19.2,
    "fast_offset": 0.1,
    "mass_step": 0.0,
    "alpha_fast": 0.2,
    "alpha_slow": 0.15,
    "beta_blue": 2.0,
    "beta_red_low": 4.0,
    "beta_red_high": 3.5,
    "x1_mean_fast": -1.0,
    "x1_mean_slow": 0.5,
    "x1_sd_fast": 0.8,
    "x1_sd_slow": 0.6,
    "c_mean_fast": -0.06,
    "c_mean_slow": -0.06,
    "c_sd_fast": 0.05,
    "c_sd_slow": 0.05,
    "dust_mean": 0.08,
    "sigma_int": 0.08,
}


def _normal_on(mean: ArrayLike, sd: float, low: float, high: float) -> dist.Distribution:
    return dist.TruncatedNormal(mean, sd, low=low, high=high)


def supernova_priors(data: Data) -> dict[str, dist.Distribution | float]:
    samples, environments = data["m_cut"].shape, data["environment"].shape[1:]
    log_outlier_fraction = _normal_on(math.log(0.02), 0.5, math.log(0.001), math.log(0.1))
    return {
        "abs_mag": dist.Normal(-19.0, 0.5),
        "fast_offset": dist.Uniform(-1.0, 1.0),
        "alpha_fast": uniform_in_angle(0, 0.35),
        "alpha_slow": uniform_in_angle(0, 0.35),
        "beta_blue": uniform_in_angle(-1.4, 1.4),
        "beta_red_low": uniform_in_angle(0, 1.4),
        "beta_red_high": uniform_in_angle(0, 1.4),
        "mass_step": dist.Normal(0.0, 0.2),
        "step_mass": dist.Uniform(9.5, 10.5),
        "step_ratio": dist.Uniform(0.0, 1.0),
        "step_ratio_cluster": dist.Uniform(0.0, 1.0),
        "x1_mean_fast": _normal_on(-1.0, 2.0, -5.0, -0.5),
        "x1_mean_slow": _normal_on(1.0, 2.0, -0.5, 5.0),
        "x1_sd_fast": _normal_on(1.0, 2.0, 0.1, 2.0),
        "x1_sd_slow": _normal_on(1.0, 2.0, 0.1, 2.0),
        "c_mean_fast": _normal_on(-0.1, 0.2, -0.5, 0.5),
        "c_mean_slow": _normal_on(-0.1, 0.2, -0.5, 0.5),
        "c_sd_fast": _normal_on(0.1, 0.2, 0.01, 0.2),
        "c_sd_slow": _normal_on(0.1, 0.2, 0.01, 0.2),
        "sigma_int_fast": dist.Uniform(0.01, 0.1),
        "outlier_fraction": dist.TransformedDistribution(
            log_outlier_fraction, dist.transforms.ExpTransform()
        ),
        "outlier_sd_mB": _normal_on(0.5, 0.5, 0.2, 2.0),
        "outlier_sd_x1": _normal_on(3.0, 3.0, 1.0, 10.0),
        "outlier_sd_c": _normal_on(0.5, 0.5, 0.1, 1.0),
        "outlier_sd_dust": _normal_on(10.0, 3.0, 1.0, 10.0),
        "scatter_share": dist.Dirichlet(np.ones(3)),
        "dust_mean": _normal_on(np.full(environments, 0.1), 0.2, 0.01, 0.2),
        "slow_fraction": dist.Uniform(np.full(environments, 0.01), 0.99),
        "sigma_int": dist.Uniform(np.full(samples, 0.01), 0.3),
        **fitted_limits(data),
    }
