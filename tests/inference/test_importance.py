import json

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jbeams
from jbeams import models
from jbeams.fitting._search import target_of
from jbeams.inference import _importance
from jbeams.inference._laplace import Mode
from jbeams.inference._progress import Silent
from jbeams.study._scenarios import scenario_of
from tests.support import SIGMAS, analysed, assert_moments, beams_table, fit_quietly, target

WIDE = dist.Normal(0.0, 100.0)

# Skewed in either parameter, so that the Laplace approximation alone would be far off.
SKEWED = target(
    {"rate": dist.Gamma(1.0, 0.1), "share": dist.Uniform(0.0, 1.0)},
    lambda p: 3 * jnp.log(p["rate"]) - 1.9 * p["rate"] + 9 * jnp.log(p["share"]),
)


def assert_exact(result):
    for name, exact in {"rate": stats.gamma(4, scale=0.5), "share": stats.beta(10, 1)}.items():
        assert_moments(result.summary().loc[name], exact.mean(), exact.std(), 3 + exact.stats("k"))
    value, error = result.log_evidence
    assert abs(value - np.log(special.gamma(4) / 2**4 / 100)) < SIGMAS * error < 0.1


def test_moments_and_evidence_are_exact():
    result = jbeams.fit(*SKEWED, method="importance")
    assert_exact(result)
    assert result.converged
    assert result._record["method"] == "importance"
    assert result._record["diagnostics"]["pareto_k"] < 0.7
    row, draws = result.summary().loc["rate"], result._tree["posterior"]["rate"]
    assert abs(float(draws.mean()) - row["mean"]) < SIGMAS * row["sd"] / np.sqrt(draws.size)


def test_a_wrong_density_of_the_proposal_would_be_caught(monkeypatch):
    right = _importance._proposal

    def wrong(*arguments):
        positions, log_densities = right(4000)(*arguments)
        return positions, 0.7 * log_densities

    monkeypatch.setattr(_importance, "_proposal", lambda count: wrong)
    with pytest.raises(AssertionError):
        assert_exact(jbeams.fit(*SKEWED, method="importance"))


@pytest.mark.usefixtures("float64")
def test_the_draws_depend_on_the_covariance_and_not_on_its_axes():
    aim, basis = target_of(analysed(*SKEWED)), np.array([[0.5, 0.1], [-0.2, 0.4]])
    modes = (Mode(np.ones(2), 0.0, each, True) for each in (basis, -basis[:, ::-1]))
    key = np.zeros(2, np.uint32)
    found = [_importance.weighted_draws(key, aim, mode, 4000, Silent()).positions for mode in modes]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_posterior_that_defeats_it_goes_to_nuts():
    """Each of 30 coordinates is flat-topped, so the curvature at the mode says nothing."""
    model, table = target({"x": WIDE.expand([30])}, lambda p: -jnp.sum(p["x"] ** 4))
    with pytest.warns(jbeams.FitWarning, match="Importance sampling found .* by NUTS"):
        result = jbeams.fit(model, table, method="importance")
    assert result.converged
    assert (result._record["method"], result._config["method"]) == ("nuts", "importance")
    exact = stats.gennorm(4)
    assert_moments(result.summary().iloc[0], 0, exact.std(), 3 + exact.stats("k"))


def test_a_high_pareto_k_is_named(monkeypatch):
    monkeypatch.setattr(_importance, "MAX_PARETO_K", -5)
    result = fit_quietly(*SKEWED, method="importance")
    assert f"Pareto k = {result._record['diagnostics']['pareto_k']:.2f}" in result.warnings[-1]
    assert result.log_evidence is None


def test_draws_at_which_the_posterior_is_undefined_are_named(monkeypatch):
    monkeypatch.setattr(_importance, "_log_densities", lambda _, at, __: np.full(len(at), np.nan))
    result = fit_quietly(*SKEWED, method="importance")
    assert "undefined at nearly all of its draws" in result.warnings[-1]
    assert_moments(result.summary().loc["rate"], 2, 1, 4.5)


