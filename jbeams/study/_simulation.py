"""What makes a catalogue: a model, the objects that it measures, and its true parameters."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jbeams._errors import InputError
from jbeams.models._contract import Data, Model, Parameters
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._table import as_table

Truth = Mapping[str, ArrayLike]

TRUE_SPECIES = "true_species"

_HIDDEN = "true_"


@dataclass(frozen=True)
class Simulation:
    """Catalogues whose truth is known.

    Attributes:
        model: Its `simulate` draws the measured columns.
        design: A table of all other columns, or a function of a NumPy generator that gives one,
            always of the same shape. A column `true_ROLE` is simulated from in place of `ROLE`,
            which is left for the fit to read.
        truth: The model's parameters, or a function of a NumPy generator that gives them.
    """

    model: Model
    design: Any | Callable[[np.random.Generator], Any]
    truth: Truth | Callable[[np.random.Generator], Truth]

    def catalogue(self, seed: int = 0) -> pd.DataFrame:
        """One catalogue, with `true_species` if the model tells it."""
        design, measured = self._measured(seed)
        seen = {name: values for name, values in design.items() if not name.startswith(_HIDDEN)}
        return pd.DataFrame(seen | measured)

    def _measured(self, seed: int, draw: int = 0) -> tuple[dict[str, Any], dict[str, Any]]:
        """The design of a seed, and one of the draws of its measured columns."""
        design, truth = self._drawn(np.random.default_rng(seed))
        with jax.enable_x64():
            model, data, defaults = self._prepared(design)
            key = jax.random.key(seed ^ draw)
            try:
                measured = jax.device_get(_measure(model, key, defaults | truth, data))
            except KeyError as missing:
                raise InputError(f"The simulation's truth lacks {missing}.") from None
            except NotImplementedError as lack:
                raise InputError(f"{lack} Define its method simulate.") from None
        if TRUE_SPECIES in measured and (species := model._all_species(data)):
            measured[TRUE_SPECIES] = np.array(species)[measured[TRUE_SPECIES]]
        return design, measured

    def _drawn(self, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
        design = as_table(self.design(rng) if callable(self.design) else self.design, "the design")
        truth = self.truth(rng) if callable(self.truth) else self.truth
        stand_in = np.linspace(0, 1, design.n_rows)
        absent = [c.role for c in self.model.columns() if c.shiftable and c.role not in design]
        return (
            design.arrays() | dict.fromkeys(absent, stand_in),
            {name: np.asarray(value, dtype=float) for name, value in truth.items()},
        )

    def _prepared(self, design: Mapping[str, Any]) -> tuple[Model, Data, dict[str, Any]]:
        """The model as the design resolves it, its data, and the values that it fixes."""
        model = self.model._resolved(true_catalogue(self.model, design))
        data = model.prepare(true_catalogue(model, design))
        fixed = {n: p for n, p in model.priors(data).items() if not isinstance(p, Distribution)}
        return model, data, {name: np.asarray(value, float) for name, value in fixed.items()}


def true_catalogue(model: Model, design: Mapping[str, Any]) -> Catalogue:
    true = {n.removeprefix(_HIDDEN): v for n, v in design.items() if n.startswith(_HIDDEN)}
    return Catalogue(as_table({**design, **true}, "the design"), model.columns())


@functools.partial(jax.jit, static_argnums=0)
def _measure(model: Model, key: Array, parameters: Parameters, data: Data) -> dict[str, Array]:
    return dict(model.simulate(key, parameters, data))
