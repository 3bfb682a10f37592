"""The check of a model against its data. `make calibrate-goodness` measures how often it warns."""

import json
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jbeams
from jbeams.cosmology import distance_grid
from jbeams.cosmology._distances import moduli_in_numpy
from jbeams.models import Beams, Hubble, Line, Selected
from tests.support import beams_table, fit_quietly, target

RNG = np.random.default_rng(0)
Z = np.geomspace(0.02, 1, 60)
ERRORS, SHIFT = RNG.uniform(0.1, 0.2, 60), 0.1 * np.sin(8 * Z)
GRID = distance_grid(Z)
TABLE = pd.DataFrame({"name": list(map(str, range(60))), "z": Z, "mu_err": ERRORS})
TABLE["mu"] = moduli_in_numpy(GRID, 0.3) + RNG.normal(0, ERRORS)
SYSTEMATIC = pd.DataFrame({"name": TABLE.name, "systematic": "wave", "d_mu": SHIFT})


def goodness(result):
    return result._record["diagnostics"]["goodness_of_fit"]


def fitted(model, table, **settings):
    return fit_quietly(model, table, **{"method": "map", "starts": 4} | settings)


@pytest.mark.parametrize(
    "settings",
    [{}, {"sys_cov": np.outer(SHIFT, SHIFT)}, {"systematics": SYSTEMATIC}],
    ids=["errors", "covariance", "systematics"],
)
def test_chi2_is_that_of_least_squares(settings):
    root = np.linalg.cholesky(np.diag(ERRORS**2) + bool(settings) * np.outer(SHIFT, SHIFT))
    least = optimize.least_squares(
        lambda p: np.linalg.solve(root, TABLE.mu - moduli_in_numpy(GRID, p[0]) - p[1]), [0.3, 0]
    )
    found = goodness(result := fitted(Hubble(), TABLE, **settings))
    # The prior draws the mode a tenth of a standard deviation off.
    assert found["chi2"] == pytest.approx(2 * least.cost, abs=0.05)
    assert (found["dof"], result.fits_data) == (58, True)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(found["chi2"], 58))


@pytest.mark.parametrize(("factor", "words"), [(0.5, "does NOT fit"), (2, "TOO WELL")])
@pytest.mark.parametrize("weights", [None, "global"], ids=["chi2", "simulations"])
def test_wrong_errors_are_warned_of(factor, words, weights):
    settings = {"fix": {"fraction": 0.999, "non_ia_shift": 3, "non_ia_sigma": 1}} if weights else {}
    result = fitted(Hubble(weights=weights), TABLE.assign(mu_err=factor * ERRORS), **settings)
    assert (result.fits_data, "chi2" in goodness(result)) == (False, not weights)
    assert any(words in warning for warning in result.warnings)
    assert words in repr(result)


@pytest.mark.integration
def test_the_predictive_p_value_is_that_of_chi2_where_both_exist():
    """With a flat prior and one mean, the data's χ² over the posterior is its least plus a χ² of
    one degree."""
    y = np.random.default_rng(1).normal(0, 1.08, 200)
    table, fix = {"y": y, "y_err": np.ones(200)}, {"sigma_a": 0}
    result = fitted(Beams(species=1), table, fix=fix, method="importance")
    excess = stats.chi2(1).ppf((np.arange(500) + 0.5) / 500)
    expected = stats.chi2(200).sf(200 * y.var() + excess).mean()
    score = stats.norm.ppf(expected)
    error = np.sqrt((1 + score**2 / 2) / 100)
    assert abs(stats.norm.ppf(goodness(result)["p_value"]) - score) < 4 * error


@pytest.mark.integration
def test_a_cut_that_the_model_lacks_shows_in_the_shape():
    y = np.random.default_rng(2).normal(100, 10, 1000)
    table = {"y": y[y > 97]}
    assert fitted(Selected(), table, selection={"lower": 97}).fits_data
    assert fitted(Selected(), table, cuts={"y": (97, 200)}).fits_data
    found = goodness(fitted(Selected(), table))
    assert (found["verdict"], found["column"]) == ("poor", "y")


@pytest.mark.integration
def test_a_large_catalogue_is_checked_by_a_part():
    table = beams_table(size=12_000)
    assert fitted(Beams(), table.assign(y_err=0.1)).fits_data
    assert fitted(Beams(), table.assign(y_err=0.07)).fits_data is False


def test_blinding_keeps_the_verdict_alone():
    result = fitted(Hubble(), TABLE.assign(mu_err=ERRORS / 2), blind="a phrase")
    assert (goodness(result), result.fits_data) == ({"verdict": "poor"}, False)
    assert "chi2" not in json.dumps(result._record)


def test_without_a_simulator_nothing_is_claimed():
    result = fitted(*target({"x": dist.Normal(0, 10)}, lambda p: -(p["x"] ** 2)))
    assert (result.fits_data, goodness(result)["verdict"]) == (None, "unchecked")
    assert jbeams.load(Path(__file__).parent.parent / "results/format_1").fits_data is None


@pytest.mark.integration
def test_the_command_says_it_and_keeps_its_status(command):
    TABLE.assign(mu_err=ERRORS / 2).to_csv("mu.csv")
    status, _, err = command("fit", "hubble", "mu.csv", "--method", "map", "--out", "out")
    assert status == 0
    assert "NOT fit the data: chi2 = " in err.splitlines()[-2]
    page = jbeams.load("out").report()
    assert "verdict failed" in page
    assert "NOT fit the data: χ² = " in page


def test_a_posterior_that_is_only_its_prior():
    def warned(table):
        return "omega_m is little more than the prior" in str(fitted(Hubble(), table).warnings)

    assert (warned(TABLE), warned(TABLE.assign(mu_err=50.0))) == (False, True)


@pytest.mark.integration
def test_a_first_species_with_almost_no_objects():
    x = np.linspace(0, 10, 150)
    table = {"x": x, "y": x + np.random.default_rng(3).normal(0, 1, 150), "y_err": 0 * x + 1e-4}
    assert "The species inlier holds only" in str(fitted(Line(), table).warnings)


def test_outliers_do_not_hide_errors_that_are_too_small():
    rng, x = np.random.default_rng(4), np.linspace(0, 10, 150)
    y = np.where(rng.uniform(size=150) < 0.85, rng.normal(2 * x, 0.4), rng.normal(10, 7, 150))
    verdicts = [fitted(Line(), {"x": x, "y": y, "y_err": 0 * x + e}).fits_data for e in (0.4, 0.2)]
    assert verdicts == [True, False]


def test_a_simulator_that_fails_is_warned_of():
    class Failing(Selected):
        def simulate(self, key, parameters, data):
            raise ZeroDivisionError

    result = fitted(Failing(), {"y": TABLE.mu})
    assert result.fits_data is None
    assert "its simulator failed (ZeroDivisionError" in str(result.warnings)
