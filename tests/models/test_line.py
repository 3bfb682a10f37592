import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jbeams
from jbeams.models import Line
from jbeams.models._line import _robust_line
from jbeams.study._scenarios import LineScenario
from tests.support import SIGMAS, analysed, fit_quietly


@pytest.fixture
def hogg(public_data):
    return pd.read_csv(public_data / "hogg" / "table1.csv")


def test_hoggs_table_with_flat_priors(hogg):
    ranges = {
        "slope": (-10, 10),
        "intercept": (-1000, 1000),
        "outlier_mean": (0, 1000),
        "outlier_log_var": (0, 14),
    }
    result = fit_quietly(
        Line(), hogg, prior={name: f"uniform{ends}" for name, ends in ranges.items()}
    )
    summary = result.summary()
    assert result.converged
    for name, expected in (("slope", [2.14, 2.25, 2.37]), ("intercept", [13, 32, 52])):
        row = summary.loc[name]
        error = 1.5 * np.sqrt(2) * row["sd"] / np.sqrt(row["ess"])  # of a quantile, in both fits
        np.testing.assert_allclose(row[["q16", "median", "q84"]], expected, atol=SIGMAS * error)
    assert summary.loc["fraction", "median"] == pytest.approx(0.72, abs=0.02)
    assert list(result.membership.index[result.membership["p_outlier"] > 0.99]) == [2, 3, 4]


@pytest.mark.parametrize(("y_unit", "x_origin"), [(1, 0), (1e-6, 0), (1, 2_450_000)])
def test_hoggs_table_with_default_priors_in_any_units(hogg, y_unit, x_origin):
    table = hogg.assign(x=hogg["x"] + x_origin, y=hogg["y"] * y_unit, y_err=hogg["y_err"] * y_unit)
    result = fit_quietly(Line(), table)
    assert result.converged
    assert result.summary().loc["slope", "mean"] / y_unit == pytest.approx(2.25, abs=0.05)
    assert result.membership["p_outlier"].iloc[1:4].min() > 0.95


@pytest.mark.usefixtures("float64")
def test_errors_in_x_match_an_integral_over_the_true_x():
    table = pd.DataFrame(
        {"x": [1.0, 3.0], "y": [2.5, 9.0], "y_err": [0.3, 0.5], "x_err": [0.2, 0.4]}
    )
    table = table.assign(xy_corr=[0.7, -0.5], prob=[0.9, 0.6])
    values = {"slope": 2.0, "intercept": 1.0, "outlier_mean": 4.0, "outlier_log_var": np.log(9)}
    terms = np.exp(analysed(Line(x_errors=True), table).posterior.likelihood.log_terms(values))
    for row, (inlier, outlier) in zip(table.itertuples(), terms, strict=True):
        both = row.xy_corr * row.x_err * row.y_err
        errors = stats.multivariate_normal(
            [row.x, row.y], [[row.x_err**2, both], [both, row.y_err**2]]
        )
        exact, _ = integrate.quad(
            lambda x, errors=errors: errors.pdf([x, 2 * x + 1]), -2, 8, points=[row.x]
        )
        assert inlier == pytest.approx(row.prob * exact)
        assert outlier == pytest.approx(
            (1 - row.prob) * stats.norm.pdf(row.y, 4, np.hypot(3, row.y_err))
        )


def test_the_truth_of_a_simulation_comes_back():
    scenario = LineScenario(n=500, slope=-3, intercept=7, fraction=0.6, outlier_log_var=3)
    summary = jbeams.fit(Line(), scenario.catalogue(0), method="map").summary()
    truth = [getattr(scenario, name) for name in summary.index]
    assert ((summary["mean"] - truth) / summary["sd"]).abs().max() < SIGMAS


@pytest.mark.parametrize("seed", range(5))
def test_two_lines_of_equal_weight_are_not_passed_as_one(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-2, 2, 30), rng.normal(0, 0.1, 30)
    table = {"x": np.r_[x, x], "y": np.r_[2 * x + noise, -2 * x - noise], "y_err": np.full(60, 0.1)}
    result = fit_quietly(Line(), table, method="map", seed=seed)
    assert not result.converged
    assert "several modes, at slope" in result.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"x": [1, 1]}, "no slope can be fitted"), ({"xy_corr": [0, -1]}, "row 2, column xy_corr")],
)
def test_refusals(change, message):
    table = {"x": [1, 2], "y": [1, 2], "y_err": [1, 1], "x_err": [1, 1]}
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Line(x_errors=True), table | change)


def test_the_line_of_repeated_medians_is_scipys():
    rng = np.random.default_rng(0)
    x, y = rng.integers(20, size=40).astype(float), rng.standard_cauchy(40)
    rows = np.r_[x.argmin(), x.argmax(), :40]  # the ends count twice
    expected = stats.siegelslopes(y[rows], x[rows])
    assert list(_robust_line(x, y).values()) == pytest.approx(list(expected))
