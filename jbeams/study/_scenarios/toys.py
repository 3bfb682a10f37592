"""The small set-ups: mixtures, lines, regressions, selected normals and a Hubble diagram."""

import itertools
from typing import Any, Self

import numpy as np
import pydantic
from pydantic import Field, FiniteFloat

from jbeams.likelihood._contract import Model
from jbeams.likelihood._cuts import Edges
from jbeams.models import Beams, Hubble, Line, Regression, Selected
from jbeams.parts._light_curves import Scatter
from jbeams.study._scenarios.base import (
    Count,
    Probability,
    RedshiftScenario,
    Scenario,
    Share,
    Shift,
    Width,
    classified,
)
from jbeams.study._simulation import Design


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


class _SelectedScenario(Scenario):
    """A normal population, seen through a cut.

    Attributes:
        lower: Only values above this are detected.
        upper: Only values below this are detected.
        width: The softness of those edges.
        y_err: The error of each measured value.
        mu, sigma: The true value of the model's parameter.
    """

    n: Count = 100
    lower: float
    upper: float = np.inf
    width: Scatter = 0.0
    y_err: Scatter = 0.0

    @pydantic.model_validator(mode="after")
    def _has_a_valid_cut(self) -> Self:
        self._edges()
        return self

    def fit_settings(self) -> dict[str, Any]:
        selection = self._edges().model_dump(exclude_defaults=True)
        several = {"columns": {"y": list(self._roles)}} if len(self._roles) > 1 else {}
        return several | ({"selection": selection} if selection else {})

    def _columns(self, rng: np.random.Generator) -> Design:
        return {f"{role}_err": self.y_err for role in self._roles if self.y_err}

    def _edges(self) -> Edges:
        return Edges(**self.model_dump(include=set(Edges.model_fields)))

    @property
    def _roles(self) -> tuple[str, ...]:
        return self.model.model_dump()["y"]


class SelectedScenario(_SelectedScenario):
    """§3.2; with a `lower` of -inf, §3.1."""

    model = Selected()

    lower: float = 85.0
    mu: FiniteFloat = 100.0
    sigma: Width = 10.0


class SelectedPlaneScenario(_SelectedScenario):
    """§3.3: x + 0.2 y > 92.

    Attributes:
        coefficients: The combination of x and y that is cut.
    """

    model = Selected(y=("x", "y"))

    lower: float = 92.0
    coefficients: tuple[FiniteFloat, FiniteFloat] = (1.0, 0.2)
    mu: tuple[FiniteFloat, FiniteFloat] = (100.0, 30.0)
    sigma: tuple[Width, Width] = (10.0, 5.0)


_POPULATION_CORR = 0.3


class RegressionScenario(Scenario):
    """Each true predictor is a unit normal.

    Attributes:
        intercept, scatter, outlier_fraction, outlier_scatter: The true value of the model's
            parameter.
        slope: The true slope. A list gives several predictors.
        x_err, y_err: The typical error. Each object's is 0.5 to 1.5 times that.
        error_corr: The correlation between any two of an object's errors.
        limited: The share of objects that have a threshold, below which y is an upper limit.
        lower: The survey keeps only objects whose y is above this.
    """

    model = Regression()

    n: Count = 300
    intercept: FiniteFloat = 1.0
    slope: FiniteFloat | tuple[FiniteFloat, ...] = 2.0
    scatter: Scatter = 0.5
    x_err: Scatter = 0.3
    y_err: Scatter = 0.3
    error_corr: float = Field(default=0.0, ge=0, lt=1)
    outlier_fraction: float = Field(default=0.0, ge=0, lt=0.5)
    outlier_scatter: Width = 3.0
    limited: Share = 0.0
    lower: FiniteFloat | None = None

    def source(self) -> Model:
        return Regression(
            x=self._predictors, outliers="widened" if self.outlier_fraction else "none"
        )

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        shape, count = np.shape(self.slope), len(self._predictors)
        correlations = np.full(count * (count - 1) // 2, _POPULATION_CORR)
        population = {"x_mean": np.zeros(shape), "x_sd": np.ones(shape), "x_corr": correlations}
        return super().truth(rng) | population

    def fit_settings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"outliers": "widened"} if self.outlier_fraction else {}
        return found | ({} if self.lower is None else {"selection": {"lower": self.lower}})

    @property
    def _predictors(self) -> tuple[str, ...]:
        if not isinstance(self.slope, tuple):
            return ("x",)
        return tuple(f"x{number + 1}" for number in range(len(self.slope)))

    def _columns(self, rng: np.random.Generator) -> Design:
        design: Design = {}
        for role in (variables := (*self._predictors, "y")):
            typical = self.y_err if role == "y" else self.x_err
            design[role] = np.linspace(0, 1, self.n)  # until it is simulated
            design[f"{role}_err"] = typical * rng.uniform(0.5, 1.5, self.n)
        if self.error_corr:
            pairs = itertools.combinations(variables, 2)
            design |= {f"corr_{a}_{b}": self.error_corr for a, b in pairs}
        if self.limited:
            spread = np.hypot(np.linalg.norm(self.slope), self.scatter)
            floor = max(self.intercept - spread, -np.inf if self.lower is None else self.lower)
            design["y"] = floor + spread * rng.uniform(0.1, 1.5, self.n)
            design["upper_limit"] = 1 * (np.arange(self.n) < self.limited * self.n)
        return design
