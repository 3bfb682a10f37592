"""Simulator and likelihood are one model if the likelihood's slope at the truth averages zero."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

from jbeams._fit import analysis_of
from jbeams.likelihood._simulator import MOST_ATTEMPTS, simulate, with_injected
from tests.pairs import features as f
from tests.pairs.cases import CASES, COUNT
from tests.pairs.test_grid import corrects_cuts, refusals

pytestmark = pytest.mark.usefixtures("float64")

CATALOGUES, GROUPS = 1000, 25
FALSE_ALARMS = 1e-4
WAYS = [
    (f.systematics,),
    (f.cov,),
    (f.closed_form, f.systematics),
    (f.fresh_draws, f.systematics),
    (f.own_function, f.measured_cut),
    (f.injections, f.systematics),
    (f.injections, f.measured_cut),
    (f.closed_form, f.cov),
    (f.measured_cut, f.systematics),
]
# The chi2 of tripp is no density, and the detected share of unity is the paper's approximation.
EXACT = [name for name in CASES if name not in {"tripp", "unity"}]
CELLS = [
    pytest.param(
        name,
        way,
        id="+".join([name, *(feature.__name__ for feature in way)]),
        marks=[pytest.mark.slow] * bool((row + column) % 5),
    )
    for row, name in enumerate(EXACT)
    for column, way in enumerate(WAYS)
    if not refusals(CASES[name], way)
    and (f.measured_cut not in way or corrects_cuts(CASES[name], way))
]
"""Compiling is most of their cost, so CI takes each way with a fifth of the models, in turn."""


def with_other_draws(key, likelihood):
    """So that the error of any fresh draws is part of the scatter between groups."""
    rows, by_object = likelihood.rows()
    if not (by_object and "normals" in by_object):
        return likelihood
    flat, unflatten = ravel_pytree(by_object["normals"])
    normals = unflatten(jax.random.normal(key, flat.shape))
    return likelihood.with_rows((rows, by_object | {"normals": normals}))


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def scores(keys, free, fixed, simulated, fitted):
    """Of each group of catalogues: one by one, the slope of the selection would cost too much."""

    def log_likelihood(key, values, fitted):
        columns = simulate(key, free | fixed, MOST_ATTEMPTS, simulated)
        data = with_injected(fitted.data, columns, fitted)
        data = data.with_objects({role: v for role, v in columns.items() if role in data})
        return replace(fitted, data=data).total(values | fixed)

    def of_group(keys):
        own = with_other_draws(jax.random.fold_in(keys[0], 2**30), fitted)
        each = jax.vmap(log_likelihood, (0, None, None))
        total = jax.grad(lambda values: each(keys, values, own).sum())
        return ravel_pytree(total(free))[0]

    return jax.lax.map(of_group, keys.reshape(GROUPS, -1))


def chance_of_scores(case, way, simulated_with=lambda likelihood: likelihood):
    """The least p-value of any parameter, times their number."""
    cell = f.cell_of(case, way)
    if (selection := cell.settings.get("selection")) and not cell.survey.injections:
        ample = {"injected": 5000 * COUNT}
        if isinstance(selection, f.FittedLimit):
            cell.settings["selection"] = selection.model_copy(update=ample)
        elif "injected" in selection:
            selection |= ample
    analysis = analysis_of(case.model, case.table, **cell.settings)
    values, likelihood = cell.parameters, analysis.posterior.likelihood
    if "systematics" in analysis.labels:
        values["systematics"] = np.resize(f.COEFFICIENTS, len(analysis.labels["systematics"]))
    free = {name: values.pop(name) for name in analysis.parameters.free}
    keys = jax.random.split(jax.random.key(0), CATALOGUES)
    found = np.asarray(scores(keys, free, values, simulated_with(likelihood), likelihood))
    assert np.isfinite(found).all()
    found = found[:, found.std(axis=0) > 1e-9]
    return stats.ttest_1samp(found, 0).pvalue.min() * found.shape[1]


@pytest.mark.integration
@pytest.mark.parametrize(("name", "way"), CELLS)
def test_the_mean_score_is_zero(name, way):
    assert chance_of_scores(CASES[name], way) > FALSE_ALARMS


def test_a_function_and_a_cut_on_one_column_have_the_exact_share():
    """At the quantiles of the normal, so that no noise hides an error of the smoothing."""
    case, levels = CASES["selected"], (np.arange(20_000) + 0.5) / 20_000
    cell = f.cell_of(case, (f.own_function, f.measured_cut))
    likelihood = analysis_of(case.model, case.table, **cell.settings).posterior.likelihood
    correction, of = likelihood.integrand(cell.parameters)
    normals = {"y": np.broadcast_to(stats.norm.ppf(levels), (of.data.n_objects, 1, levels.size))}
    found = correction.integral.log_shares(of._replace(normals=normals), None)[0]
    ((mean, variance), *_) = of.model.normals(cell.parameters, of.data, "y")
    low, high = cell.survey.ranges["y"]
    y = low + (high - low) * levels[:, None]
    detected = np.exp(correction.function.log_detection(cell.parameters, {"y": y}))
    exact = (high - low) * np.mean(stats.norm.pdf(y, mean, np.sqrt(variance)) * detected, axis=0)
    np.testing.assert_allclose(np.exp(found), exact, rtol=1e-4)


@pytest.mark.integration
def test_a_simulator_that_forgets_the_selection_is_caught():
    def unselected(likelihood):
        return replace(likelihood, correction=None)

    assert chance_of_scores(CASES["line"], [f.closed_form]) > FALSE_ALARMS
    assert chance_of_scores(CASES["line"], [f.closed_form], unselected) < FALSE_ALARMS
