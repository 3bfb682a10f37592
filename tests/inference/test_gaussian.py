"""A linear model with systematics, whose posterior is known exactly."""

import importlib.metadata

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jbeams
from jbeams.densities import normal_logpdf
from jbeams.inference import _device
from tests.support import assert_moments, fit_quietly


class Line(jbeams.Model):
    def columns(self):
        return [jbeams.Column("x"), jbeams.Column("y", shiftable=True)]

    def priors(self, data):
        return {"slope": dist.Normal(0, 10), "intercept": dist.Normal(0, 1000)}

    def log_terms(self, p, data):
        return normal_logpdf(data["y"], p["slope"] * data["x"] + p["intercept"], 0.5)[:, None]

    def derived(self, p):
        return {"at_100": 100 * p["slope"] + p["intercept"]}


def catalogue(seed):
    """Slope and intercept are correlated at 0.9998."""
    rng, names = np.random.default_rng(seed), [f"{seed}-{index}" for index in range(40)]
    x, shifts = rng.normal(100, 2, 40), rng.normal(0, 0.3, (40, 3))
    table = pd.DataFrame({"name": names, "x": x, "y": 2 * x - 5 + rng.normal(0, 0.5, 40)})
    systematics = pd.DataFrame(shifts, pd.Index(names, name="name"), [f"{s}{seed}" for s in "abc"])
    return (
        table,
        systematics.reset_index().melt("name", var_name="systematic", value_name="d_y"),
        shifts,
    )


TABLE, SYSTEMATICS, SHIFTS = catalogue(0)
DESIGN = np.column_stack([TABLE["x"], np.ones(40), -SHIFTS])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([1e-2, 1e-6, 1, 1, 1]))
MEAN = COVARIANCE @ DESIGN.T @ TABLE["y"] / 0.25
EXACT = {
    name: (row @ MEAN[:2], np.sqrt(row @ COVARIANCE[:2, :2] @ row))
    for name, row in zip(
        ("slope", "intercept", "at_100"), np.array([[1, 0], [0, 1], [100, 1]]), strict=True
    )
}


def fit(**settings):
    return fit_quietly(Line(), TABLE, systematics=SYSTEMATICS, **settings)


def assert_exact(result):
    assert result.converged
    assert result.warnings == []
    for name, (mean, sd) in EXACT.items():
        assert_moments(result.summary().loc[name], mean, sd)


def test_map_and_laplace_are_exact():
    result = fit(method="map")
    assert result.converged
    assert result.warnings == []
    for name, (mean, sd) in EXACT.items():
        expected = [mean, sd, mean - sd, mean, mean + sd, np.nan, np.nan]
        np.testing.assert_allclose(result.summary().loc[name], expected, atol=1e-3 * sd, rtol=0)


def test_nuts_is_exact_and_keeps_the_systematics_out_of_the_summary():
    result = fit()
    assert_exact(result)
    assert list(result.summary().index) == list(EXACT)
    coefficient = result.inference_data.posterior["systematics"].sel(systematics_dim_0="b0")
    row = {"mean": float(coefficient.mean()), "sd": float(coefficient.std()), "ess": 1000}
    assert_moments(row, MEAN[3], np.sqrt(COVARIANCE[3, 3]))


def test_whitening_makes_trajectories_short():
    assert fit().inference_data.sample_stats["n_steps"].mean() < 10


def test_chains_in_one_array_as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(_device, "is_accelerator", lambda: True)
    assert_exact(fit())


def test_the_seed_alone_decides_the_draws():
    first, again, other = (fit(seed=seed, draws=30).summary() for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert not first.equals(other)


def test_a_fit_draws_on_until_it_has_converged(monkeypatch):
    monkeypatch.setattr("jbeams.fitting._estimation._first_draws", lambda _: 20)
    result = fit()
    assert_exact(result)
    assert result.summary()["ess"].min() >= 400
    assert result.summary()["rhat"].max() <= 1.01
    assert 20 < result.inference_data.posterior.sizes["draw"] < 2000


@pytest.mark.parametrize(
    ("setting", "remedy"), [("draws", "Raise draws"), ("max_draws", "max_draws")]
)
def test_too_few_draws_are_reported_with_a_remedy(setting, remedy):
    result = fit(**{setting: 30})
    assert not result.converged
    assert result.inference_data.posterior.sizes["draw"] == 30
    assert remedy in result.warnings[0]


@pytest.mark.parametrize("method", ["nuts", "map"])
@pytest.mark.integration
def test_a_second_catalogue_compiles_nothing(method, compilations):
    jax.clear_caches()
    first = fit(method=method)
    assert compilations
    compilations.clear()
    table, systematics, _ = catalogue(1)
    second = jbeams.fit(Line(), table, systematics=systematics, method=method, draws=1200, seed=5)
    assert compilations == []
    assert not first.summary().equals(second.summary())


@pytest.mark.usefixtures("float64")
def test_the_plain_numpyro_model_has_the_same_density():
    model = jbeams.numpyro_model(Line(), TABLE, systematics=SYSTEMATICS)
    differences = []
    for point in (MEAN, MEAN + np.array([0.01, -1, 0.3, -0.2, 0.1])):
        values = {"slope": point[0], "intercept": point[1], "systematics": point[2:]}
        found, trace = log_density(model, (), {}, values)
        differences.append(float(found) - stats.multivariate_normal(MEAN, COVARIANCE).logpdf(point))
        assert float(trace["at_100"]["value"]) == pytest.approx(100 * point[0] + point[1])
    assert differences[0] == pytest.approx(differences[1], abs=1e-6)


def test_a_fit_leaves_the_global_precision_alone():
    assert fit(method="map").inference_data.posterior["slope"].dtype == np.float64
    assert jax.numpy.zeros(1).dtype == np.float32


def test_log_terms_of_the_wrong_shape_are_explained():
    class Flat(Line):
        def log_terms(self, p, data):
            return super().log_terms(p, data)[:, 0]

    with pytest.raises(jbeams.InputError, match=r"shape \(40,\).*\(40, 1\)"):
        jbeams.fit(Flat(), TABLE)


def test_a_fit_needs_no_package_to_be_installed(monkeypatch):
    def absent(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata.Distribution, "from_name", absent)
    versions = fit(method="map")._record["provenance"]["versions"]
    assert versions["jbeams"] == versions["arviz"] == jbeams.__version__ == "unknown"
