"""Magnitude-limited surveys after `unity-dust`: photometric, or with calibrators."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pydantic
from pydantic import Field, FiniteFloat

from jbeams.cosmology._distances import HUBBLE_DISTANCE_MPC
from jbeams.likelihood._contract import Model
from jbeams.models import UnityDust
from jbeams.parts._light_curves import MEASURED, Scatter
from jbeams.study._scenarios.base import CosmicScenario, RedshiftScenario, Share, Shift, classified
from jbeams.study._simulation import Design, Simulation


class _Tier(NamedTuple):
    share: float
    z_range: tuple[float, float]
    m_cut: float


# Each tier reaches redshifts at which it misses most supernovae.
_TIERS = {
    "deep": _Tier(0.3, (0.5, 1.3), 25.0),
    "local": _Tier(0.3, (0.015, 0.08), 18.3),
    "wide": _Tier(0.4, (0.1, 0.55), 22.8),
}
_SOFTNESS = 0.4

TRUTH: dict[str, Any] = {
    "omega_m": 0.3,
    "abs_mag": -19.25,
    "fast_offset": 0.17,
    "alpha_fast": 0.22,
    "alpha_slow": 0.16,
    "beta_blue": 2.2,
    "beta_red_low": 4.2,
    "beta_red_high": 3.2,
    "mass_step": 0.04,
    "step_mass": 10.0,
    "step_ratio": 0.6,
    "step_ratio_cluster": 0.5,
    "x1_mean_fast": -1.2,
    "x1_mean_slow": 0.5,
    "x1_sd_fast": 0.7,
    "x1_sd_slow": 0.5,
    "c_mean_fast": -0.05,
    "c_mean_slow": -0.08,
    "c_sd_fast": 0.055,
    "c_sd_slow": 0.04,
    "sigma_int_fast": 0.06,
    "outlier_fraction": 0.03,
    "outlier_sd_mB": 0.8,
    "outlier_sd_x1": 2.0,
    "outlier_sd_c": 0.2,
    "outlier_sd_dust": 3.0,
    "scatter_share": [0.5, 0.25, 0.25],
    "dust_mean": [0.1, 0.1, 0.1, 0.07, 0.07, 0.07],
    "slow_fraction": [0.45, 0.5, 0.55, 0.8, 0.8, 0.8],
    "sigma_int": [0.09] * len(_TIERS),
    "m_cut": [tier.m_cut for tier in _TIERS.values()],
    "sigma_cut": [_SOFTNESS] * len(_TIERS),
}
_NON_IA = {"non_ia_mean_x1": -0.3, "non_ia_mean_c": 0.08, "non_ia_sd_x1": 1.5, "non_ia_sd_c": 0.15}


def simulate_survey(n_objects: int, seed: int) -> pd.DataFrame:
    """Returns a table for `UnityDust`, drawn from that model at `TRUTH`."""
    return Simulation(
        UnityDust(), lambda rng: pd.DataFrame(survey_design(n_objects, rng)), TRUTH
    ).catalogue(seed)


class PhotometricScenario(RedshiftScenario):
    """Three magnitude-limited tiers, of which the local one is confirmed.

    Attributes:
        fraction: The share of type Ia in the whole survey.
        shift: An error that is added to the classifier's probabilities.
        outlier_fraction, non_ia_shift, non_ia_trend, non_ia_sd_mB: The true value of the model's
            parameter.
    """

    model = UnityDust()

    n: int = Field(default=2000, ge=10, le=10**8)
    fraction: float = Field(default=0.9, gt=_TIERS["local"].share, lt=1)
    shift: Shift = 0.0
    omega_m: Share = 0.3
    w0: float = Field(default=-1.0, ge=-3, le=1)
    outlier_fraction: Share = 0.03
    non_ia_shift: FiniteFloat = 1.0
    non_ia_trend: FiniteFloat = -0.3
    non_ia_sd_mB: float = Field(default=0.7, ge=0.1, le=2)

    def source(self) -> Model:
        return UnityDust(cosmology=self._cosmology("flat-wcdm"))

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        return TRUTH | _NON_IA | super().truth(rng)

    def _columns(self, rng: np.random.Generator) -> Design:
        design = survey_design(self.n, rng)
        sure = design["sample"] == "local"
        mean = 1 - (1 - self.fraction) / (1 - _TIERS["local"].share)
        return design | classified(mean, self.shift, sure, rng) | {"confirmed": 1 * sure}


def survey_design(n_objects: int, rng: np.random.Generator) -> Design:
    """Returns everything about the detected supernovae but their light curves."""
    shares, z_ranges, m_cuts = map(np.array, zip(*_TIERS.values(), strict=True))
    tier = np.searchsorted(np.cumsum(shares), (np.arange(n_objects) + 0.5) / n_objects)
    depth = rng.beta(2, 2, n_objects)  # counts rise with volume, then fall to the limit
    z = z_ranges[tier, 0] + depth * np.diff(z_ranges)[tier, 0]
    fit_error, c_err = 0.025 + 0.03 * depth, 0.02 + 0.025 * depth
    velocity_error = 5 / np.log(10) * 0.001 / z  # 300 km/s
    return {
        "name": [f"SN{index + 1}" for index in range(n_objects)],
        "sample": np.array(list(_TIERS))[tier],
        "z": z,
        **dict.fromkeys(MEASURED, 0.0),
        "mB_err": np.hypot(fit_error, velocity_error),
        "x1_err": 0.1 + 0.4 * depth,
        "c_err": c_err,
        "cov_mB_c": 0.6 * fit_error * c_err,
        "mass": rng.normal(10.1, 0.8, n_objects),
        "mass_err": 0.15,
        "m_cut": m_cuts[tier],
        "sigma_cut": _SOFTNESS,
    }


_HOST_MODULI = (30.5, 33.2)
_PER_HOST = 2
_FIT_ERROR = 0.03  # of a nearby light curve's mB, without its motion


class LadderScenario(CosmicScenario):
    """A survey in which some supernovae lie in hosts with Cepheids, two to a host.

    Attributes:
        calibrators: How many of the supernovae are calibrators.
        host_err: The error of each host's distance modulus.
        zero_point_err: The error that all their distance moduli share.
    """

    model = UnityDust()

    n: int = Field(default=500, ge=20, le=10**8)
    calibrators: int = Field(default=40, ge=2)
    host_err: Scatter = 0.06
    zero_point_err: Scatter = 0.018
    h0: float | None = Field(default=73.0, gt=20, lt=100)
    omega_m: Share = 0.3
    w0: float = Field(default=-1.0, ge=-3, le=1)

    @pydantic.model_validator(mode="after")
    def _leaves_a_hubble_flow(self) -> "LadderScenario":
        if 4 * self.calibrators > self.n:
            raise ValueError("sim.calibrators may be a quarter of sim.n at most")
        return self

    def source(self) -> Model:
        return UnityDust(cosmology=self._cosmology("flat-wcdm"), calibrators=True)

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        return TRUTH | super().truth(rng)

    def fit_settings(self) -> dict[str, Any]:
        return {"calibrators": True}

    def systematics(self) -> pd.DataFrame:
        names = [f"SN{row + 1}" for row in self._rows]
        hosts = {"systematic": [f"host {host + 1}" for host in self._hosts], "d_mB": self.host_err}
        shared = {"systematic": "zero point", "d_mB": self.zero_point_err}
        parts = [pd.DataFrame({"name": names, **part}) for part in (hosts, shared)]
        return pd.concat(parts, ignore_index=True)

    @property
    def _rows(self) -> np.ndarray:
        """The first of the local tier."""
        samples = survey_design(self.n, np.random.default_rng(0))["sample"]
        return np.flatnonzero(samples == "local")[: self.calibrators]

    @property
    def _hosts(self) -> np.ndarray:
        return np.arange(self.calibrators) // _PER_HOST

    def _columns(self, rng: np.random.Generator) -> Design:
        design, rows, hosts = survey_design(self.n, rng), self._rows, self._hosts
        design["mu_calibrator"] = np.full(self.n, np.nan)
        design["mu_calibrator"][rows] = moduli = rng.uniform(*_HOST_MODULI, hosts[-1] + 1)[hosts]
        design["z"][rows] = 10 ** (moduli / 5 - 5) / HUBBLE_DISTANCE_MPC
        design["mB_err"][rows] = _FIT_ERROR
        design["cov_mB_c"][rows] = 0.6 * _FIT_ERROR * design["c_err"][rows]
        return design
