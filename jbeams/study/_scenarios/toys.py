"""Mixtures in one measured column."""

from typing import Any

import numpy as np
from pydantic import Field, FiniteFloat

from jbeams.likelihood._contract import Model
from jbeams.models import Beams, Hubble, Line
from jbeams.study._scenarios.base import (
    Count,
    Probability,
    Scatter,
    Scenario,
    Share,
    Shift,
    Width,
    classified,
)
from jbeams.study._scenarios.redshifts import RedshiftScenario
from jbeams.study._source import Design


class BeamsScenario(Scenario):
    """Kunz, Bassett & Hlozek (2007), §III.

    Attributes:
        confirmed: How many objects are known to be of species a.
        fraction: The mean of the objects' true probabilities of being of species a, among the
            others.
        shift: An error that is added to the classifier's probabilities.
        y_err: The error of each value, which is also the known width of species a.
        mu_a, sigma_a, mu_b, sigma_b: The true value of the model's parameter.
    """

    model = Beams(weights="given", species=2)

    n: Count = 1010
    confirmed: int = Field(default=10, ge=0)
    fraction: Probability = 2 / 3
    shift: Shift = 0.0
    y_err: Width = 0.1
    mu_a: FiniteFloat = 0.0
    sigma_a: Scatter = 0.0
    mu_b: FiniteFloat = 2.0
    sigma_b: Width = 2.0

    def _columns(self, rng: np.random.Generator) -> Design:
        sure = np.arange(self.n) < self.confirmed
        probabilities = classified(self.fraction, self.shift, sure, rng)
        return {"y": 0.0, "y_err": self.y_err, **probabilities, "confirmed": 1 * sure}

    def fit_settings(self) -> dict[str, Any]:
        return {"fix": {"sigma_a": self.sigma_a}} if self.sigma_a else {}


class LineScenario(Scenario):
    """A few points about the diagonal, of which a fifth are outliers.

    Attributes:
        fraction: The true share of inliers.
        y_err: The error of each y.
        slope, intercept, outlier_mean, outlier_log_var: The true value of the model's parameter.
    """

    model = Line(weights="global")

    n: Count = 15
    fraction: Probability = 0.8
    y_err: Width = 0.2
    slope: FiniteFloat = 1.0
    intercept: FiniteFloat = 0.0
    outlier_mean: FiniteFloat = 0.0
    outlier_log_var: float = Field(default=0.0, ge=-200, le=200)

    def _columns(self, rng: np.random.Generator) -> Design:
        return {"x": np.sort(rng.uniform(-2, 2, self.n)), "y": 0.0, "y_err": self.y_err}

    def fit_settings(self) -> dict[str, Any]:
        """So few points need priors: under the wide defaults, no line at all is a rival mode."""
        ranges = {
            "slope": (0.1, 1.9),
            "intercept": (-0.9, 0.9),
            "outlier_mean": (-2.4, 2.4),
            "outlier_log_var": (-7.2, 5.2),
        }
        if not all(low < getattr(self, name) < high for name, (low, high) in ranges.items()):
            return {}
        return {"prior": {name: f"uniform{ends}" for name, ends in ranges.items()}}


class HubbleScenario(RedshiftScenario):
    """Distances in flat ΛCDM, of which a tenth are of fainter supernovae of other types.

    Attributes:
        fraction: The mean of the objects' true probabilities of being of type Ia.
        shift: An error that is added to the classifier's probabilities.
        mu_err: The error of each distance modulus.
        z_max: The highest redshift.
        offset, non_ia_shift, non_ia_sigma: The true value of the model's parameter.
    """

    model = Hubble(weights="given")

    n: Count = 1000
    fraction: Probability = 0.9
    shift: Shift = 0.0
    mu_err: Width = 0.15
    z_max: float = Field(default=1.2, gt=0.02, le=3)
    omega_m: Share = 0.3
    offset: FiniteFloat = 0.0
    non_ia_shift: FiniteFloat = 1.0
    non_ia_sigma: Width = 0.8
    w0: float | None = Field(default=None, ge=-3, le=1)

    def source(self) -> Model:
        return Hubble(weights="given", cosmology=self._cosmology("flat-lcdm"))

    @property
    def _is_general(self) -> bool:
        return self.w0 is not None or super()._is_general

    def _columns(self, rng: np.random.Generator) -> Design:
        z = np.sort(rng.uniform(0.02, self.z_max, self.n))
        probabilities = classified(self.fraction, self.shift, np.zeros(self.n, bool), rng)
        return {"z": z, "mu": 0.0, "mu_err": self.mu_err, **probabilities}
