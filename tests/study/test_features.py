"""A study simulates whatever its fits allow for, and so gets honest errors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.models import Selected
from jbeams.selection import make_injections
from jbeams.study import Simulation
from tests.study.test_study import assert_honest

RUNS, COUNT = 100, 40
DESIGN = {"name": np.arange(COUNT), "y_err": np.full(COUNT, 0.5)}
SIMULATION = Simulation(Selected(), DESIGN, {"mu": 0, "sigma": 1})
SETTINGS = {"fix": {"sigma": 1}, "prior": {"mu": "uniform(-9, 9)"}, "method": "map"}
ZERO_POINT = pd.DataFrame({"name": DESIGN["name"], "systematic": "zero point", "d_y": 0.5})
INJECTIONS = make_injections({"y": stats.norm(0, 3)}, lambda c: c["y"] > -0.5, 20_000).assign(
    y_err=0.5
)


class OtherSurvey(jbeams.Term):
    def measurements(self):
        return {"mean": 5.0}

    def log_likelihood(self, parameters, measurements):
        return -0.5 * ((parameters["mu"] - measurements["mean"]) / 0.1) ** 2

    def simulate(self, key, parameters):
        return {"mean": parameters["mu"] + 0.1 * jax.random.normal(key)}


@pytest.mark.filterwarnings("ignore:cuts.y_err")
@pytest.mark.parametrize(
    "features",
    [
        {"systematics": ZERO_POINT, "cuts": {"y": (-0.5, 9)}},
        {"sys_cov": np.full((COUNT, COUNT), 0.25), "terms": [OtherSurvey()]},
        {"injections": INJECTIONS, "selection": {"injected": 20_000}},
    ],
    ids=lambda features: "+".join(features),
)
@pytest.mark.integration
def test_honest_errors(features):
    assert_honest(
        jbeams.study.run(SIMULATION, RUNS, **SETTINGS, **features).summary().loc["mu"], RUNS
    )


def test_systematics_that_the_fit_ignores_widen_the_pulls():
    shifted = Simulation(Selected(), DESIGN, SIMULATION.truth, systematics=ZERO_POINT)
    row = jbeams.study.run(shifted, RUNS, systematics=False, **SETTINGS).summary().loc["mu"]
    assert row["pull_sd"] == pytest.approx(np.sqrt(1 + 0.25 * COUNT / 1.25), rel=0.25)


@pytest.mark.parametrize("choice", [{"cuts": {"y_err": (0, 2)}}, {"where": "y_err < 2"}], ids=str)
def test_a_cut_may_leave_each_run_other_rows(choice):
    def design(rng):
        return {"y_err": rng.permutation(np.r_[np.ones(8), 3, rng.choice([1, 3])])}

    varied = Simulation(Selected(), design, SIMULATION.truth)
    study = jbeams.study.run(varied, 12, **choice, **SETTINGS)
    assert set(np.round(2 / study.runs["mu.sd"] ** 2)) == {8, 9}
    assert "removed" in study._record["notes"][0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"terms": [lambda parameters: -(parameters["mu"] ** 2)]},
            "cannot simulate its measurements",
        ),
        ({"blind": "a phrase"}, "nothing to blind"),
        ({"latents": True}, "Drop latents"),
    ],
)
def test_what_means_nothing_in_a_study_is_refused(settings, message):
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.study.run(SIMULATION, 2, **SETTINGS, **settings)
