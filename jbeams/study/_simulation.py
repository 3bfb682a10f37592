"""What makes a catalogue: a model, the objects that it measures, and its true parameters."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jbeams.analysis._settings import Settings, checked
from jbeams.likelihood._contract import Model
from jbeams.likelihood._selection.cuts import Selection
from jbeams.study._source import Design, Source
from jbeams.tables._table import as_table

Truth = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Simulation:
    """Catalogues whose truth is known.

    Attributes:
        model: Its `simulate` draws the measured columns.
        design: A table of all other columns, or a function of a NumPy generator that gives one,
            always of the same shape. A column `true_ROLE` is simulated from in place of `ROLE`,
            which is left for the fit to read. `true_bias_ROLE` is added to what is simulated.
        truth: The model's parameters, or a function of a NumPy generator that gives them.
        selection, systematics: As for `jbeams.fit`. By default a study simulates with those that
            it fits with. Give them here to simulate with others, or False for none.
    """

    model: Model
    design: Any | Callable[[np.random.Generator], Any]
    truth: Truth | Callable[[np.random.Generator], Truth]
    _: KW_ONLY
    selection: Selection | Mapping[str, Any] | Literal[False] | None = None
    systematics: Any = None

    def catalogue(self, seed: int = 0) -> pd.DataFrame:
        """One catalogue, with `true_species` if the model tells it."""
        design, truth = self._drawn(np.random.default_rng(seed))
        with jax.enable_x64():
            source = self._source(design, Settings(), {})
            return pd.DataFrame(source.table(design, source.measured(jax.random.key(seed), truth)))

    @property
    def _varies(self) -> bool:
        """Whether each run has a design of its own."""
        return callable(self.design)

    def _drawn(self, rng: np.random.Generator) -> tuple[Design, dict[str, Any]]:
        design = as_table(self.design(rng) if callable(self.design) else self.design, "the design")
        truth = self.truth(rng) if callable(self.truth) else self.truth
        return design.arrays(), {name: np.asarray(v, dtype=float) for name, v in truth.items()}

    def _source(self, design: Design, settings: Settings, inputs: Mapping[str, Any]) -> Source:
        """The `settings` and `inputs` of a fit stand in for what this leaves open."""
        inputs, selection = dict(inputs), settings.selection
        if self.selection is not None:
            selection = checked(Settings, {"selection": self.selection or None}).selection
            inputs.pop("injections", None)
        if self.systematics is not None:
            inputs["systematics"] = None if self.systematics is False else self.systematics
        return Source.of(self.model, design, selection, settings, inputs)
