"""Places where two features meet, each with the answer that is known for it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.models import Beams, Hubble, Selected
from jbeams.selection import log_detection
from jbeams.study import Simulation
from tests.support import SIGMAS, analysed, fit_quietly

QUICK = {"method": "map", "starts": 2}


def one_pair(count, correlation):
    matrix = np.eye(count)
    matrix[0, 1] = matrix[1, 0] = correlation
    return matrix


def estimate(result, name):
    return result.summary().loc[name, ["mean", "sd"]].to_numpy()


@pytest.mark.integration
def test_a_covariance_leaves_the_correction_for_selection_in_place():
    y = np.random.default_rng(0).normal(100, 10, 400)
    table, given = {"y": y[y > 100][:80]}, {"fix": {"sigma": 0.01}, "selection": {"lower": 100}}
    apart = fit_quietly(Selected(), table | {"y_err": np.full(80, 10)}, **given, **QUICK)
    joined = fit_quietly(Selected(), table, cov=100 * one_pair(80, 0.9), **given, **QUICK)
    (mean, sd), (with_pair, _) = estimate(apart, "mu"), estimate(joined, "mu")
    assert abs(with_pair - mean) < 0.3 * sd
    assert table["y"].mean() - mean > 3 * sd


@pytest.mark.parametrize(
    "told_apart",
    [
        {"gaussian_prior": {"parameters": ["mu_a"], "mean": [5], "cov": [[0.25]]}},
        {"terms": [lambda parameters: -2 * (parameters["mu_a"] - 5) ** 2]},
    ],
    ids=["prior", "term"],
)
@pytest.mark.integration
def test_whatever_tells_species_apart_ends_their_relabelling(told_apart):
    y = np.random.default_rng(0).normal(np.repeat([0, 5], 200), 1)
    mean, sd = estimate(fit_quietly(Beams(), {"y": y}, method="map", **told_apart), "mu_a")
    assert abs(mean - 5) < SIGMAS * sd


def test_a_joint_prior_is_normalised_and_a_term_is_not():
    table, grid = {"y": np.random.default_rng(0).normal(size=20)}, np.linspace(-6, 6, 2001)

    def log_evidence(**settings):
        with jax.enable_x64():
            posterior = jbeams.build_posterior(Selected(), table, fix={"sigma": 1}, **settings)
            density = jax.vmap(posterior.log_density)(grid[:, None])
        return np.log(np.trapezoid(np.exp(density), grid))

    flat, normal = {"mu": "uniform(-10, 10)"}, {"parameters": ["mu"], "mean": [0], "cov": [[0.25]]}
    plain = log_evidence(prior={"mu": "normal(0, 0.5)"})
    assert log_evidence(prior=flat, gaussian_prior=normal) == pytest.approx(plain, abs=0.005)
    term = log_evidence(prior=flat, terms=[lambda p: dist.Normal(0, 0.5).log_prob(p["mu"])])
    assert term == pytest.approx(plain - np.log(20), abs=1e-4)


class SoftLimit(jbeams.Selection):
    edge: float

    def log_detection(self, parameters, data):
        return log_detection(data["y"], self.edge, width=0.5)


@pytest.mark.integration
def test_a_checkpoint_knows_the_fields_of_a_users_selection(tmp_path):
    def fit(edge):
        table = {"y": np.linspace(0, 2, 20)}
        return fit_quietly(
            Selected(), table, selection=SoftLimit(edge=edge), checkpoint=tmp_path, **QUICK
        )

    assert fit(0).summary().equals(fit(0).summary())
    with pytest.raises(jbeams.InputError, match="differs in selection"):
        fit(-0.5)


def test_a_checkpoint_knows_what_a_users_term_computes(tmp_path):
    def fit(centre):
        terms = [lambda parameters: -((parameters["mu"] - centre) ** 2)]
        return fit_quietly(Selected(), {"y": [0, 1, 2]}, terms=terms, checkpoint=tmp_path, **QUICK)

    fit(0.0)
    with pytest.raises(jbeams.InputError, match="differs in the log-density"):
        fit(1.0)


NORMAL = Simulation(Selected(), {"y": np.linspace(0, 1, 100)}, {"mu": 0, "sigma": 1})
STUDY = {"method": "map", "fix": {"sigma": 1}, "prior": {"mu": "uniform(-9, 9)"}}


@pytest.mark.integration
def test_a_study_simulates_the_selection_that_it_corrects_for():
    soft = {"lower": -0.5, "width": 0.5}
    row = jbeams.study.run(NORMAL, 100, selection=soft, **STUDY).summary().loc["mu"]
    assert abs(row["bias"]) < SIGMAS * row["bias_err"] < 0.06

    selected = Simulation(NORMAL.model, NORMAL.design, NORMAL.truth, selection=soft)
    ignored = jbeams.study.run(selected, 100, selection=False, **STUDY).summary().loc["mu"]
    reach = 0.5 / np.sqrt(1.25)
    expected = stats.norm.pdf(reach) / stats.norm.cdf(reach) / np.sqrt(1.25)
    assert abs(ignored["bias"] - expected) < SIGMAS * ignored["bias_err"]


@pytest.mark.parametrize("other", [2e6, 1e6 + 0.001])
def test_a_study_is_not_resumed_with_another_truth(tmp_path, other):
    def run(runs, mu):
        settings = {"method": "map", "fix": {"sigma": 1}, "out": tmp_path, "resume": True}
        return jbeams.study.run(NORMAL, runs, sim={"mu": mu}, **settings)

    first = run(2, 1e6).runs
    with pytest.raises(jbeams.InputError, match=r"differs in .*the truth"):
        run(4, other)
    pd.testing.assert_frame_equal(run(4, 1e6).runs[:2], first, check_dtype=False)


def test_the_mode_is_that_with_the_coefficients_integrated_out():
    matrix, rng = one_pair(60, 0.99), np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(60), matrix + np.eye(60))
    sigmas = np.linspace(0.01, 3, 300)
    heights = [
        stats.multivariate_normal.logpdf(y, y.mean() + 0 * y, matrix + s**2 * np.eye(60))
        for s in sigmas
    ]
    mean, sd = estimate(fit_quietly(Selected(), {"y": y}, cov=matrix, **QUICK), "sigma")
    assert abs(mean - sigmas[np.argmax(heights)]) < 0.3 * sd


def test_so_it_is_when_every_object_has_a_coefficient():
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    matrix, rng = 0.5**lags, np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(60), matrix + np.eye(60))
    sigmas = np.linspace(0.01, 3, 300)
    heights = [
        stats.multivariate_normal.logpdf(y, None, matrix + s**2 * np.eye(60)) for s in sigmas
    ]
    result = fit_quietly(Selected(), {"y": y}, cov=matrix, fix={"mu": 0}, **QUICK)
    mean, sd = estimate(result, "sigma")
    assert abs(mean - sigmas[np.argmax(heights)]) < 0.3 * sd


def test_a_cut_on_a_measured_column_is_a_selection():
    y = np.random.default_rng(0).normal(size=2000)
    mean, sd = estimate(fit_quietly(Selected(), {"y": y}, cuts={"y": (-0.5, 10)}, **QUICK), "mu")
    assert abs(mean) < SIGMAS * sd < 0.4


@pytest.mark.parametrize("rule", ["given", "uncertain", "shift", "catch-all", "global"])
def test_snanas_mark_for_a_spectrum_confirms_under_every_rule(rule, float64):
    table = {"CID": list("abcd"), "z": [0.1, 0.2, 0.3, 0.4], "mu": [38, 45, 41, 42.0]}
    table |= {"mu_err": [0.1] * 4, "prob": [0.9, -9, 0.5, 0.2]}
    posterior = analysed(Hubble(weights=rule), table).posterior
    parameters, _ = posterior.transform.constrain(jnp.full(posterior.transform.size, 0.3))
    terms = posterior.likelihood.log_terms(parameters)
    assert np.isneginf(terms[:, 1:]).all(axis=1).tolist() == [False, True, False, False]
