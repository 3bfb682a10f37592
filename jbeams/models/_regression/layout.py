"""The shapes and names of the parameters, for some predictors and components."""

import itertools
from typing import Any, NamedTuple

import numpy as np


class Layout(NamedTuple):
    """Vectors go by component, and within that by predictor."""

    x: tuple[str, ...]
    components: int

    @property
    def labels(self) -> dict[str, list[str]]:
        """A parameter without any is a single number."""
        numbers = [str(n + 1) for n in range(self.components)] * (self.components > 1)
        named = [] if self.x == ("x",) else list(self.x)
        pairs = [f"{a},{b}" for a, b in itertools.combinations(self.x, 2)]

        def each(own: list[str]) -> list[str]:
            return [f"{n},{name}" for n in numbers for name in own] or own or numbers

        found = {"slope": named, "x_mean": each(named), "x_sd": each(named), "x_share": numbers}
        return {name: v for name, v in (found | {"x_corr": pairs and each(pairs)}).items() if v}

    def by_predictor(self, values: np.ndarray) -> Any:
        return values if "slope" in self.labels else values[0]

    def by_component(self, values: np.ndarray) -> Any:
        return np.tile(values, self.components) if "x_mean" in self.labels else values[0]
