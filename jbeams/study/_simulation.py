"""What makes a catalogue: a model, a design and a truth, and the way from those to a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jbeams._configuration import checked
from jbeams._errors import InputError, listing
from jbeams.analysis import _selecting as selecting
from jbeams.analysis._injections import Injected, read_injections
from jbeams.analysis._preparation import Inputs, Prepared, prepare
from jbeams.analysis._settings import Settings, TableSettings
from jbeams.fitting._arguments import inputs_of
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._cuts import Selection, Window
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import censored, has_limits, role_of
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._simulator import (
    INJECTION,
    MOST_ATTEMPTS,
    TRUE_SPECIES,
    simulate,
    with_coefficients,
)
from jbeams.likelihood._species import species_of
from jbeams.tables._cells import LOWER, UPPER
from jbeams.tables._columns import Column, find_headers, response_of
from jbeams.tables._table import Table, as_table

Design = dict[str, Any]

_HIDDEN = "true_"
BIAS = "true_bias_"
"""Starts the name of a design's column that is added to a measured one, after selection."""


@pytree
class Survey:
    """The pure part of a simulation.

    Attributes:
        defaults: The true values that the model fixes by itself.
        biases: What is added to some measured columns after selection.
        thresholds: Beyond these, a value becomes a limit, unless its row has a limit of its own.
    """

    likelihood: Likelihood
    defaults: dict[str, Any]
    biases: dict[str, Any]
    n_systematics: int = static()
    thresholds: Any = (-np.inf, np.inf)

    def measure(self, key: Array, truth: Parameters) -> tuple[Design, dict[str, Any]]:
        """Returns the measured columns by role, and the truth with the systematics it drew."""
        key, whole = with_coefficients(key, {**self.defaults, **truth}, self.n_systematics)
        measured = simulate(key, whole, MOST_ATTEMPTS, self.likelihood)
        if has_limits(data := self.likelihood.data):
            role = role_of(self.likelihood.model)
            measured |= censored(data, role, measured[role], self.thresholds)
        return measured | {r: measured[r] + bias for r, bias in self.biases.items()}, dict(whole)


_measure = compiled_quickly(Survey.measure)


