"""The set-ups of Hinton, Kim & Davis (2017), §3. `n` counts the objects that are detected."""

from typing import Any, Self

import numpy as np
import pydantic
from pydantic import FiniteFloat

from jbeams.likelihood._selection.cuts import Edges
from jbeams.models import Selected
from jbeams.study._scenarios.base import Count, Scatter, Scenario, Width
from jbeams.study._source import Design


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