def test_a_second_mode_goes_to_nuts():
    model, table = target({"x": dist.Normal(0.0, 5.0)}, lambda p: -((p["x"] ** 2 - 9) ** 2))
    result = fit_quietly(model, table, method="importance", max_draws=1000)
    assert "found a second mode, so this result is by NUTS" in result.warnings[-1]
    assert not result.converged


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.integration
def test_a_far_plateau_is_not_passed_over(seed):
    """Between two near cuts, a population of any great width fits nearly as well."""
    table, cuts = scenario_of("selected", {}).catalogue(0), {"y": (85, 115)}
    settings = {"cuts": cuts, "seed": seed, "warmup": 20, "max_draws": 20}
    result = fit_quietly(models.Selected(), table, method="importance", **settings)
    assert any("so this result is by NUTS" in warning for warning in result.warnings)


def assert_alike(model, table, **settings):
    ours = fit_quietly(model, table, method="importance", **settings)
    theirs = fit_quietly(model, table, evidence=True, **settings)
    assert ours._record["method"] == "importance"
    both = ours.summary(), theirs.summary()
    errors = np.hypot(*(each["sd"] / np.sqrt(each["ess"]) for each in both))
    assert ((both[0]["mean"] - both[1]["mean"]).abs() < SIGMAS * errors).all()
    values, errors = np.transpose([ours.log_evidence, theirs.log_evidence])
    assert np.ptp(values) < SIGMAS * np.hypot(*errors)


@pytest.mark.integration
def test_exchangeable_species_count_in_the_evidence():
    y = np.random.default_rng(0).normal(np.repeat([0, 5], [150, 100]))
    assert_alike(models.Beams(weights="global"), {"y": y})


@pytest.mark.integration
@pytest.mark.parametrize(
    "settings",
    [
        {"selection": {"lower": 85, "method": "fresh-draws", "injected": 4000, "reweight": True}},
        pytest.param(
            {"selection": {"lower": 85}, "devices": 2, "precision": "float32"},
            marks=pytest.mark.slow,
        ),
        {"selection": {"lower": 85}, "cuts": {"y": (0, 140)}, "systematics": True},
    ],
    ids=["reweight", "devices", "systematics"],
)
def test_with_other_features_it_agrees_with_nuts(settings):
    table = scenario_of("selected", {}).catalogue(0)
    table["name"] = [f"object {row}" for row in table.index]
    if "systematics" in settings:
        shifts = {
            "name": table["name"],
            "systematic": ["zero"] * len(table),
            "d_y": 0 * table["y"] + 1,
        }
        settings = settings | {"systematics": shifts}
    assert_alike(models.Selected(), table, **settings)


@pytest.mark.integration
def test_a_blinded_fit_has_no_evidence():
    table = scenario_of("hubble", {"n": 300}).catalogue(0)
    model = models.Hubble(cosmology="flat-lcdm")
    result = fit_quietly(model, table, method="importance", blind="seven purple herons")
    assert result._record["method"] == "importance"
    assert result.log_evidence is None
    assert "sample_stats" not in result._tree


@pytest.mark.with_report
@pytest.mark.integration
def test_the_command(command, tmp_path):
    (table := beams_table(size=200)).to_csv("beams.csv", index=False)
    status, out, err = command("fit", "beams", "beams.csv", "--method", "importance", "--out", "a")
    assert status == 0, err
    assert "Pareto k" in out
    assert "warning" not in err
    assert "weighted draws count as" in (tmp_path / "a/report.html").read_text()
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert len({row["ess"] for row in summary["parameters"].values()}) == 1
    again = jbeams.fit(models.Beams(), table, method="importance")
    np.testing.assert_allclose(jbeams.load("a").summary(), again.summary(), rtol=1e-6)
    assert command("export", "a")[0] == 0


@pytest.mark.filterwarnings("ignore:In . of 100 runs")
@pytest.mark.integration
def test_a_study_and_its_runs_that_go_to_nuts():
    study = jbeams.study.run("selected", 100, method="importance")
    assert abs(study.summary().loc["mu", "pull_sd"] - 1) < SIGMAS / np.sqrt(200)
    with pytest.warns(jbeams.FitWarning, match="In 3 of 3 runs, importance sampling"):
        study = jbeams.study.run("selected", 3, method="importance", draws=100)  # too few to pass
    assert study.runs["mu.rhat"].notna().all()
