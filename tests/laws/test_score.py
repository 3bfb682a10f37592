"""Over the catalogues of a study, the score at the truth has mean zero, and its variance is the
mean curvature. `tests/pairs/test_scores.py` has the selections that are too costly for that."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

from jbeams.analysis._agreement import Pieces
from jbeams.inference._laplace import Mode
from jbeams.study import Simulation, _run, _simulation
from jbeams.study._designer import PreparedDesign
from jbeams.study._plan import Plan, _pilot
from jbeams.study._settings import Variant
from tests.laws import cells as c
from tests.pairs import features as f
from tests.pairs.test_scores import FALSE_ALARMS

pytestmark = pytest.mark.usefixtures("float64")

CATALOGUES = 1500
WAYS = [
    *((c.limits,), (c.limits, c.soft_cut), (c.limits, f.closed_form), (c.limits, f.systematics)),
    *((c.photo_z,), (c.photo_z, c.soft_cut), (c.photo_z, c.limits), (c.photo_z, f.bao)),
    *((c.simulations,), (c.simulations, c.photo_z), (c.simulations, c.limits)),
    *((c.cmb,), (c.bbn, c.absolute_distances), (c.binned,), (f.term,), (f.sys_cov,), (c.plain,)),
]


def scores(keys, free, truth, experiment):
    observer, design = experiment.observer, PreparedDesign({}, None, True)

    def of_run(key):
        own = {**observer.survey.defaults, **truth}
        simulated = _run.simulate(key, own, observer.survey, experiment)
        _, drawn = observer.survey.measure(jax.random.split(key, 3)[1], own)  # its systematics
        likelihood = observer.observed(design, simulated.measured)[0]
        posterior = replace(experiment.posterior, likelihood=likelihood, terms=simulated.terms)
        return ravel_pytree(jax.grad(lambda v: posterior.log_likelihood(drawn | v))(free))[0]

    return jax.lax.map(of_run, keys)


def chance(cell):
    """Returns the least p-value of the means and the curvature, times their number."""
    analysis = c.analysed(cell)
    truth = {n: v for n, v in c.point_of(cell, analysis).items() if n != "systematics"}
    # A study draws no new photometric redshifts, so their own parameters have no score.
    free = {
        n: truth[n]
        for n in analysis.parameters.free
        if n in truth and not n.startswith(("wrong_host", "redshift"))
    }
    # With simulations, only the model that has learned from them draws their errors.
    model = analysis.model if "simulations" in cell.settings else cell.model
    variant = Variant.of(Simulation(model, cell.table, truth), cell.settings | {"method": "map"})
    designer, pilot = _pilot(variant)
    size = pilot.posterior.transform.size
    plan = Plan(variant, designer, pilot, Mode(np.zeros(size), 0.0, np.eye(size), True), None)
    keys, at = jax.random.split(jax.random.key(0), CATALOGUES), jax.jit(lambda *a: scores(*a))
    found = np.asarray(at(keys, free, truth, plan.experiment))
    assert np.isfinite(found).all()
    live, (centre, unflatten) = found.std(axis=0) > 1e-9, ravel_pytree(free)
    step = 1e-4 * live / np.where(live, found.std(axis=0), 1)
    moved = np.asarray(at(keys, unflatten(centre + step), truth, plan.experiment))
    surplus = (found @ step) ** 2 + (moved - found) @ step
    tested = np.column_stack([found[:, live], surplus])
    return stats.ttest_1samp(tested, 0).pvalue.min() * tested.shape[1]


def _is_exact(cell):
    """The chi2 of tripp is no density, and the detected share of unity is an approximation."""
    c.require(cell.case is not c.CASES["tripp"] and cell.case is not c.CASES["unity"])


@pytest.mark.parametrize(("name", "way"), c.in_turn(WAYS, _is_exact, in_ci=3))
def test_the_score_has_mean_zero_and_the_curvature_for_its_variance(name, way):
    assert chance(c.cell_of(name, *way)) > FALSE_ALARMS


@pytest.mark.integration
def test_score_catches_limits_whose_thresholds_are_misplaced(monkeypatch):
    censored = _simulation.censored

    def misplaced(data, role, drawn, ends):
        return censored(data, role, drawn + 0.3, ends)

    monkeypatch.setattr(_simulation, "censored", misplaced)
    cell = c.cell_of("a user's", c.limits)
    cell.model = type("CompiledAnew", (type(cell.model),), {})()
    assert chance(cell) < FALSE_ALARMS


@pytest.mark.integration
def test_and_a_term_that_is_simulated_without_its_noise(monkeypatch):
    monkeypatch.setattr(f.Measurement, "simulate", lambda self, key, p: {"value": p["mu"]})
    cell = c.cell_of("selected", f.term)
    cell.settings["fix"], cell.table = {"sigma": 2.0}, cell.table[:4]
    assert chance(cell) < FALSE_ALARMS


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.integration if "dust w" in name else pytest.mark.slow)
        for name, case in c.CASES.items()
        if not {"density", "a free selection"} & {*case.lacks}
    ],
)
def test_the_built_in_pieces_pass_the_checks_that_a_users_get(name, monkeypatch):
    analysis = c.analysed(cell := c.cell_of(name))
    monkeypatch.setattr(Pieces, "_has_own", lambda *_: True)
    pieces = Pieces(analysis.prepared, [c.point_of(cell, analysis)])
    assert pieces.terms_add_up
    assert pieces.reads_measurements
    assert pieces.fault_of_from_normals() is pieces.fault_of_simulate() is None
