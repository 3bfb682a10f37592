"""The first step of a fit with `simulations`: they are fitted, and the model takes the result."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis, analyse, prepared_for
from jbeams.analysis._preparation import Inputs
from jbeams.analysis._priors.parameters import elements_of, shape_of
from jbeams.analysis._settings import Settings
from jbeams.fitting._estimation import explored
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._laplace import Mode
from jbeams.inference._progress import Silent
from jbeams.likelihood._capabilities import Learning, Lessons
from jbeams.likelihood._contract import Model
from jbeams.likelihood._parts import takes_no_simulations
from jbeams.probes._overlap import check_together
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import find_headers
from jbeams.tables._table import Table

_NUDGE = 1e-4


@dataclass(frozen=True)
class _Task:
    """Equal tasks have the same lessons, which a study and its sweeps need many times."""

    model: Model
    identity: tuple[str, str]
    table: Table = field(compare=False)
    settings: Settings = field(compare=False)


def analysed(
    model: Model, inputs: Inputs, settings: Settings, phrase: str | None = None
) -> Analysis:
    """Returns the analysis that a fit makes, having fitted any simulations first."""
    analysis = _with_simulations(model, inputs, settings, phrase)
    check_together(inputs.terms, analysis.catalogue)
    return analysis


def _with_simulations(
    model: Model, inputs: Inputs, settings: Settings, phrase: str | None
) -> Analysis:
    model = model.taught(None) if isinstance(model, Learning) else model
    if (table := inputs.simulations) is None:
        return analyse(model, inputs, settings, phrase)
    if not isinstance(model, Learning):
        raise takes_no_simulations(model)
    if inputs.injections is not None:
        raise InputError("Simulations and injections both describe the selection. Give one.")
    prepared = prepared_for(model, inputs, settings)  # and its faults show before the wait
    assert isinstance(prepared.model, Learning)
    pupil = prepared.model.for_simulations()
    headers, others = _headers_for(pupil, table, prepared.catalogue, settings)
    own = _settings_for(pupil, table, settings, headers)
    lessons, doubts = _learn(_Task(pupil, (table.sha256(), repr(own)), table, own))
    analysis = analyse(model.taught(lessons), inputs, settings, phrase)
    for doubt in (*others, *doubts):
        analysis.catalogue.warn(f"In the simulations: {doubt}")
    return analysis


def _headers_for(
    model: Model, table: Table, catalogue: Catalogue, settings: Settings
) -> tuple[dict[str, str], list[str]]:
    """The columns that were chosen in the catalogue, and a warning where another stands in."""
    headers: dict[str, str] = {}
    doubts = []
    for column in model.columns():
        role, chosen = column.role, catalogue.headers.get(column.role)
        if role not in settings.columns or chosen is None:
            continue
        if same := find_headers(table, {role: column}, {role: chosen})[0]:
            headers |= same
        elif find_headers(catalogue.table, {role: column}, {})[0] == {role: chosen}:
            continue  # no choice at all: a saved config.toml names every column
        elif usual := find_headers(table, {role: column}, {})[0]:
            doubts.append(f"there is no column {chosen}, so {role} is read from {usual[role]}.")
        elif not column.required:
            doubts.append(f"there is no column {chosen}, so they are fitted without {role}.")
    return headers, doubts


def _settings_for(
    model: Model, table: Table, settings: Settings, headers: Mapping[str, str]
) -> Settings:
    """The catalogue's, as far as they apply."""
    own = Settings(
        method="map",
        starts=1,  # the model's guess: a search of so many objects would be slow
        columns=dict(headers),
        cuts=settings.cuts,
        drop_incomplete=settings.drop_incomplete,
    )
    if (selection := settings.selection) is not None:
        exact = selection.model_copy(update={"reweight": False, "approximation": None})
        own = own.model_copy(update={"selection": exact})
    if not (settings.fix or settings.prior):
        return own
    prepared = prepared_for(model, Inputs(table), own)
    priors, labels = prepared.model.priors(prepared.data), prepared.data.labels
    names = {*priors, *elements_of({n: shape_of(p) for n, p in priors.items()}, labels)}
    chosen: dict[str, dict[str, Any]] = {"fix": settings.fix, "prior": settings.prior}
    return own.model_copy(
        update={key: {n: v for n, v in each.items() if n in names} for key, each in chosen.items()}
    )


@functools.lru_cache(maxsize=4)
def _learn(task: _Task) -> tuple[Lessons, list[str]]:
    analysis = analyse(task.model, Inputs(task.table), task.settings)
    analysis, (mode, *_) = explored(analysis, np.random.default_rng(0), Silent(), Checkpoint())
    doubts = list(analysis.catalogue.warnings)
    if not mode.settled:
        doubts.append("their fit found no clear maximum, so its uncertainties are rough.")
    return _linearised(analysis, mode), doubts


def _linearised(analysis: Analysis, mode: Mode) -> Lessons:
    assert isinstance(analysis.model, Learning)
    steps = _NUDGE * mode.basis.T
    values = analysis.quantities(mode.position + np.vstack([0 * steps[0], steps, -steps]))
    found = np.asarray(jax.vmap(analysis.model.lessons)(jax.device_put(values)))
    centre, above, below = np.split(found.reshape(len(found), -1), [1, 1 + len(steps)])
    slopes = (above - below) / (2 * _NUDGE)
    return Lessons(centre[0], slopes.T @ slopes, analysis.data)
