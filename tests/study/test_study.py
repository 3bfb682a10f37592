import json
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.study import Simulation
from tests.support import SIGMAS

RUNS = 200
ROOT_N = 5


class Mean(jbeams.Model):
    """Its posterior is known. `claimed` is the error that the fit assumes; the true one is 1."""

    claimed: float = 1.0

    def columns(self):
        return [jbeams.Column("y", shiftable=True)]

    def priors(self, data):
        return {"mean": dist.Normal(0.0, 100.0)}

    def log_terms(self, parameters, data):
        return dist.Normal(parameters["mean"], self.claimed).log_prob(data["y"])[:, None]

    def simulate(self, key, parameters, data):
        return {"y": parameters["mean"] + jax.random.normal(key, data["y"].shape)}


OWN = Simulation(Mean(), {"y": np.zeros(ROOT_N**2)}, {"mean": 3.0})


def assert_honest(row, runs):
    assert abs(row["bias"]) < SIGMAS * row["bias_err"]
    assert abs(row["pull_sd"] - 1) < SIGMAS / np.sqrt(2 * runs)
    for key, level in (("coverage68", 0.683), ("coverage95", 0.95)):
        assert abs(row[key] - level) < SIGMAS * np.sqrt(level * (1 - level) / runs)


@pytest.mark.parametrize("method", ["map", "nuts"])
@pytest.mark.integration
def test_a_model_of_ones_own_gets_its_exact_errors(method):
    row = jbeams.study.run(OWN, RUNS, method=method).summary().loc["mean"]
    assert_honest(row, RUNS)
    assert (row["truth"], row["mean_sd"]) == pytest.approx((3, 1 / ROOT_N), rel=0.01)


def test_a_run_depends_on_the_seed_and_its_index_alone(monkeypatch):
    few, many = (jbeams.study.run(OWN, runs, method="map").runs for runs in (5, 70))
    pd.testing.assert_frame_equal(few, many[:5])
    monkeypatch.setattr("jbeams.inference._device.is_accelerator", lambda: True)
    pd.testing.assert_frame_equal(few, jbeams.study.run(OWN, 5, method="map", width=4).runs)
    other = jbeams.study.run(OWN, 5, method="map", seed=1).runs
    assert not np.isin(other["mean.mean"], many["mean.mean"]).any()


def test_more_runs_compile_nothing(compilations):
    jbeams.study.run(OWN, 3, method="map")
    compilations.clear()
    jbeams.study.run(OWN, 100, method="map", seed=5, sim={"mean": -2})
    assert compilations == []


def test_failed_runs_are_counted_listed_and_kept():
    class Fragile(Mean):
        def log_terms(self, parameters, data):
            return super().log_terms(parameters, data) + jnp.where(data["y"][0] > 4.5, jnp.nan, 0)

    with pytest.warns(jbeams.FitWarning, match="runs failed, with undefined likelihood"):
        study = jbeams.study.run(OWN, RUNS, method="map", model=Fragile())
    failed = study.runs[study.runs["failure"] != ""]
    assert len(study.runs) == RUNS
    assert study._record["failed_runs"] == {"undefined likelihood": list(failed["run"])}
    assert stats.binomtest(study._record["failed"], RUNS, stats.norm.sf(1.5)).pvalue > 1e-4


@pytest.mark.slow
def test_a_sweep_of_the_papers_set_up(command):
    sweep = ("--set", "sweep.sim.shift=[0, 0.2]")
    status, out, err = command("study", "beams", "--runs", RUNS, *sweep, "--out", "s", "--json")
    assert status == 0, err
    summary = json.loads(out)
    fair, shifted = (part["parameters"]["mu_a"] for part in summary["sweep"]["results"])
    assert list(fair) == [
        *("truth", "mean", "bias", "bias_err", "mean_sd", "pull_sd", "coverage68", "coverage95"),
        "ess",
    ]
    assert_honest(fair, RUNS)
    assert shifted["bias"] == pytest.approx(0.10, abs=0.005 + SIGMAS * shifted["bias_err"])
    assert summary["runs"] == len(pd.read_csv("s/runs.csv")) == 2 * RUNS
    assert tomllib.loads(Path("s/config.toml").read_text())["sweep"] == {"sim.shift": [0, 0.2]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("beam", "--runs", 5), "Did you mean 'beams'"),
        (("beams", "--runs", 1), "2 or more"),
        (("beams", "--runs", 5, "--resume"), "name its folder"),
        (("beams", "--runs", 5, "--set", "wieghts=shift"), "Did you mean 'weights'"),
        (("beams", "--runs", 5, "--set", "sweep.sim.shift=1"), "over a list"),
        (("beams", "--runs", 5, "--set", "model=hubble"), "column 'z' is missing"),
        (("beams", "--runs", 5, "--calibrate", "--method", "map"), "needs the method nuts"),
    ],
)
def test_bad_settings_give_status_2(command, arguments, message):
    status, out, err = command("study", *arguments)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_a_thousand_runs_of_beams():
    study = jbeams.study.run("beams", 1000)
    assert_honest(study.summary().loc["mu_a"], 1000)


@pytest.mark.slow
def test_the_surveys_of_the_unity_paper():
    means = jbeams.study.run("unity", 30, method="map").summary()["mean"]
    for name, truth, margin in (("omega_m", 0.3, 0.015), ("alpha", 0.13, 0.025), ("beta", 3, 0.15)):
        assert means[name] == pytest.approx(truth, abs=margin)


@pytest.mark.slow
def test_a_photometric_survey_is_biased_only_if_taken_for_a_pure_and_complete_one():
    naive = jbeams.models.UnityDust(contamination=False, magnitude_limits=False)
    right, wrong = (
        jbeams.study.run("photometric", 30, method="map", model=model).summary().loc["omega_m"]
        for model in (None, naive)
    )
    assert_honest(right, 30)
    assert wrong["bias"] > 2 * SIGMAS * wrong["bias_err"]
