"""A batch of runs: one compiled program for all, and then the host for any that it leaves."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jbeams.inference._programs import compiled, compiled_quickly
from jbeams.inference._workers import stop_if_cancelled
from jbeams.results._study import BY_NUTS, ON_HOST
from jbeams.study._observer import PreparedDesign
from jbeams.study._patient import FAILURE, patient_run
from jbeams.study._plan import Plan
from jbeams.study._run import LIKELIHOOD_RANK, SIGMAS, Experiment, Outcome, run


def run_batch(plan: Plan, indices: Sequence[int]) -> pd.DataFrame:
    """Returns a row for each run: `run`, `failure`, `PARAMETER.FIELD`, and then single numbers."""
    settings, names, count = plan.variant.settings, list(plan.pilot.reported), len(indices)
    by_quantity = ["truth", "mean", "sd", *SIGMAS]
    by_quantity += ["ess", "rhat", "rank"] * (settings.method != "map")
    single = [LIKELIHOOD_RANK] * settings.calibrate
    single += ["pareto_k", BY_NUTS] * (settings.method == "importance")
    fields: Outcome = {field: np.full((count, len(names)), np.nan) for field in by_quantity}
    fields |= {field: np.full(count, np.nan) for field in single}
    failures, on_host = np.full(count, "", object), np.ones(count, bool)

    def keep(place: slice | int, outcome: Outcome) -> None:
        for field, values in fields.items():
            values[place] = outcome.get(field, np.nan)

    if plan.obstacle is None:
        for start in range(0, count, plan.runs_at_once):
            some = slice(start, start + plan.runs_at_once)
            found = compiled_runs(plan, indices[some])
            keep(some, {BY_NUTS: False} | found)
            on_host[some] = ~found["ok"]
    for place in np.flatnonzero(on_host).tolist():
        key = _key_of(settings.seed, indices[place])
        keep(place, found := patient_run(plan, key, plan.generator_of(indices[place])))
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
    room = plan.runs_at_once
    filled = [(index, plan.design_of(plan.generator_of(index))) for index in indices]
    filled += filled[-1:] * (room - len(filled))  # so that any number of runs is one program
    groups = jax.tree.map(lambda *v: np.array(v).reshape(-1, plan.width, *np.shape(v[0])), *filled)
    needed = -(-len(indices) // plan.width)
    found = _over_groups(plan.variant.settings.seed, groups, needed, plan.experiment)
    return {
        field: np.asarray(values).reshape(room, *values.shape[2:])[: len(indices)]
        for field, values in found.items()
    }


@compiled_quickly
def _key_of(seed: Array, index: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), index)


@compiled
def _over_groups(
    seed: Array, groups: tuple[Array, PreparedDesign], count: Array, experiment: Experiment
) -> Outcome:
    """Maps `run` over the first `count` groups in turn, and over each group's runs at once."""

    def one(inputs: tuple[Array, PreparedDesign]) -> Outcome:
        return run(_key_of(seed, inputs[0]), inputs[1], experiment)

    @jax.jit  # traced once, for its shapes and for the loop
    def of_group(place: Array) -> Outcome:
        group = jax.tree.map(lambda values: values[place], groups)
        return jax.vmap(one)(group) if len(group[0]) > 1 else jax.lax.map(one, group)

    def fill(place: Array, found: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, row: rows.at[place].set(row), found, of_group(place))

    start = jnp.zeros((), int)
    blank = jax.tree.map(
        lambda row: jnp.zeros((len(groups[0]), *row.shape), row.dtype),
        jax.eval_shape(of_group, start),
    )
    return jax.lax.fori_loop(start, count, fill, blank)
