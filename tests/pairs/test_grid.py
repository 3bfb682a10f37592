"""Every model with every pair of features, against a reference that shares no code with jbeams."""

import functools
import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jbeams
from jbeams._fit import analysis_of
from jbeams.analysis._analysis import trial_positions
from jbeams.analysis._posterior import Posterior
from jbeams.fitting._search import Scheme, target_of
from jbeams.inference._laplace import Mode
from jbeams.likelihood import _summation
from jbeams.likelihood._integrals import ClosedForm, FreshDraws
from jbeams.models import Line
from jbeams.study import Simulation
from jbeams.study._designer import Observer, PreparedDesign
from jbeams.study._plan import _pilot
from jbeams.study._settings import Variant
from jbeams.tables._table import as_table
from tests.pairs import features as f
from tests.pairs.cases import CASES

PAIRS = [p for p in itertools.combinations(f.FEATURES, 2) if not {*p} <= {*f.WAYS_OF_SELECTING}]
CELLS = [
    pytest.param(
        name,
        pair,
        id="+".join([name, *(feature.__name__ for feature in pair)]),
        marks=[pytest.mark.slow] * ((row + column) % 14 > 0),
    )
    for row, name in enumerate(CASES)
    for column, pair in enumerate(PAIRS)
]
"""Each costs seconds to compile, so CI takes every pair with one of the models, in turn."""

log_likelihood, observed = jax.jit(Posterior.log_likelihood), jax.jit(Observer.observed)


@pytest.fixture(autouse=True)
def _in_small_blocks(monkeypatch, float64):
    monkeypatch.setattr(_summation, "_CPU_BLOCK", 4)


def refusals(case, pair):
    """Every reason why this cell means nothing. A fit must give one of them."""
    selects, covariances = {*pair} & {*f.WAYS_OF_SELECTING}, {*pair} & {f.cov, f.sys_cov}
    reasons = {
        "is no density": selects and "density" in case.lacks,
        "has a selection of its own": selects and "a free selection" in case.lacks,
        "not normal, so their selection has no closed form": (
            f.closed_form in pair and "normal species" in case.lacks
        ),
        "sys_cov cannot add to it": len(covariances) == 2,
        "a covariance suits a model of one measured column": covariances and not case.response,
        "no single parameter": f.joint_prior in pair and not f.Cell(case).scalar,
        "asks for 'omega_m'": f.bao in pair and "omega_m" not in case.truth,
        "nothing to blind": f.blinding in pair and (f.study in pair or "omega_m" not in case.truth),
    }
    return [reason for reason, applies in reasons.items() if applies]


def corrects_cuts(case, pair):
    """Otherwise a fit must warn of a cut on a measured column."""
    if {"density", "a free selection"} & {*case.lacks}:
        return False
    if {*pair} & {*f.WAYS_OF_SELECTING} - {f.closed_form}:
        return True
    return "normal species" not in case.lacks and not (
        f.closed_form in pair and any(case.along[1:])
    )


def analysed(cell):
    """The analysis, its posterior and its table: in a study, those of a run."""
    case = cell.case
    if not cell.in_a_study:
        analysis = analysis_of(case.model, case.table, cell.phrase, **cell.settings)
        return analysis, target_of(replace(analysis, approximation=None)).sampled, case.table
    simulation = Simulation(case.model, case.table, cell.parameters)
    designer, pilot = _pilot(Variant.of(simulation, cell.settings | {"blind": cell.phrase}))
    design, truth = simulation._drawn(np.random.default_rng(0))
    measured = designer.source.measured(jax.random.key(1), truth)
    table = designer.source.table(design, measured)
    analysis = pilot.for_table(as_table(table, "a run"), pilot.posterior.terms)
    posterior, start = analysis.padded, trial_positions(pilot.posterior.transform)[0]
    on_host = designer.obstacle(Mode(start, 0.0, np.zeros((start.size, 1)), settled=True))
    has_new_redshifts = "injections" in cell.settings and "z" in case.table
    assert bool(on_host) == ("devices" in cell.settings or has_new_redshifts)
    if not on_host:
        likelihood, is_valid = observed(designer.observer, PreparedDesign({}, None, True), measured)
        assert is_valid
        posterior = replace(posterior, likelihood=likelihood)
    return analysis, Scheme.of(analysis).target(posterior).sampled, pd.DataFrame(table)


