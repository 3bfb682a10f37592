"""The first step of a fit with `simulations`: they are fitted, and the model takes the result."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np

from jbeams._arrays import Matrix
from jbeams._errors import InputError, listing
from jbeams.analysis._analysis import Analysis, analyse, prepared_for
from jbeams.analysis._parameters import elements_of, shape_of
from jbeams.analysis._preparation import Inputs, Prepared
from jbeams.analysis._settings import Settings
from jbeams.fitting._estimation import explored
from jbeams.inference._map import slopes_at
from jbeams.inference._progress import Checkpoint, Silent
from jbeams.likelihood._capabilities import Learning, Lessons, Weighted
from jbeams.likelihood._contract import Model
from jbeams.likelihood._mixture import MixtureModel
from jbeams.likelihood._parts import part_of, takes_no_simulations, updated
from jbeams.parts import Contaminants, Cosmology
from jbeams.probes._settings import check_together
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import find_headers, matching
from jbeams.tables._table import Table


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
    _warn_of_relative_magnitudes(analysis)
    return analysis


def _warn_of_relative_magnitudes(analysis: Analysis) -> None:
    cosmology = part_of(analysis.model, Cosmology)
    if cosmology is None or cosmology.absolute or "h0" not in cosmology.names:
        return
    for name in sorted(analysis.settings.of_the_table.named & {"abs_mag", "offset"}):
        analysis.catalogue.warn(
            f"{name} is for H0 = 70 whatever h0 is, so its prior or value says nothing of h0. For "
            "the true absolute magnitude, set absolute_distances=true and give that to abs_mag."
        )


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
    first = prepared.model.for_simulations()
    headers, others = _headers_for(first, table, prepared.catalogue)
    if _weights_are_lacking(prepared, headers):
        first = updated(first, (MixtureModel, Contaminants), weights="global", typical_chi2=None)
        headers = {c.role: headers[c.role] for c in first.columns() if c.role in headers}
        others.append("there are no probabilities, so one share of contaminants is fitted to all.")
    choice, unapplied = _choice_of_rows(table, prepared.catalogue, headers)
    own = _settings_for(first, table, settings.model_copy(update=choice), headers)
    lessons, caveats = _learn(_Task(first, (table.sha256(), repr(own)), table, own))
    analysis = analyse(model.taught(lessons), inputs, settings, phrase)
    for caveat in (*others, *unapplied, *caveats):
        analysis.catalogue.warn(f"In the simulations: {caveat}")
    return analysis


def _headers_for(
    model: Model, table: Table, catalogue: Catalogue
) -> tuple[dict[str, str], list[str]]:
    """Returns the columns to read: the catalogue's, as far as the simulations have them.

    There is a warning for each that was chosen on purpose, and that they lack.
    """
    headers: dict[str, str] = {}
    warnings = []
    for column in model.columns():
        if (chosen := catalogue.headers.get(role := column.role)) is None:
            continue
        same, usual = (find_headers(table, {role: column}, c)[0] for c in ({role: chosen}, {}))
        headers |= same or usual
        # A saved config.toml names every column, also those that would be found anyway.
        found_anyway = find_headers(catalogue.table, {role: column}, {})[0] == {role: chosen}
        if same or found_anyway:
            continue
        if usual:
            warnings.append(f"there is no column {chosen}, so {role} is read from {usual[role]}.")
        elif not column.required:
            warnings.append(f"there is no column {chosen}, so they are fitted without {role}.")
    return headers, warnings


def _choice_of_rows(
    table: Table, catalogue: Catalogue, headers: Mapping[str, str]
) -> tuple[dict[str, Any], list[str]]:
    """Returns the catalogue's `cuts` and `where`, as far as the simulations have their columns."""
    cuts, where, warnings = catalogue._choice.cuts, catalogue._choice.where, []
    choice: dict[str, Any] = {"cuts": dict(catalogue.cuts), "where": None}
    for condition in catalogue._choice.conditions:
        if absent := [n for n in condition.names if n not in headers and not matching(table, [n])]:
            warnings.append(
                f"there is no {listing(absent)}, so {condition.setting} is not applied."
            )
        elif condition.setting == "where":
            choice["where"] = where
        else:
            choice["cuts"] |= {name: cuts[name] for name in condition.names}
    return choice, warnings


def _weights_are_lacking(prepared: Prepared, headers: Mapping[str, str]) -> bool:
    """Says whether the catalogue has probabilities and the simulations have none.

    If they passed for pure, their contaminants would be corrected for a second time.
    """
    if not isinstance(model := prepared.model, Weighted):
        return False
    roles = {column.role for column in model.weight_columns()} - {"confirmed"}
    return not roles.isdisjoint(prepared.catalogue) and roles.isdisjoint(headers)


def _settings_for(
    model: Model, table: Table, settings: Settings, headers: Mapping[str, str]
) -> Settings:
    own = Settings(
        method="map",
        starts=1,  # the model's guess: a search of so many objects would be slow
        columns=dict(headers),
        cuts=settings.cuts,
        where=settings.where,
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
    caveats, model = list(analysis.catalogue.warnings), cast(Learning, analysis.model)
    if not mode.settled:
        caveats.append("their fit found no clear maximum, so its uncertainties are rough.")

    def learned(positions: Matrix) -> Matrix:
        values = jax.device_put(analysis.quantities(positions))
        return np.reshape(jax.vmap(model.lessons)(values), (len(positions), -1))

    mean, slopes = slopes_at(mode, learned)
    return Lessons(np.asarray(mean), np.asarray(slopes.T @ slopes), analysis.data), caveats
