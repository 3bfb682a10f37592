"""A distance ladder of light curves: a survey, and calibrators whose distances share errors."""

from typing import Any

import numpy as np
import pandas as pd
import pydantic
from pydantic import Field

from jbeams.cosmology._distances import HUBBLE_DISTANCE_MPC
from jbeams.likelihood._contract import Model
from jbeams.models import UnityDust
from jbeams.study._scenarios.base import Scatter, Share
from jbeams.study._scenarios.cosmic import CosmicScenario
from jbeams.study._scenarios.survey import TRUTH, survey_design
from jbeams.study._source import Design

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