def assert_nothing_shown_follows_omega_m(analysis):
    transform = analysis.posterior.transform
    positions = np.tile(trial_positions(transform)[0], (2, 1))
    positions[1, transform.places_of("omega_m")] += 0.5
    moved = {name for name, v in analysis.quantities(positions).items() if np.any(v[0] != v[1])}
    assert "omega_m" in moved <= analysis.secret
    assert 0.01 <= abs(analysis.blinding.shifts["omega_m"]) <= 0.1


def assert_weights_lead_to(exact, analysis):
    target, position = target_of(analysis), trial_positions(exact.transform)[:1]
    values = analysis.quantities(position[0])
    sampled, true = (float(log_likelihood(each, values)) for each in (target.sampled, exact))
    weight = target.weigh(position)["log_weight"][0]
    assert sampled != true
    assert sampled + weight == pytest.approx(true, rel=1e-4, abs=2e-3)


def check(case, pair):
    cell = f.cell_of(case, pair)
    if reasons := refusals(case, pair):
        with pytest.raises(jbeams.InputError, match="|".join(reasons)):
            analysed(cell)
        return
    analysis, posterior, table = analysed(cell)
    survey, parameters = (
        replace(cell.survey, corrects_cuts=corrects_cuts(case, pair)),
        cell.parameters,
    )
    if f.term in pair:
        survey.log_others -= 0.5 * (np.sum(next(iter(parameters.values()))) - 0.1) ** 2
    if not cell.in_a_study:
        warned = any("does not correct for it" in w for w in analysis.catalogue.warnings)
        assert warned == (f.measured_cut in pair and not survey.corrects_cuts)
    assert ("omega_m" in analysis.secret) == (f.blinding in pair)
    if f.blinding in pair:
        assert_nothing_shown_follows_omega_m(analysis)
    if f.reweighting in pair and not cell.in_a_study:
        assert_weights_lead_to(posterior, analysis)

    assert (posterior.likelihood.summation is not None) == bool({*pair} & {f.blocks, f.devices})
    species = functools.partial(case.species, parameters)

    def found(*more):
        coefficients = {"systematics": np.r_[parameters.get("systematics", []), more]}
        return float(log_likelihood(posterior, parameters | coefficients))

    def expected(*more):
        return (survey.with_shared(*more) if more else survey).log_likelihood(
            species, case.roles, table
        )

    if survey.shared is None:
        ours, theirs = found(), expected()
    elif "covariance mode 1" in analysis.labels.get("systematics", ()):  # whose sign is free
        ours, theirs = (np.logaddexp(each(0.8), each(-0.8)) for each in (found, expected))
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(30)
        ours, theirs = (
            found(),
            special.logsumexp(list(map(expected, nodes)), b=weights / weights.sum()),
        )
    assert ours == pytest.approx(theirs, abs=cell.tolerance)


@pytest.mark.integration
@pytest.mark.parametrize(("name", "pair"), CELLS)
def test_every_model_with_every_pair_of_features(name, pair):
    check(CASES[name], pair)


@pytest.mark.parametrize("way", [f.closed_form, f.fresh_draws])
def test_the_grid_catches_a_selection_that_is_blind_to_systematics(monkeypatch, way):
    class CompiledAnew(Line):
        pass

    integral = ClosedForm if way is f.closed_form else FreshDraws
    right = integral.log_shares
    monkeypatch.setattr(
        integral, "log_shares", lambda self, of, sums: right(self, of._replace(offsets={}), sums)
    )
    with pytest.raises(AssertionError):
        check(replace(CASES["line"], model=CompiledAnew()), (way, f.systematics))
