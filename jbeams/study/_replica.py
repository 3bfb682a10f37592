"""Catalogues like the one that a fit was made of: its own table, with new measurements."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing, suggestion
from jbeams.analysis._analysis import Analysis, analyse
from jbeams.analysis._limits import as_far_as_seen, common_thresholds
from jbeams.analysis._parameters import Labels, elements_of
from jbeams.analysis._selecting import measured_cuts
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import arguments_of
from jbeams.fitting._fingerprint import difference_of_data, differences, fingerprint
from jbeams.fitting._search import guessed_positions
from jbeams.fitting._simulations import analysed
from jbeams.likelihood._capabilities import PULLS
from jbeams.likelihood._contract import Model
from jbeams.likelihood._cuts import Selection
from jbeams.likelihood._limits import has_limits, role_of
from jbeams.likelihood._parts import part_of, updated
from jbeams.likelihood._simulator import TRUE_SPECIES
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.parts._cosmology import LCDM, QUANTITIES, Cosmology
from jbeams.results._fit import FitNumbers
from jbeams.results._origin import Origin
from jbeams.study._simulation import Design, Source
from jbeams.tables._cells import LOWER, UPPER
from jbeams.tables._choice import tested_headers
from jbeams.tables._table import Table

Truth = dict[str, Floats]

_FLAGS = {UPPER, LOWER}
"""However the fit's table marks its limits, a simulated one has these columns of 0 and 1."""


def posterior_means(analysis: Analysis, means: pd.Series) -> tuple[Truth, frozenset[str]]:
    """Returns the fit's means and fixed values, and the names of those that blinding hides.

    Those get the model's first guess, which owes nothing to the fit.
    """
    transform, resolved = analysis.posterior.transform, analysis.parameters
    guess, median = guessed_positions(analysis)[0], transform.quantile(np.full(transform.size, 0.5))
    values = analysis.quantities(np.where(np.isfinite(guess), guess, median))
    names = {*resolved.free, *resolved.fixed} - {*resolved.elements, COEFFICIENTS}
    truth = {name: np.array(values[name], float) for name in values if name in names}
    for row, (name, index) in analysis.reported.items():
        if name in truth and row in means:
            truth[name].flat[index] = means[row]
    return truth, frozenset(n for row, (n, _) in analysis.reported.items() if row not in means)


def with_changes(model: Model, means: Truth, changes: Mapping[str, Any], labels: Labels) -> Truth:
    """Applies the settings `truth.*`. What the fit's cosmology lacks is as in flat ΛCDM."""
    truth = {name: np.array(value) for name, value in {**_implied(model), **means}.items()}
    elements = elements_of({name: values.shape for name, values in truth.items()}, labels)
    for key, value in changes.items():
        if key not in truth and key not in elements:
            hint = suggestion(key, elements if "[" in key else truth)
            raise InputError(f"Setting truth.{key}: the fit has no such parameter. {hint}")
        numbers, size = np.asarray(value), truth[key].size if key in truth else 1
        if numbers.dtype.kind not in "if" or numbers.size not in {1, size} or numbers.ndim > 1:
            raise InputError(f"Setting truth.{key}: give one number{f', or {size}' * (size > 1)}.")
        if not np.isfinite(numbers).all():
            raise InputError(f"Setting truth.{key}: give a finite number.")
        name, place = elements.get(key, (key, slice(None)))
        truth[name].flat[place] = numbers
    if "omega_k" in truth:
        bent = "omega_de" in means and "omega_k" not in changes
        rest, given = ("omega_k", "omega_de") if bent else ("omega_de", "omega_k")
        truth[rest] = np.asarray(1 - truth["omega_m"] - truth[given])
    return truth


def able_to_simulate(model: Model, changes: Mapping[str, Any]) -> Model:
    """Returns the model itself, unless the truth leaves its family of cosmologies."""
    if (cosmology := part_of(model, Cosmology)) is None:
        return model
    beyond = (changes.keys() & _implied(model).keys()) - {*cosmology.names}
    return updated(model, Cosmology, family="w0wa") if beyond else model


def _implied(model: Model) -> Mapping[str, Any]:
    cosmology = part_of(model, Cosmology)
    return LCDM if cosmology and cosmology.family != "binned" else {}


_CARRIED_OVER = {
    "method",
    "precision",
    "gaussian_prior",
    "drop_incomplete",
    "cov_form",
    "fix",
    "prior",
    "cuts",
    "where",
}


