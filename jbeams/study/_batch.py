"""A batch of runs: one compiled program for all, and then the host for any that it leaves."""

import contextlib
import threading
import time
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jax import Array

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis, OtherGroups
from jbeams.cosmology._pivot import DARK_ENERGY, FIELDS
from jbeams.fitting._search import (
    for_the_search,
    modes_from,
    search,
    target_of,
    weighted_about_mode,
)
from jbeams.inference._density import compiled_potential
from jbeams.inference._map import failure_of, set_apart
from jbeams.inference._modes import Undefined
from jbeams.inference._nuts import estimate_by_nuts
from jbeams.inference._programs import compiled_leanly, compiled_quickly
from jbeams.inference._progress import Checkpoint, Silent
from jbeams.inference._tracing import map_first
from jbeams.inference._workers import stop_if_cancelled
from jbeams.results._study import BY_NUTS, ON_HOST
from jbeams.study._designer import PreparedDesign
from jbeams.study._plan import Plan
from jbeams.study._run import (
    LIKELIHOOD_RANK,
    SIGMAS,
    Experiment,
    Outcome,
    Simulated,
    at_mode,
    evenly_spaced,
    from_draws,
    labelled_as,
    likelihood_rank,
    plane_of,
    run,
    simulate,
)
from jbeams.tables._table import as_table

FAILURE = "failure"
"""The field that says in a few words why a run has failed. It is empty if it has not."""


def host_run(plan: Plan, key: Array, rng: np.random.Generator) -> Outcome:
    """Fits, by way of its table, the catalogue that the compiled run of that key would draw."""
    stop_if_cancelled()
    design, truth = plan.drawn(rng)
    source = plan.designer.source.for_design(design)
    simulated = jax.device_get(simulate(key, truth, source.survey, plan.experiment))
    try:
        table = as_table(source.table(design, simulated.measured), "the simulation")
        analysis = plan.pilot.for_table(table, simulated.terms)
    except OtherGroups:
        raise InputError(
            "The catalogue of a run has other samples, bins or systematics than the first one, "
            "and so other parameters. Keep the groups the same in every run."
        ) from None
    except InputError:  # such as of objects that are never detected
        return {"truth": simulated.truth, FAILURE: "a catalogue that no fit would take"}
    try:
        return {"truth": simulated.truth} | _fitted(analysis, simulated, plan, rng)
    except Undefined:
        return {"truth": simulated.truth, FAILURE: "undefined likelihood"}


def _fitted(
    analysis: Analysis, simulated: Simulated, plan: Plan, rng: np.random.Generator
) -> Outcome:
    settings, pilot, effort = plan.variant.settings, plan.mode, plan.experiment.effort
    scheme = plan.experiment.scheme
    target = labelled_as(simulated.true_position, pilot, target_of(analysis))
    if settings.starts is not None:
        modes = search(analysis, target, settings.starts, rng, Silent())
    else:
        modes = modes_from(target, [simulated.true_position, pilot.position], pilot.basis, Silent())
    best = modes if settings.starts else modes[:1]
    if settings.method == "map":
        return at_mode(target, modes[0], scheme) | {FAILURE: failure_of(set_apart(target, best)[0])}

    found, outcome = None, Outcome()
    if settings.method == "importance":
        attempt = weighted_about_mode(analysis, target, modes, effort.criteria, rng, Silent())
        found = attempt.estimate
        outcome = {"pareto_k": attempt.pareto_k, BY_NUTS: found is None}
    if found is None:
        found = estimate_by_nuts(target, best, effort, rng, Silent(), Checkpoint())
    positions = np.concatenate(found.positions)
    ranked = evenly_spaced(len(positions))
    outcome |= from_draws(np.concatenate(found.reported), None, ranked, simulated.truth, scheme)
    outcome |= {key: found.summary[key].to_numpy() for key in ("mean", "sd", "ess", "rhat")}
    if settings.calibrate:
        outcome |= likelihood_rank(analysis.padded, positions[ranked], simulated.true_position)
    return outcome | {FAILURE: found.failure}


# Threads that prepare small designs at once spend their time handing over the interpreter's lock.
_PREPARING = threading.Lock()


