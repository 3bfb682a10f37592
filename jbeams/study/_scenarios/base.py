"""What every named set-up has."""

import abc
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pydantic
from pydantic import Field, FiniteFloat

from jbeams.likelihood._contract import Model
from jbeams.study._simulation import Simulation
from jbeams.study._source import Design

Count = Annotated[int, Field(ge=2, le=10**8)]
Width = Annotated[FiniteFloat, Field(gt=0)]
Scatter = Annotated[FiniteFloat, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Shift = Annotated[float, Field(ge=-1, le=1)]


class Scenario(pydantic.BaseModel, abc.ABC):
    """A built-in simulation. Its fields are the `sim.` settings.

    Attributes:
        n: The number of objects that are detected.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    model: ClassVar[Model]
    """Of the kind that fits the catalogues by default."""

    n: Count

    @abc.abstractmethod
    def _columns(self, rng: np.random.Generator) -> Design:
        """Arrays, or one value for all objects."""

    def design(self, rng: np.random.Generator) -> Design:
        columns = {"name": np.arange(1, self.n + 1), **self._columns(rng)}
        return {name: np.broadcast_to(values, self.n) for name, values in columns.items()}

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def for_terms(self, needed: Collection[str]) -> Self:
        """With true values for the quantities that further terms need."""
        return self

    def source(self) -> Model:
        """What simulates, unless a model is being calibrated: that one does so itself."""
        return self.model

    def fit_settings(self) -> dict[str, Any]:
        """What a fit needs beyond its defaults."""
        return {}

    def systematics(self) -> pd.DataFrame | None:
        return None

    def simulation(self) -> Simulation:
        return Simulation(
            self.source(),
            self.design,
            self.truth,
            selection=self.fit_settings().get("selection"),
            systematics=self.systematics(),
        )

    def settled(self, seed: int) -> dict[str, Any]:
        """The fields, with any that `catalogue` draws for this seed."""
        truth = self.simulation()._drawn(np.random.default_rng(seed))[1]
        drawn = {key: values.tolist() for key, values in truth.items()}
        given = {key: drawn.get(key) if value is None else value for key, value in self}
        return {key: value for key, value in given.items() if value is not None}

    def catalogue(self, seed: int) -> pd.DataFrame:
        return self.simulation().catalogue(seed)


def classified(
    mean: float, shift: float, confirmed: np.ndarray, rng: np.random.Generator
) -> Design:
    """Probabilities from a power law on [0, 1], of which a mean of ⅔ gives the density 2P."""
    true = np.where(confirmed, 1.0, rng.power(mean / (1 - mean), confirmed.size))
    return {"true_prob": true, "prob": np.where(confirmed, 1.0, (true + shift).clip(0, 1))}
