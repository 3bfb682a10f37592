"""A run's arrays: the host prepares each design, and the run puts its measurements in.

`prepare` is NumPy, so it sees only stand-ins for the measured columns. That is right only if the
model computes nothing from them for its likelihood, which is checked here too.
"""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._agreement import are_equal
from jbeams.analysis._analysis import Analysis, OtherGroups
from jbeams.analysis._layout import goes_by_row, padded, repeating
from jbeams.analysis._preparation import Prepared
from jbeams.analysis._selecting import measured_cuts
from jbeams.fitting._search import Scheme
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode
from jbeams.inference._tracing import namespace
from jbeams.likelihood._contract import Data
from jbeams.likelihood._correction import clipped_reaches
from jbeams.likelihood._cuts import Window
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import ABOVE, BELOW, has_limits, is_limit, reaches, role_of
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._simulator import with_injected
from jbeams.study._simulation import Design, Source, Survey, hides_nothing
from jbeams.tables._cells import LOWER, UPPER
from jbeams.tables._columns import Column
from jbeams.tables._table import Table, as_table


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


@pytree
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
        likelihood, xp = self.likelihood.of(data), namespace(data)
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


_FAR = 100  # standard deviations of a column: how far the check moves its values
_ROWS_DIFFER = "a cut removes other rows in each run, and the model does not take each row alone"


