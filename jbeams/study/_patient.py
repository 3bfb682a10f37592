"""One run on the host: its catalogue becomes a table, and gets all the remedies of a fit."""

import jax
import numpy as np
from jax import Array

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis, OtherGroups
from jbeams.fitting._search import modes_from, search, target_of, weighted_about_mode
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._map import failure_of, set_apart
from jbeams.inference._modes import Undefined
from jbeams.inference._nuts import estimate_by_nuts
from jbeams.inference._progress import Silent
from jbeams.inference._workers import stop_if_cancelled
from jbeams.results._study import BY_NUTS
from jbeams.study._plan import Plan
from jbeams.study._run import (
    Outcome,
    Simulated,
    at_mode,
    evenly_spaced,
    from_draws,
    labelled_as,
    likelihood_rank,
    simulate,
)
from jbeams.tables._table import as_table

FAILURE = "failure"
"""The field that says in a few words why a run has failed. It is empty if it has not."""


def patient_run(plan: Plan, key: Array, rng: np.random.Generator) -> Outcome:
    """It fits the same catalogue as the compiled run of that key and that generator's design."""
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
    target = labelled_as(simulated.true_position, pilot, target_of(analysis))
    if settings.starts is not None:
        modes = search(analysis, target, settings.starts, rng, Silent())
    else:
        modes = modes_from(target, [simulated.true_position, pilot.position], pilot.basis, Silent())
    best = modes if settings.starts else modes[:1]
    if settings.method == "map":
        return at_mode(target, modes[0]) | {FAILURE: failure_of(set_apart(target, best)[0])}

    found, outcome = None, Outcome()
    if settings.method == "importance":
        attempt = weighted_about_mode(analysis, target, modes, effort.criteria, rng, Silent())
        found = attempt.estimate
        outcome = {"pareto_k": attempt.pareto_k, BY_NUTS: found is None}
    if found is None:
        found = estimate_by_nuts(target, best, effort, rng, Silent(), Checkpoint())
    positions = np.concatenate(found.positions)
    ranked = evenly_spaced(len(positions))
    outcome |= from_draws(np.concatenate(found.reported), None, ranked, simulated.truth)
    outcome |= {key: found.summary[key].to_numpy() for key in ("mean", "sd", "ess", "rhat")}
    if settings.calibrate:
        outcome |= likelihood_rank(analysis.padded, positions[ranked], simulated.true_position)
    return outcome | {FAILURE: found.failure}
