"""Whole fits of simulated surveys. They share one shape, and so their compiled programs."""

import functools
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.analysis._parameters import element_names
from jbeams.cli import _fitting
from jbeams.cli._fitting import _DEMO_SIZE
from jbeams.models import UnityDust
from jbeams.study._scenarios.survey import TRUTH, simulate_survey
from tests.support import SIGMAS, analysed, fit_quietly


def pulls(summary, labels):
    truth = {
        element: value
        for name, values in TRUTH.items()
        for element, value in zip(
            element_names(name, np.shape(values), labels), np.ravel(values), strict=True
        )
    }
    return (summary["mean"] - [truth[name] for name in summary.index]) / summary["sd"]


@pytest.fixture(scope="module")
def survey():
    return simulate_survey(_DEMO_SIZE, seed=1)


@pytest.mark.slow
def test_the_demo_recovers_its_truth(command, survey):
    status, out, err = command("demo")
    assert status == 0, err
    assert out.splitlines()[2].split()[:2] == ["omega_m", "0.300"]

    saved = json.loads(Path("jbeams-demo/summary.json").read_text())
    summary = pd.DataFrame(saved["parameters"]).T
    assert pulls(summary, analysed(UnityDust(), survey).labels).abs().max() < SIGMAS
    assert summary.loc["omega_m", "sd"] < 0.05
    objects = pd.read_csv("jbeams-demo/objects.csv")
    assert list(objects) == ["name", "p_ia", "p_outlier"]
    np.testing.assert_allclose(objects["p_ia"] + objects["p_outlier"], 1)
    assert list(objects["name"]) == list(jbeams.read("jbeams-demo/survey.csv")["name"])


@pytest.mark.with_report
@pytest.mark.integration
def test_a_short_demo_and_a_second_survey_that_compiles_nothing(
    command, survey, compilations, monkeypatch
):
    quick = {"warmup": 20, "draws": 10, "starts": 2, "chains": 2}
    monkeypatch.setattr(_fitting, "analysis_of", functools.partial(_fitting.analysis_of, **quick))
    status, out, _ = command("demo")
    assert (status, out.splitlines()[2].split()[:2]) == (3, ["omega_m", "0.300"])
    page = Path("jbeams-demo/report.html").read_text()
    assert (page.count("<img"), "could not be drawn" in page) == (6, False)
    assert jbeams.read("jbeams-demo/survey.csv").n_rows == _DEMO_SIZE

    compilations.clear()
    result = fit_quietly(UnityDust(), survey.assign(sample=survey["sample"] + "-renamed"), **quick)
    assert compilations == []
    assert "sigma_int[deep-renamed]" in result.summary().index


@pytest.mark.integration
def test_a_supernova_two_magnitudes_too_bright_is_an_outlier(survey):
    table = survey.assign(mB=survey["mB"] - 2 * (survey["name"] == "SN400"))
    result = fit_quietly(UnityDust(), table, method="map", starts=2)
    assert result.membership.loc["SN400", "p_outlier"] > 0.99
    assert result.membership["p_ia"].median() > 0.99


def test_only_the_required_columns(survey):
    analysis = analysed(UnityDust(), survey[["z", "mB", "x1", "c", "mB_err", "x1_err", "c_err"]])
    assert {"m_cut[all]", "beta_red_low"} <= set(analysis.reported)
    assert not {"mass_step", "step_mass", "beta_red_high"} & set(analysis.reported)
    assert analysis.data["m_cut"] == pytest.approx(np.percentile(survey["mB"], 80))


def test_a_probability_of_high_mass_stands_in_for_the_mass(survey):
    table = survey.drop(columns=["mass", "mass_err"])
    table["p_high_mass"] = stats.norm.cdf(survey["mass"], 10, survey["mass_err"])
    by_probability, by_mass = analysed(UnityDust(), table), analysed(UnityDust(), survey)
    assert set(by_mass.reported) - set(by_probability.reported) == {"step_mass"}
    with jax.enable_x64():
        truth = {name: np.asarray(value) for name, value in TRUTH.items()}
        terms = [jax.jit(UnityDust().log_terms)(truth, p.data) for p in (by_probability, by_mass)]
    np.testing.assert_allclose(*terms, atol=1e-9)


def test_what_the_model_leaves_unused_is_said(survey):
    table = survey.drop(columns="mass_err").assign(p_high_mass=0.5)
    said = " ".join(analysed(UnityDust(), table).catalogue.warnings)
    assert all(f"column {name}" in said for name in ("p_high_mass", "mass_err"))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x1_err", -0.2, "column x1_err: '-0.2' must be above 0"),
        ("z", 0.0, "column z: '0.0' must be above 0"),
        ("mass", -99.0, "column mass: '-99.0' must lie between"),
        ("m_cut", 21.0, "column m_cut: '21.0' differs from the first row of its sample"),
    ],
)
def test_bad_light_curves_give_status_2(command, survey, column, value, message):
    table = survey.copy()
    table.loc[6, column] = value
    table.to_csv("bad.csv", index=False)
    status, out, err = command("fit", "unity-dust", "bad.csv")
    assert (status, out) == (2, "")
    assert re.search(rf"bad.csv, row 7 \(line 8\), object SN7, {message}", err)


@pytest.mark.slow
def test_pulls_over_many_surveys():
    """At the mode, the well measured parameters are unbiased and their errors honest."""
    runs, names = 60, ["omega_m", "abs_mag", "alpha_slow", "mass_step", "x1_mean_slow"]
    labels = analysed(UnityDust(), simulate_survey(3000, seed=0)).labels
    results = (
        fit_quietly(UnityDust(), simulate_survey(3000, seed), method="map", starts=1)
        for seed in range(runs)
    )
    table = pd.DataFrame([pulls(result.summary(), labels)[names] for result in results])
    assert table.mean().abs().max() < SIGMAS / np.sqrt(runs)
    assert (table.std() - 1).abs().max() < SIGMAS / np.sqrt(2 * runs)
