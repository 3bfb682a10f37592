"""Published scaling relations, against linmix, roxy and an independent version of the formula."""

import numpy as np
import pytest

import jbeams
from jbeams.models import Regression
from tests.support import SIGMAS, fit_quietly

NAMES = ("intercept", "slope", "scatter", "x_mean", "x_sd")


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("m_sigma", (8.3, 5.3, 0.5, -0.13, 0.24), -161.587728),
        ("tully_fisher", (9.7, 3.7, 0.1, 0.1, 0.23), 15.305331),
        ("agn_masses", (6.9, [0.44, 1.66], 0.1, [0.2, 0.5], [1.2, 0.12]), -36.249506),
    ],
)
def test_log_likelihoods(public_data, name, values, expected):
    table = jbeams.read(public_data / f"regression/{name}.csv")
    posterior = jbeams.build_posterior(Regression(), table, prior={"intercept": "uniform(0, 20)"})
    point = dict(zip(NAMES, values, strict=True)) | {"x_corr": [0.06 / (1.2 * 0.12)]}
    assert posterior.log_likelihood(point) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "means", "sds"),
    [
        ("m_sigma", [8.323, 5.305, 0.499], [0.043, 0.219, 0.032]),
        ("tully_fisher", [9.696, 3.701, 0.104], [0.022, 0.088, 0.026]),
        ("agn_masses", [6.92, 0.429, 1.66, 0.134], [0.32, 0.057, 0.61, 0.085]),
        ("simulated_10000", [1.018, 1.996, 0.498], [0.010, 0.009, 0.013]),
    ],
)
def test_posteriors(public_data, name, means, sds):
    result = jbeams.fit(Regression(), jbeams.read(public_data / f"regression/{name}.csv"))
    found = result.summary().filter(regex="^(intercept|slope|scatter)", axis=0)
    found = found.loc[["intercept", *found.index.drop("intercept")]]
    assert (result.converged, result.fits_data) == (True, True)
    np.testing.assert_allclose((found["mean"] - means) / sds, 0, atol=0.2)
    np.testing.assert_allclose(found["sd"], sds, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "values", "height"),
    [
        ({}, [0.258, -0.758, 1.079, 0.0780], 15656.45),
        ({"cuts": {"x2": (2.05, np.inf)}}, [0.414, -0.762, 1.018, 0.0778], 16006.88),
    ],
)
def test_the_fundamental_plane(public_data, settings, values, height):
    table = jbeams.read(public_data / "regression/fundamental_plane.csv")
    result = fit_quietly(Regression(), table, method="map", **settings)
    found = result.summary().loc[["intercept", "slope[x1]", "slope[x2]", "scatter"]]
    np.testing.assert_allclose((found["mean"] - values) / found["sd"], 0, atol=0.15)
    maximum = result._record["diagnostics"]["maximum"]["log_likelihood"]
    assert maximum == pytest.approx(height, abs=0.01)


@pytest.mark.slow
def test_limits_a_cut_and_outliers_together_leave_no_bias():
    sim = {"slope": [2, -1], "n": 2000, "limited": 0.4, "lower": -1, "outlier_fraction": 0.05}
    study = jbeams.study.run(
        "regression", 500, sim=sim | {"error_corr": 0.3}, method="importance", draws=1000
    )
    found = study.summary().loc[["slope[x1]", "slope[x2]", "intercept", "scatter"]]
    print(found.to_string(), study._record["failed"])
    assert (abs(found["pull_sd"] - 1) < SIGMAS / np.sqrt(2 * 500)).all()
    assert (abs(found["bias"]) < 0.15 * found["mean_sd"] + 2 * found["bias_err"])[:2].all()
