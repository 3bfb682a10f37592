"""How a run puts its measurements into the arrays that the host has prepared for it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jbeams.analysis._padding import repeating
from jbeams.inference._tracing import namespace
from jbeams.likelihood._contract import Data
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import (
    ABOVE,
    BELOW,
    LOWER,
    UPPER,
    has_limits,
    is_limit,
    reaches,
    role_of,
)
from jbeams.likelihood._pytrees import static
from jbeams.likelihood._selection.correction import clipped_reaches
from jbeams.likelihood._selection.cuts import Window
from jbeams.likelihood._simulator import with_injected
from jbeams.study._source import Survey


class Objects(NamedTuple):
    """A design, as the simulator and the fit have each prepared it.

    Attributes:
        biases: What is added to some measured columns after selection.
        rows: For each of the fit's rows, the simulator's. Those past `count` are padding.
    """

    simulated: Data
    biases: dict[str, Any]
    fitted: Data
    rows: Any
    count: Any


class PreparedDesign(NamedTuple):
    """What one run is given beside its key.

    Attributes:
        objects: None if every run has the pilot's.
        fits: False if its objects do not fit the compiled program, so that the pilot's stand in.
    """

    truth: dict[str, Any]
    objects: Objects | None
    fits: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """From a design and its measured columns to the likelihood that a fit of its table would have.

    Attributes:
        survey, likelihood, objects: The pilot's.
        cuts: Those of the fit's cuts on measured columns that the survey does not apply itself.
        ranges: For each simulated column that the fit reads: its role, and the least and the
            greatest value that it may hold.
    """

    survey: Survey
    likelihood: Likelihood
    objects: Objects
    cuts: Window
    ranges: tuple[tuple[str, float, float], ...] = static()

    def survey_of(self, design: PreparedDesign) -> Survey:
        objects = design.objects or self.objects
        likelihood = replace(self.survey.likelihood, data=objects.simulated)
        return replace(self.survey, likelihood=likelihood, biases=objects.biases)

    def observed(
        self, design: PreparedDesign, measured: Mapping[str, Any]
    ) -> tuple[Likelihood, Any]:
        """Also returns whether the measurements pass the checks that a table gets."""
        xp, objects = namespace(measured), design.objects or self.objects
        measured = {role: values[objects.rows] for role, values in measured.items()}
        data = with_injected(objects.fitted, measured, self.survey.likelihood)
        passes = xp.array(True)
        for role, low, high in self.ranges:
            values = measured[role].astype(float)
            allowed = xp.isfinite(values) & (low <= values) & (values <= high)
            if has_limits(self.survey.likelihood.data) and role == role_of(
                self.survey.likelihood.model
            ):
                blank = xp.isnan(values) & (data.objects.get(BELOW, 0) > 0)
                values, allowed = xp.where(blank, data[role], values), allowed | blank
                data = data.with_objects(reaches(measured[UPPER] > 0, measured[LOWER] > 0, blank))
                passes &= ~is_limit(data).all()
            data, passes = data.with_objects({role: values}), passes & allowed.all()
        likelihood, is_detected = self._selected(data)
        kept = np.arange(data.n_objects) < objects.count
        for cut in self.cuts:
            kept &= xp.asarray(cut.log_passing(data)) == 0
        if self.cuts:  # the rows that are kept come first, and fill the places of the others
            order = xp.argsort(~kept, stable=True)[repeating(xp.maximum(kept.sum(), 1), len(kept))]
            likelihood = likelihood.of_some(order)
        if likelihood.count is not None:
            likelihood = replace(likelihood, count=xp.asarray(kept.sum()))
        return likelihood, passes & kept.any() & xp.all(is_detected | ~kept)

    def _selected(self, data: Data) -> tuple[Likelihood, Any]:
        """Also returns which objects the fit's selection could have detected."""
        likelihood, xp = replace(self.likelihood, data=data), namespace(data)
        if (correction := likelihood.correction) is None:
            return likelihood, xp.array(True)
        by_object, possible = dict(correction.by_object), xp.array(True)
        if correction.cut is not None:
            log_detection = xp.asarray(correction.cut.log_passing(data))
            possible = log_detection > -np.inf
            if "log_detection" in by_object:
                by_object["log_detection"] = log_detection
        if has_limits(data):
            by_object |= clipped_reaches(correction, data, role_of(likelihood.model))
            possible = xp.where(is_limit(data), by_object[BELOW] + by_object[ABOVE] > 0, possible)
        return replace(likelihood, correction=replace(correction, by_object=by_object)), possible
