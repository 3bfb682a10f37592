"""A scaling relation with errors in every variable."""

import itertools
from typing import Any

import numpy as np
from pydantic import Field, FiniteFloat

from jbeams.likelihood._contract import Model
from jbeams.models import Regression
from jbeams.study._scenarios.base import Count, Scatter, Scenario, Share, Width
from jbeams.study._source import Design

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