@dataclass(frozen=True)
class Designer:
    """Prepares designs in the shapes of the pilot's.

    Attributes:
        design, source, measured: The pilot's.
        pilot: The analysis of its table.
        stand_ins: Its measured columns, moved inside the fit's cuts so that no row is dropped.
        analysis: Of the table that has those.
    """

    design: Design
    source: Source
    measured: Design
    pilot: Analysis
    stand_ins: Design
    analysis: Analysis
    observer: Observer

    @classmethod
    def of(
        cls, design: Design, source: Source, measured: Design, pilot: Analysis, varies: bool
    ) -> "Designer":
        """`varies` says whether other designs will follow, of which cuts may leave more rows."""
        columns = [column for column in pilot.model.columns() if column.role in measured]
        ranges = tuple((c.role, *_range_of(c)) for c in columns if c.role in pilot.data.objects)
        cuts = {role: ends for role, ends in pilot.catalogue.cuts.items() if role in measured}
        stand_ins = measured | {role: np.clip(measured[role], *cuts[role]) for role in cuts}
        analysis = pilot
        if any(not np.array_equal(stand_ins[r], measured[r], equal_nan=True) for r in cuts):
            with contextlib.suppress(InputError, OtherGroups):  # the check then fails
                analysis = pilot.for_table(_table(source, design, stand_ins), pilot.posterior.terms)
        likelihood = analysis.padded.likelihood
        if varies and likelihood.count is not None:
            likelihood = padded(analysis.posterior.likelihood, analysis.catalogue.table.n_rows)
        applied = getattr(source.survey.likelihood.correction, "kept", ())
        own = tuple(
            cut
            for cut in measured_cuts(pilot.model, cuts)
            if not any((cut.roles, cut.ends) == (other.roles, other.ends) for other in applied)
        )
        if own and likelihood.count is None:
            likelihood = replace(likelihood, count=np.array(analysis.n_objects))
        objects = _objects(source, analysis.prepared, likelihood.data.n_objects)
        observer = Observer(source.survey, likelihood, objects, own, ranges)
        return cls(design, source, measured, pilot, stand_ins, analysis, observer)

    def prepared(self, design: Design, truth: dict[str, Any]) -> PreparedDesign:
        usual = self.observer.objects
        names = (design.keys() | self.design.keys()) - ({"name"} - design.keys())
        if all(np.array_equal(design.get(name, ()), self.design.get(name, ())) for name in names):
            return PreparedDesign(truth, usual, np.True_)
        found = self._objects_of(design)
        if found is None or _shapes(found) != _shapes(usual):
            return PreparedDesign(truth, usual, np.False_)
        return PreparedDesign(truth, found, np.True_)

    def _objects_of(self, design: Design) -> Objects | None:
        """Returns None if the design changes more than those."""
        source, usual = self.source.for_design(design), self.observer.likelihood
        same_rows = np.array_equal(
            source.prepared.catalogue.rows, self.source.prepared.catalogue.rows
        )
        if not (
            same_rows and _share_errors(source.survey.likelihood, self.source.survey.likelihood)
        ):
            return None
        try:
            prepared = self._as_the_fit_prepares(design, source)
        except (InputError, OtherGroups):  # the host's own run says what is wrong
            return None
        if prepared is None:
            return None
        count, length = prepared.data.n_objects, usual.data.n_objects
        has_room = count == length or (count < length and usual.count is not None)
        if not has_room or _labels(prepared) != _labels(self.analysis.prepared):
            return None
        return _objects(source, prepared, length)

    def _as_the_fit_prepares(self, design: Design, source: Source) -> Prepared | None:
        """Returns None if its errors would be shared in another way."""
        if self._prepares_as_the_simulator and hides_nothing(source.prepared.model, design):
            return source.prepared
        table, first = _table(source, design, self.stand_ins), self.analysis
        if (prepared := first.prepared.for_table(table)) is not None:
            return prepared
        analysis = first.for_table(table, ())
        alike = _share_errors(analysis.posterior.likelihood, first.posterior.likelihood)
        return analysis.prepared if alike else None

    @functools.cached_property
    def _prepares_as_the_simulator(self) -> bool:
        """Whether the fit and the simulator make the same arrays of any design.

        They do if one model reads the same columns for both. Only the measured values then differ,
        and `obstacle` checks that nothing is made of those.
        """
        ours, theirs = self.analysis.prepared, self.source.prepared
        measured = {role: ours.data[role] for role, *_ in self.observer.ranges}
        return (
            (ours.model, ours.catalogue.headers) == (theirs.model, theirs.catalogue.headers)
            and not (ours.catalogue.cuts or ours.catalogue._choice.conditions or ours.error_role)
            and np.array_equal(ours.catalogue.rows, theirs.catalogue.rows)
            and are_equal(ours.data, theirs.data.with_objects(measured))
        )

    def obstacle(self, mode: Mode) -> str | None:
        """Returns why runs cannot be compiled, if they would differ from fits of their tables."""
        if (pilot := self.pilot).settings.devices > 1:
            return "the objects are shared among several devices"
        name, likelihood = type(pilot.model).__name__, self.observer.likelihood
        if self.observer.cuts and not goes_by_row(likelihood):
            return _ROWS_DIFFER

        def value(likelihood: Likelihood) -> float:
            posterior = replace(pilot.posterior, likelihood=likelihood)
            density = Scheme.of(pilot).target(posterior).density
            return compiled_potential(density)(mode.position + mode.basis.sum(axis=1) / 2)[0]

        def agree(one: Likelihood, other: Likelihood) -> bool:
            return are_equal(one, other) or bool(np.isclose(value(one), value(other), 1e-11, 1e-8))

        prepares = f"{name} reads the measured columns by way of prepare, a formula or another name"
        if not agree(self._observed(self.measured), pilot.padded.likelihood):
            return _ROWS_DIFFER if self.observer.cuts else prepares
        missed = map(self._with_what_a_run_misses, (-1, 1))
        if all(data and agree(replace(likelihood, data=data), likelihood) for data in missed):
            return None
        return prepares

    def _observed(self, measured: Design) -> Likelihood:
        return self.observer.observed(PreparedDesign({}, None, True), measured)[0]

    def _with_what_a_run_misses(self, side: int) -> Data | None:
        """Returns the usual arrays, but with every number that `prepare` makes of other
        measurements and a run does not. None if those change the rows or the shapes."""
        far, usual = self._far_off(side), self.observer.objects
        try:
            prepared = self.analysis.prepared.for_table(_table(self.source, self.design, far))
        except InputError:
            return None
        if prepared is None:
            return None
        right, ours = _objects(self.source, prepared, len(usual.rows)).fitted, self._observed(far)
        if _shapes(right) != _shapes(usual.fitted):
            return None
        seen = Data({key: ours.data[key] for key in right.objects}, ours.data.shared)
        return jax.tree.map(lambda r, s, u: np.where(r == s, u, r), right, seen, usual.fitted)

    def _far_off(self, side: int) -> Design:
        """Returns measurements that are allowed, but far from the pilot's. Another likely
        catalogue would not show a rule for rare values, such as a clip."""
        rng, far, first = np.random.default_rng(side + 1), {}, self.analysis.prepared
        columns = {column.role: column for column in first.columns}
        for role, values in self.stand_ins.items():
            column = columns.get(role, Column(role))
            if role in {UPPER, LOWER}:
                far[role] = values
            elif values.dtype.kind != "f" or column.kind != "number":
                far[role] = rng.permutation(values)
            else:
                (low, high), cut = _range_of(column), first.catalogue.cuts.get(role, column.within)
                moves = side * (np.nanstd(values) or 1) * _FAR ** rng.uniform(-1, 1, values.size)
                far[role] = np.clip(values + moves, max(low, cut[0]), min(high, cut[1]))
        return far


def _range_of(column: Column) -> tuple[float, float]:
    return max(float(np.nextafter(column.above, np.inf)), column.within[0]), column.within[1]


def _table(source: Source, design: Design, measured: Design) -> Table:
    return as_table(source.table(design, measured), "the simulation")


def _objects(source: Source, prepared: Prepared, length: int) -> Objects:
    data, rows = prepared.data, source.places_of(prepared.catalogue.rows)
    if (count := len(rows)) != length:
        some = repeating(count, length)
        objects, rows = jax.tree.map(lambda v: v[some], (dict(data.objects), rows))
        data = Data(objects, data.shared)
    return Objects(source.prepared.data, source.survey.biases, data, rows, np.array(count))


def _share_errors(one: Likelihood, other: Likelihood) -> bool:
    return one.systematics is other.systematics and one.dense is other.dense


def _labels(prepared: Prepared) -> dict[str, list[str]]:
    return {name: list(labels) for name, labels in prepared.data.labels.items()}


def _shapes(arrays: Any) -> Any:
    leaves, form = jax.tree.flatten(arrays)
    return form, [np.shape(leaf) for leaf in leaves]
