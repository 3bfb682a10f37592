"""A simulation made ready for one design: from a key and a truth to a table."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jbeams._errors import InputError, listing
from jbeams.analysis._inputs import Inputs
from jbeams.analysis._likelihood import Likelihood
from jbeams.analysis._limits.columns import censored
from jbeams.analysis._limits.ranges import has_limits, role_of
from jbeams.analysis._preparation import Prepared, prepare
from jbeams.analysis._selection import setup as selecting
from jbeams.analysis._selection.cut import Window
from jbeams.analysis._selection.injected import Injected, read_injections
from jbeams.analysis._selection.settings import Selection
from jbeams.analysis._settings import Settings
from jbeams.analysis._simulator import (
    INJECTION,
    MOST_ATTEMPTS,
    TRUE_SPECIES,
    simulate,
    with_coefficients,
)
from jbeams.analysis._table_settings import TableSettings
from jbeams.models._contract import Model, Parameters
from jbeams.models._species import species_of
from jbeams.tables._columns import Column, find_headers
from jbeams.tables._table import Table, as_table

Design = dict[str, Any]

_HIDDEN = "true_"
BIAS = "true_bias_"
"""Starts the name of a design's column that is added to a measured one, after selection."""


@dataclass(frozen=True)
class Source:
    """The simulator of a likelihood.

    Attributes:
        defaults: The true values that the model fixes by itself.
        absent: The columns that the design leaves to the simulator. They have stand-ins here.
    """

    inputs: Inputs
    settings: TableSettings
    prepared: Prepared
    likelihood: Likelihood
    injected: Injected | None
    defaults: dict[str, Any]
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
        inputs = Inputs.of(_true_table(design, absent), **given)
        own = TableSettings(cov_form=settings.cov_form)
        prepared = prepare(model, inputs, own, bool(selection or kept or inputs.injections))
        return cls.of_prepared(inputs, own, prepared, selection, kept, absent)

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
        likelihood = jax.device_put(Likelihood.of(prepared, correction))
        return cls(inputs, settings, prepared, likelihood, injected, defaults, absent)

    def for_design(self, design: Design) -> "Source":
        table, likelihood = _true_table(design, self.absent), self.likelihood
        if (prepared := self.prepared.for_table(table)) is None:
            inputs, selected = replace(self.inputs, table=table), likelihood.correction is not None
            prepared = prepare(self.prepared.model, inputs, self.settings, selected)
            likelihood = Likelihood.of(prepared, likelihood.correction)
        return replace(self, prepared=prepared, likelihood=replace(likelihood, data=prepared.data))

    def drawn(self, key: Array, design: Design, truth: Parameters) -> tuple[Any, dict[str, Any]]:
        """The table that a fit gets, and the truth with the systematics that were drawn."""
        measured, whole = self._measured(key, truth)
        catalogue = self.prepared.catalogue
        for role in (name.removeprefix(BIAS) for name in design if name.startswith(BIAS)):
            measured[role] = measured[role] + design[BIAS + role][catalogue.rows]
        if self.injected is not None:
            measured = {catalogue.headers.get(role, role): v for role, v in measured.items()}
        seen = {n: v[catalogue.rows] for n, v in design.items() if not n.startswith(_HIDDEN)}
        return seen | dict.fromkeys(column.role for column in self.absent) | measured, whole

    def _measured(self, key: Array, truth: Parameters) -> tuple[Design, dict[str, Any]]:
        """By role."""
        count = len(self.prepared.directions.labels)
        try:
            measured, whole = jax.device_get(
                _measure(key, {**self.defaults, **truth}, self.likelihood, count)
            )
        except KeyError as missing:
            raise InputError(f"The simulation's truth lacks {missing}.") from None
        except NotImplementedError as lack:
            raise InputError(f"{lack} Define its method simulate.") from None
        if lacking := [column.role for column in self.absent if column.role not in measured]:
            raise InputError(
                f"The design lacks {listing(lacking)}, which the model does not simulate. Add it."
            )
        if self.injected is not None:  # the survey has selected on their other columns too
            rows, indices = self.injected.catalogue, measured.pop(INJECTION)
            headers = self.prepared.catalogue.headers
            measured |= {r: rows[r][indices] for r in rows if r in headers and r != "name"}
        if has_limits(data := self.prepared.data):
            role = role_of(self.prepared.model)
            measured |= censored(data, role, measured[role])
        species = species_of(self.prepared.model, self.prepared.data)
        if TRUE_SPECIES in measured and species:
            measured[TRUE_SPECIES] = np.array(species)[measured[TRUE_SPECIES]]
        return measured, whole


def _absent_columns(model: Model, design: Design) -> list[Column]:
    """The measured ones. Where none is marked as shiftable, any that is needed may be one."""
    columns = {column.role: column for column in model.columns()}
    if any(column.shiftable for column in columns.values()):
        return [c for c in columns.values() if c.shiftable and c.role not in design]
    found, _ = find_headers(_true_table(design, []), columns, {})
    return [
        c for c in columns.values() if c.required and c.kind == "number" and c.role not in found
    ]


def _true_table(design: Design, absent: Sequence[Column]) -> Table:
    true = {n.removeprefix(_HIDDEN): v for n, v in design.items() if n.startswith(_HIDDEN)}
    count = len(next(iter(design.values())))
    stand_ins = {column.role: _stand_in(column, count) for column in absent}
    return as_table(design | stand_ins | true, "the design")


def _stand_in(column: Column, count: int) -> np.ndarray:
    """Values that differ, and that the column may hold."""
    low, high = max(column.above, column.within[0]), column.within[1]
    if low == -np.inf:
        low = min(high - 1, 0)
    return np.linspace(low, min(high, low + 1), count + 1)[1:]


@functools.partial(jax.jit, static_argnums=3)
def _measure(key: Array, truth: Parameters, likelihood: Likelihood, n_systematics: int) -> Any:
    key, whole = with_coefficients(key, truth, n_systematics)
    return simulate(key, whole, MOST_ATTEMPTS, likelihood), whole
