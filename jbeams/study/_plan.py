"""From a variant of a study to all that its runs share, by way of one pilot catalogue."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fingerprint import digest, fingerprint
from jbeams.analysis._fitting.estimation import explored
from jbeams.analysis._fitting.marginal import doubts_about_mode
from jbeams.analysis._fitting.search import target_of
from jbeams.analysis._fitting.selection_errors import assess_selection, precision_at
from jbeams.analysis._inputs import Inputs
from jbeams.analysis._learning import analysed
from jbeams.analysis._priors.joint_prior import weighted_draws
from jbeams.analysis._selection.cut import Cut
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._laplace import Mode
from jbeams.inference._workers import Progress
from jbeams.models._species import quadrature_size
from jbeams.study._replica import Replica
from jbeams.study._scenarios import Scenario
from jbeams.study._settings import Variant
from jbeams.study._source import Source
from jbeams.study._truth import Truth
from jbeams.tables._table import as_table

_BYTES_PER_OBJECT = 20_000  # for a gradient of the costliest model, with room to spare
_WIDEST = 1024
_CHECKED_DRAWS = 100


@dataclass(frozen=True)
class Plan:
    """Every run takes the pilot's resolved settings and priors.

    Attributes:
        joint_draws: For a calibration under a joint prior: points of it, and their running weights.
    """

    variant: Variant
    source: Source
    pilot: Analysis
    mode: Mode
    joint_draws: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, variant: Variant, progress: Progress) -> "Plan":
        source, pilot = _pilot(variant)
        rng = np.random.default_rng(variant.settings.seed)
        pilot, modes = explored(pilot, rng, progress, Checkpoint())
        return cls(variant, source, pilot, modes[0], _joint_draws(pilot, variant))

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes its own arrays, which pickling would round to its float32."""
        return _rebuilt, (self.variant, self.mode, jax.device_get(self.pilot.approximation))

    def warnings(self) -> list[str]:
        """About the pilot."""
        pilot, mode, rng = self.pilot, self.mode, np.random.default_rng(0)
        messages = [*pilot.catalogue.warnings, *doubts_about_mode(pilot, target_of(pilot), mode)]
        if pilot.selection is None:
            return messages
        near = (
            mode.position
            + rng.standard_normal((1, _CHECKED_DRAWS, mode.position.size)) @ mode.basis.T
        )
        return messages + assess_selection(pilot, near, precision_at(pilot, near))[1]

    def fingerprint(self) -> dict[str, Any]:
        """The pilot's. Its simulated values are rounded, since another processor may differ in
        their last digits; the design and the truth are not."""
        design, truth = self.variant.simulation._drawn(
            np.random.default_rng(self.variant.settings.seed)
        )
        table, fitted = self.pilot.inputs.table.arrays(), self.source.inputs.table
        simulated = {name: v.astype("<f4") for name, v in table.items() if v.dtype.kind == "f"}
        return fingerprint(self.pilot) | {
            "the data": digest(simulated),
            "the design": (as_table(design, "the design") if design else fitted).sha256(),
            "the truth": digest(truth),
        }

    def lanes(self) -> int:
        """Runs side by side in one array. On a CPU they would only wait for each other."""
        settings, size = self.variant.settings, self.mode.position.size
        if settings.width or jax.default_backend() == "cpu" or settings.devices > 1:
            return settings.width or 1
        memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        draws = settings.first_draws(size)
        each = _BYTES_PER_OBJECT * self.pilot.n_objects + 64 * size * (size + draws)
        return min(2 ** int(math.log2(max(memory / 2 / each, 1))), _WIDEST)


def _pilot(variant: Variant) -> tuple[Source, Analysis]:
    settings, simulation = variant.settings, variant.simulation
    design, truth = simulation._drawn(np.random.default_rng(settings.seed))
    given = variant.given
    source = simulation._source(design, settings, given)
    table, _ = source.drawn(jax.random.key(settings.seed), design, truth)
    pilot = analysed(
        variant.model, Inputs.of(as_table(table, "the simulation"), **variant.given), settings
    )
    if settings.calibrate and quadrature_size(pilot.model, pilot.data):
        raise InputError(
            "A calibration cannot go with photo_z, since the measured redshifts are not drawn from "
            "the model. Run the study without it, for the bias and coverage."
        )
    if isinstance(simulation, Replica):
        return source, _after_a_fit(pilot, simulation, source, truth)
    if settings.calibrate and isinstance(variant.source, Scenario):
        source = replace(simulation, model=pilot.model)._source(design, settings, given)
    return source, pilot


def _after_a_fit(pilot: Analysis, replica: Replica, source: Source, truth: Truth) -> Analysis:
    """Checked, and without what blinding has hidden."""
    if not np.isin(pilot.catalogue.rows, source.prepared.catalogue.rows).all():
        raise InputError(
            "These settings take in rows that the fit left out, and which are not simulated. Fit "
            "again with them, and study that fit."
        )
    reported = {row: at for row, at in pilot.reported.items() if at[0] not in replica.hidden}
    for row, (name, index) in reported.items():
        low, high = pilot.parameters.bounds(row, name, index)
        chosen = replica.blinded or not replica.changes.keys().isdisjoint({row, name})
        if (
            chosen
            and np.size(truth.get(name, ())) > index
            and not low <= truth[name].flat[index] <= high
        ):
            pilot.catalogue.warn(
                f"The truth of {row} lies outside its prior, where no fit can find it. Set "
                f"truth.{row} between {low:g} and {high:g}."
            )
    return replace(pilot, reported=reported)


def _joint_draws(pilot: Analysis, variant: Variant) -> tuple[np.ndarray, np.ndarray] | None:
    if not (variant.settings.calibrate and (prior := variant.settings.gaussian_prior)):
        return None
    points, log_weights = weighted_draws(prior, pilot.parameters)
    return points, np.cumsum(softmax(log_weights))


def _rebuilt(variant: Variant, mode: Mode, approximation: Cut | None) -> Plan:
    with jax.enable_x64():
        source, pilot = _pilot(variant)
        pilot = replace(pilot, approximation=approximation)
        return Plan(variant, source, pilot, mode, _joint_draws(pilot, variant))
