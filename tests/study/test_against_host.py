"""The compiled run, against a fit of the same catalogue's table on the host."""

import jax
import numpy as np
import pytest
from scipy import stats

import jbeams
from jbeams.inference._progress import Silent
from jbeams.likelihood._likelihood import Likelihood
from jbeams.models import Beams, Selected
from jbeams.study import Simulation
from jbeams.study._designer import Observer
from jbeams.study._plan import Plan
from jbeams.study._run import simulate
from jbeams.study._scenarios import SCENARIOS
from jbeams.study._settings import Variant
from jbeams.tables._table import as_table
from tests import gpu
from tests.study.test_compiled import KEYS, LARGE
from tests.study.test_study import OWN, ROOT_N
from tests.support import SIGMAS

total = jax.jit(Likelihood.total)


def on_the_host(*arguments, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Plan, "obstacle", "a test")
        return jbeams.study.run(*arguments, **settings).runs


@pytest.mark.parametrize(
    "method", ["map", *(pytest.param(m, marks=pytest.mark.integration) for m in gpu.METHODS[1:])]
)
def test_the_host_fits_the_same_catalogues_to_the_same_answers(method):
    ours = jbeams.study.run(OWN, 20, method=method).runs
    theirs = on_the_host(OWN, 20, method=method)
    assert (ours["on_host"].sum(), theirs["on_host"].sum()) == (0, 20)
    error = 1e-4 if method == "map" else SIGMAS * np.sqrt(2 / ours["mean.ess"].min())
    for field, scale in {"mean": 1, "sd": 2, "q2.5": 6, "q16": 3, "q84": 3, "q97.5": 6}.items():
        misses = (ours[f"mean.{field}"] - theirs[f"mean.{field}"]).abs()
        assert misses.max() < scale * error / ROOT_N


THREE_ALIKE = Simulation(
    Beams(weights="global", species=3),
    {"y": np.linspace(0, 1, 300)},
    {"fraction": 0.2, "share": [0.7, 0.3], "mu_a": 9, "mu_b": -9, "mu_c": 0}
    | dict.fromkeys(("sigma_a", "sigma_b", "sigma_c"), 1),
)
REWEIGHTED = {"lower": 85, "reweight": True, "approximation": {"lower": 84.5}}
NAMES = np.arange(40)
BIASED = Simulation(
    Selected(),
    {"name": NAMES, "y_err": 0 * NAMES + 0.5, "true_bias_y": NAMES / 80},
    {"mu": 0, "sigma": 1},
)
EACH_ITS_OWN = {"name": NAMES, "systematic": (NAMES % 5).astype(str), "d_y": 0 * NAMES + 0.3}
FEATURES = {
    "coefficients integrated out": (BIASED, {"method": "map", "systematics": EACH_ITS_OWN}),
    "exchangeable species by map": (THREE_ALIKE, {"method": "map"}),
    "exchangeable species by importance": (THREE_ALIKE, {"method": "importance"}),
    "exchangeable species by NUTS": (THREE_ALIKE, {}),
    "a full search": ("selected", {"method": "map", "starts": 4}),
    "reweighting": ("selected", {"selection": REWEIGHTED, "draws": 400}),
    "float32 and two chains": ("beams", {"precision": "float32", "chains": 2}),
    "a surrogate": ("unity", {"sim": {"n": 200}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_so_it_does_with_each_feature_of_the_sampler(name):
    source, settings = FEATURES[name]
    ours, theirs = jbeams.study.run(source, 3, **settings).runs, on_the_host(source, 3, **settings)
    means = [column for column in ours if column.endswith(".mean")]
    sds, sizes = ([column.replace(".mean", f) for column in means] for f in (".sd", ".ess"))
    by_chance = sum(1 / each.reindex(columns=sizes).to_numpy() for each in (ours, theirs)) ** 0.5
    allowed = (1e-3 + SIGMAS * np.nan_to_num(by_chance)) * theirs[sds].to_numpy()
    assert ours["on_host"].sum() < 2
    assert np.all(np.abs(ours[means] - theirs[means]) <= allowed)


LIMITS = {"n": 60, "limited": 0.5}
CALIBRATED = {"calibrate": True, "method": "importance"}
SET_UPS = {
    "limits": ("regression", {"sim": LIMITS}),
    "limits and a selection": ("regression", {"sim": LIMITS | {"lower": -1}}),
    "a soft selection": ("selected", {"sim": {"width": 2}}),
    "a cut on the design": ("hubble", {"sim": {"n": 60}, "cuts": {"z": (0.3, 2)}}),
    "a classifier that errs": ("beams", {"sim": {"n": 60, "shift": 0.1}}),
    "a cut after a bias": (BIASED, {"cuts": {"y": (-0.5, 9)}}),
    "the same with systematics": (BIASED, {"cuts": {"y": (-0.5, 9)}, "systematics": EACH_ITS_OWN}),
    "photometric redshifts": ("hubble", {"sim": {"n": 60, "photo_z": 0.04}}),
    "another model": ("unity", {"sim": {"n": 60}, "model": "tripp"}),
    "that model calibrated": ("unity", {"sim": {"n": 60}, "model": "tripp"} | CALIBRATED),
    **{name: (name, {"sim": LARGE.get(name, {"n": 200})}) for name in SCENARIOS},
}
IN_CI = (
    "limits and a selection",
    "a cut on the design",
    "a classifier that errs",
    "beams",
    "the same with systematics",
    "that model calibrated",
)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.integration if n in IN_CI else pytest.mark.slow)
        for n in SET_UPS
    ],
)
def test_a_run_has_the_likelihood_that_its_table_would_have(name):
    plan = Plan.of(Variant.of(SET_UPS[name][0], {"method": "map"} | SET_UPS[name][1]), Silent())
    observer, pilot = plan.designer.observer, plan.pilot
    assert plan.obstacle is None
    for index in range(3):
        design, truth = plan.drawn(plan.generator_of(index))
        prepared, source = plan.design_of(plan.generator_of(index)), plan.designer.source
        measured = simulate(
            KEYS[index], truth, observer.survey_of(prepared), plan.experiment
        ).measured
        ours, is_valid = jax.jit(Observer.observed)(observer, prepared, measured)
        table = source.for_design(design).table(design, jax.device_get(measured))
        theirs = pilot.for_table(as_table(table, "a run"), ()).padded.likelihood
        assert prepared.fits
        assert is_valid
        found, expected = (
            float(total(each, pilot.quantities(plan.mode.position))) for each in (ours, theirs)
        )
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.integration
def test_a_catalogue_that_the_fits_selection_could_not_have_passed_fails():
    settings = {"method": "map", "fix": {"sigma": 1}, "selection": {"lower": -2}}
    unselected = Simulation(
        Selected(), {"y_err": [1e-3] * 9}, {"mu": 0, "sigma": 1}, selection=False
    )
    with pytest.warns(jbeams.FitWarning, match="a catalogue that no fit would take"):
        failures = jbeams.study.run(unselected, 100, **settings).runs["failure"] != ""
    assert stats.binomtest(failures.sum(), 100, 1 - stats.norm.sf(-2) ** 9).pvalue > 1e-4