def run_batch(plan: Plan, indices: Sequence[int]) -> pd.DataFrame:
    """Returns a row for each run: `run`, `failure`, `PARAMETER.FIELD`, and then single numbers."""
    settings, names, count = plan.variant.settings, list(plan.pilot.reported), len(indices)
    by_quantity = ["truth", "mean", "sd", *SIGMAS]
    by_quantity += ["ess", "rhat", "rank"] * (settings.method != "map")
    single = [LIKELIHOOD_RANK] * settings.calibrate
    single += ["pareto_k", BY_NUTS] * (settings.method == "importance")
    if plane_of(plan.experiment.scheme).size:
        single += [f"{DARK_ENERGY}.{field}" for field in FIELDS]
    fields: Outcome = {field: np.full((count, len(names)), np.nan) for field in by_quantity}
    fields |= {field: np.full(count, np.nan) for field in single}
    failures, on_host = np.full(count, "", object), np.ones(count, bool)

    def keep(place: slice | int, outcome: Outcome) -> None:
        for field, values in fields.items():
            values[place] = outcome.get(field, np.nan)

    start = 0
    while plan.obstacle is None and start < count:
        some, began = slice(start, start + plan.pace.runs), time.monotonic()
        found = compiled_runs(plan, indices[some])
        plan.pace.follow(len(found["ok"]), time.monotonic() - began)
        keep(some, {BY_NUTS: False} | found)
        on_host[some], start = ~found["ok"], some.stop
    for place in np.flatnonzero(on_host).tolist():
        key = _key_of(settings.seed, indices[place])
        keep(place, found := host_run(plan, key, plan.generator_of(indices[place])))
        failures[place] = found[FAILURE]

    columns = {
        f"{name}.{field}": fields[field][:, place]
        for place, name in enumerate(names)
        for field in by_quantity
    }
    columns |= {field: fields[field] for field in single} | {ON_HOST: 1.0 * on_host}
    return pd.DataFrame({"run": indices, FAILURE: pd.Series(failures, dtype=object), **columns})


def compiled_runs(plan: Plan, indices: Sequence[int]) -> Outcome:
    """Returns the outcomes of up to `plan.runs_at_once` runs, stacked."""
    stop_if_cancelled()
    groups, needed = _groups(plan, indices), -(-len(indices) // plan.width)
    found = _over_groups(plan.variant.settings.seed, groups, needed, plan.experiment)
    return {
        field: np.asarray(values).reshape(-1, *values.shape[2:])[: len(indices)]
        for field, values in found.items()
    }


def compile_runs(plan: Plan) -> None:
    """Compiles their program after the pilot's gradient: both at once take far more memory."""
    compiled_potential(for_the_search(target_of(plan.pilot)).density)(plan.mode.position)
    if plan.obstacle is None:
        _over_groups.compile_for(plan.variant.settings.seed, _groups(plan, [0]), 1, plan.experiment)


def _groups(plan: Plan, indices: Sequence[int]) -> tuple[Array, PreparedDesign]:
    """Repeats the last run to fill the room, so that any number of runs is one program."""
    with _PREPARING if plan.is_small else contextlib.nullcontext():
        filled = [(index, plan.design_of(plan.generator_of(index))) for index in indices]
    filled += filled[-1:] * (plan.runs_at_once - len(filled))
    return jax.tree.map(lambda *v: np.array(v).reshape(-1, plan.width, *np.shape(v[0])), *filled)


@compiled_quickly
def _key_of(seed: Array, index: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), index)


@compiled_leanly
def _over_groups(
    seed: Array, groups: tuple[Array, PreparedDesign], count: Array, experiment: Experiment
) -> Outcome:
    """Maps `run` over the first `count` groups in turn, and over each group's runs at once."""

    def one(inputs: tuple[Array, PreparedDesign]) -> Outcome:
        return run(_key_of(seed, inputs[0]), inputs[1], experiment)

    def of_group(group: tuple[Array, PreparedDesign]) -> Outcome:
        return jax.vmap(one)(group) if len(group[0]) > 1 else jax.lax.map(one, group)

    return map_first(of_group, groups, count)