@dataclass(frozen=True)
class Replica:
    """It stands where a `Simulation` does.

    Attributes:
        means: Of the fit's posterior, as the result shows them.
        hidden: The quantities that a blinded fit leaves out. So does its study.
        changes: The settings `truth.*`.
    """

    origin: Origin
    columns: dict[str, str]
    means: Truth
    hidden: frozenset[str]
    blinded: bool
    warnings: tuple[str, ...]
    labels: Mapping[str, Any]
    changes: Mapping[str, Any] = field(default_factory=dict)

    _varies: ClassVar[bool] = False

    @classmethod
    def of(cls, result: FitNumbers, hints: Mapping[str, Any]) -> "Replica":
        """`hints` are the study's settings, which may say where the fit's files are now."""
        origin, record = result._origin(hints), result._record
        with jax.enable_x64():
            analysis = analysed(*origin[:3])
            if origin is not result._source:
                _require_same_fit(analysis, record)
            means, hidden = posterior_means(analysis, result.summary()["mean"])
        caveats = {
            "has not converged": not result.converged,
            result._misfit: result.fits_data is False,
        }
        warnings = [
            f"The fit {caveat}, so these catalogues may be unlike the real one."
            for caveat, holds in caveats.items()
            if holds
        ]
        if (
            has_limits(data := analysis.data)
            and not common_thresholds(data, role_of(analysis.model))[1]
        ):
            warnings.append(
                "The limits have no common threshold, so those of the detections are unknown, and "
                "they are simulated without any. These catalogues then have fewer limits than the "
                "real one, and their errors are too small."
            )
        return cls(
            origin._replace(model=analysis.model),
            _simulated_columns(analysis),
            means,
            hidden,
            bool(record.get("blinded")),
            (*origin.warnings, *warnings),
            analysis.labels,
        )

    @property
    def model(self) -> Model:
        return self.origin.model

    @property
    def systematics(self) -> Table | None:
        return self.origin.inputs.systematics

    def fit_settings(self, kind: type[Model]) -> dict[str, Any]:
        """Returns the fit's settings, or for another `kind` of model those that mean the same."""
        settings, own = self.origin.settings, type(self.model)
        found = settings.model_dump(include=_CARRIED_OVER, exclude_defaults=True)
        found |= arguments_of(self.origin.inputs) | {"columns": self.columns}
        if (selection := settings.selection) is not None:
            plain = type(selection) is Selection
            found["selection"] = selection.model_dump(exclude_unset=True) if plain else selection
        if kind is own:
            return found
        common = [base for base in kind.__mro__ if issubclass(base, Model) and base in own.__mro__]
        found |= {
            key: getattr(self.model, key)
            for base in common
            for key, about in base.model_fields.items()
            if not about.exclude
        }
        other = kind(**{key: found[key] for key in kind.model_fields if key in found})
        known = {"columns": {"name", *(column.role for column in other.columns())}}
        for section, names in (known | dict.fromkeys(("fix", "prior"), QUANTITIES.keys())).items():
            found[section] = {k: v for k, v in found.get(section, {}).items() if k in names}
        return found

    def with_truth(self, changes: Any) -> "Replica":
        if not isinstance(changes, Mapping):
            raise InputError("Name the parameter whose truth is set, as in truth.omega_m=0.3.")
        return replace(self, changes=changes)

    def _drawn(self, rng: np.random.Generator) -> tuple[Design, dict[str, Any]]:
        """Like systematics, what the simulations have left uncertain is drawn for each run."""
        anew = {
            name: rng.standard_normal(v.shape) for name, v in self.means.items() if name == PULLS
        }
        return {}, with_changes(self.model, self.means | anew, self.changes, self.labels)

    def _source(self, design: Design, settings: Settings, inputs: Mapping[str, Any]) -> Source:
        """Whatever is then fitted, the catalogues are like the fit's."""
        model, given, own = self.origin[:3]
        own = own.model_copy(update={"fix": {}, "prior": {}, "gaussian_prior": None})
        if (general := able_to_simulate(model, self.changes)) is model:
            own = self.origin.settings
        analysis = analyse(general, given, own)
        kept = measured_cuts(model, as_far_as_seen(analysis.catalogue, model))
        source = _TableSource.of_prepared(
            given, own.of_the_table, analysis.prepared, analysis.selection, kept
        )
        if not has_limits(analysis.data):
            return source
        ends = tuple(common_thresholds(analysis.data, role_of(model))[0])
        return replace(source, survey=replace(source.survey, thresholds=ends))


class _TableSource(Source):
    def for_design(self, design: Design) -> Source:
        return self

    def places_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.prepared.catalogue.rows, rows)

    def table(self, design: Design, measured: Design) -> Table:
        measured = self._cells(measured)
        measured.pop(TRUE_SPECIES, None)
        catalogue = self.prepared.catalogue
        # A limit may become a value, which needs the error that the table has left blank.
        errors = {role for role in catalogue._overruled if "_err" in role} - catalogue.replaced
        measured |= {role: catalogue[role] for role in errors - {self.prepared.error_role}}
        headers = {role: h for role, h in catalogue.headers.items() if role not in _FLAGS}
        cells = {headers.get(role, role): values for role, values in measured.items()}
        table = self.inputs.table._with_cells(catalogue.rows, cells, "the simulation")
        stale = {*catalogue.headers.values()} - {
            *headers.values(),
            *cells,
            *tested_headers(catalogue),
        }
        table._cells = {name: own for name, own in table._cells.items() if name not in stale}
        return table


def _simulated_columns(analysis: Analysis) -> dict[str, str]:
    """A measured column that came from a formula is in a simulated table itself."""
    computed = [c.formula for c in analysis.prepared.columns if c.shiftable and c.formula]
    spare = {source.role for formula in computed for source in formula.sources}
    spare = spare - {column.role for column in analysis.prepared.columns} | _FLAGS
    return {role: h for role, h in analysis.catalogue.headers.items() if role not in spare}


def _require_same_fit(analysis: Analysis, record: Mapping[str, Any]) -> None:
    """Checks a saved fit as it is found again. Without a file's hash, that goes by its columns."""
    if lost := [name for name in record["parameters"] if name not in analysis.reported]:
        raise InputError(
            f"This fit has {listing(lost)}, which the built-in {record['model']} lacks. Study it "
            "in the Python that fitted it."
        )
    if "file" in record.get("provenance", {}).get("inputs", {}).get("data", {}):
        return
    now = fingerprint(analysis)
    difference = difference_of_data(record, {"n_objects": analysis.n_objects, **now})
    before = record.get("fingerprint", now)["likelihood"]
    if changed := differences(before, now["likelihood"]):
        difference = difference or f"they differ in {listing(changed)}"
    if difference:
        raise InputError(
            f"{analysis.catalogue.source} is not the catalogue that was fitted: {difference}. Name "
            "that with the setting data=FILE."
        )