@dataclass(frozen=True)
class Source:
    """The simulator of a likelihood.

    Attributes:
        absent: The columns that the design leaves to the simulator. They have stand-ins here.
    """

    inputs: Inputs
    settings: TableSettings
    prepared: Prepared
    survey: Survey
    injected: Injected | None
    absent: Sequence[Column]

    @classmethod
    def of(
        cls,
        model: Model,
        design: Design,
        selection: Selection | None,
        settings: Settings,
        given: Mapping[str, Any],
    ) -> "Source":
        """`settings` are the fit's, and `given` has any systematics, covariance and injections."""
        if not isinstance(model, Model):
            raise InputError(f"Simulate with a model such as jbeams.models.Line(), not {model!r}.")
        absent, kept = _absent_columns(model, design), selecting.measured_cuts(model, settings.cuts)
        if any(name.startswith(BIAS) for name in design):
            kept = ()  # the fit's own cuts then remove rows
        inputs = inputs_of(_true_table(model, design, absent), **given)
        own = TableSettings(cov_form=settings.cov_form)
        prepared = prepare(model, inputs, own, bool(selection or kept or inputs.injections))
        kept = () if has_limits(prepared.data) else kept  # a cut goes by the number in the table
        source = cls.of_prepared(inputs, own, prepared, selection, kept, absent)
        return replace(source, survey=replace(source.survey, biases=_biases(design, prepared)))

    @classmethod
    def of_prepared(
        cls,
        inputs: Inputs,
        settings: TableSettings,
        prepared: Prepared,
        selection: Selection | None,
        kept: Window,
        absent: Sequence[Column] = (),
    ) -> Self:
        model, data, injected = prepared.model, prepared.data, None
        selection = selecting.resolved(selection, model, data, bool(inputs.injections))
        if selection is not None and inputs.injections is not None:
            injected = read_injections(inputs.injections, selection.injected or 0, prepared)
        correction = selecting.as_simulated(selection, model, kept, injected, data)
        priors = model.priors(data).items()
        defaults = {n: np.asarray(p, float) for n, p in priors if not isinstance(p, Distribution)}
        likelihood = jax.device_put(prepared.likelihood(correction))
        survey = Survey(likelihood, defaults, {}, len(prepared.directions.labels))
        return cls(inputs, settings, prepared, survey, injected, absent)

    def for_design(self, design: Design) -> "Source":
        table = _true_table(self.prepared.model, design, self.absent)
        likelihood = self.survey.likelihood
        if (prepared := self.prepared.for_table(table)) is None:
            inputs, selected = replace(self.inputs, table=table), likelihood.correction is not None
            prepared = prepare(self.prepared.model, inputs, self.settings, selected)
            likelihood = prepared.likelihood(likelihood.correction)
        survey = Survey(
            replace(likelihood, data=prepared.data),
            self.survey.defaults,
            _biases(design, prepared),
            len(prepared.directions.labels),
        )
        return replace(self, prepared=prepared, survey=survey)

    def measured(self, key: Array, truth: Parameters) -> Design:
        """Returns new measured columns by role, or says what the simulation lacks for that."""
        try:
            measured, _ = jax.device_get(_measure(self.survey, key, truth))
        except KeyError as missing:
            raise InputError(f"The simulation's truth lacks {missing}.") from None
        except NotImplementedError as lack:
            raise InputError(f"{lack} Define its method simulate.") from None
        if lacking := [column.role for column in self.absent if column.role not in measured]:
            raise InputError(
                f"The design lacks {listing(lacking)}, which the model does not simulate. Add it."
            )
        return measured

    def table(self, design: Design, measured: Design) -> Any:
        """Returns the table that a fit gets."""
        catalogue, cells = self.prepared.catalogue, self._cells(measured)
        if self.injected is not None:
            cells = {catalogue.headers.get(role, role): v for role, v in cells.items()}
        seen = {n: v[catalogue.rows] for n, v in design.items() if not n.startswith(_HIDDEN)}
        return seen | dict.fromkeys(column.role for column in self.absent) | cells

    def places_of(self, rows: np.ndarray) -> np.ndarray:
        """Returns where some rows of that table are in the measured columns."""
        return rows

    def _cells(self, measured: Design) -> Design:
        """Returns the columns that the measured ones fill in a table, by role."""
        catalogue, cells = self.prepared.catalogue, dict(measured)
        if has_limits(self.prepared.data):
            cells = {r: v for r, v in cells.items() if r in catalogue or r not in {UPPER, LOWER}}
        if self.injected is not None:  # the survey has selected on their other columns too
            rows, indices = self.injected.catalogue, cells.pop(INJECTION)
            others = (r for r in rows if r in catalogue.headers and r not in {"name", *cells})
            cells |= {role: rows[role][indices] for role in others}
        if TRUE_SPECIES in cells and (names := species_of(self.prepared.model, self.prepared.data)):
            cells[TRUE_SPECIES] = np.array(names)[cells[TRUE_SPECIES]]
        return cells


def hides_nothing(model: Model, design: Design) -> bool:
    """Says whether the fit gets to see every column as it is simulated from."""
    true = _true_columns(model, design).items()
    return all(name in design and np.array_equal(values, design[name]) for name, values in true)


def _true_columns(model: Model, design: Design) -> Design:
    """The response is what gets simulated, so a true one is only the record of an earlier table."""
    if (
        not (true := _starting(_HIDDEN, design))
        or (response := response_of(model.columns())) is None
    ):
        return true
    return {role: values for role, values in true.items() if role != response.role}


def _starting(prefix: str, design: Design) -> Design:
    return {name.removeprefix(prefix): v for name, v in design.items() if name.startswith(prefix)}


def _biases(design: Design, prepared: Prepared) -> Design:
    return {role: v[prepared.catalogue.rows] for role, v in _starting(BIAS, design).items()}


def _absent_columns(model: Model, design: Design) -> list[Column]:
    """Returns the measured columns that the design lacks. Where none is marked as shiftable, any
    that is needed may be one."""
    columns = {column.role: column for column in model.columns()}
    if any(column.shiftable for column in columns.values()):
        return [c for c in columns.values() if c.shiftable and c.role not in design]
    found, _ = find_headers(_true_table(model, design, []), columns, {})
    return [
        c for c in columns.values() if c.required and c.kind == "number" and c.role not in found
    ]


def _true_table(model: Model, design: Design, absent: Sequence[Column]) -> Table:
    count = len(next(iter(design.values())))
    stand_ins = {column.role: _stand_in(column, count) for column in absent}
    return as_table(design | stand_ins | _true_columns(model, design), "the design")


def _stand_in(column: Column, count: int) -> np.ndarray:
    low, high = max(column.above, column.within[0]), column.within[1]
    if low == -np.inf:
        low = min(high - 1, 0)
    values = np.linspace(low, min(high, low + 1), count + 1)[1:]
    return np.random.default_rng(list(column.role.encode())).permutation(values)  # no two alike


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
        """Returns one catalogue, with `true_species` if the model tells it."""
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
