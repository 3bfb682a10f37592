import jax
import numpy as np
import pytest
from scipy import special, stats

import jbeams
from jbeams.models import Beams
from tests.support import SIGMAS, analysed, assert_moments, beams_table, fit_quietly

TRUTH = {"mu_a": 0.0, "sigma_a": 0.1, "mu_b": 2.0, "sigma_b": 2.0}


def test_nuts_matches_quadrature_in_parameters_and_membership():
    table = beams_table(size=60)
    result = jbeams.fit(Beams(), table, fix={"mu_b": 2, "sigma_b": 2})

    mu, log_sigma = np.meshgrid(np.linspace(-0.15, 0.15, 151), np.linspace(-3.5, -1.2, 151))
    y, prob, sigma = table["y"].to_numpy(), table["prob"].to_numpy(), np.exp(log_sigma)
    a = prob * stats.norm.pdf(y, mu[..., None], sigma[..., None])
    both = a + (1 - prob) * stats.norm.pdf(y, 2, 2)
    weights = special.softmax(np.log(both).sum(axis=-1))  # the priors are flat on this grid

    summary = result.summary()
    assert result.converged
    assert list(summary.index) == ["mu_a", "sigma_a"]
    for name, values in (("mu_a", mu), ("sigma_a", sigma)):
        mean = np.sum(weights * values)
        assert_moments(summary.loc[name], mean, np.sqrt(np.sum(weights * (values - mean) ** 2)))

    exact = np.einsum("ij,ijn->n", weights, a / both)
    spread = np.sqrt(np.einsum("ij,ijn->n", weights, (a / both - exact) ** 2))
    error = np.abs(result.membership["p_a"] - exact)
    # Far out, membership comes from rare draws, whose scatter understates its error.
    assert np.all(error <= SIGMAS * spread / np.sqrt(summary["ess"].min() / 4) + 1e-4)
    np.testing.assert_allclose(result.membership.sum(axis=1), 1)


def test_the_set_up_of_the_paper_gives_the_truth_and_the_optimal_error():
    summary = jbeams.fit(Beams(), beams_table()).summary()
    for name, truth in TRUTH.items():
        assert abs(summary.loc[name, "mean"] - truth) < SIGMAS * summary.loc[name, "sd"]
    assert summary.loc["mu_a", "sd"] == pytest.approx(0.1 / np.sqrt(10 + 1000 * 2 / 3), rel=0.15)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, 0), (1, 1e6)])
def test_units_do_not_matter(scale, offset):
    table = beams_table()
    plain = jbeams.fit(Beams(), table, method="map").summary()
    moved = jbeams.fit(Beams(), table.assign(y=table["y"] * scale + offset), method="map").summary()
    moved.loc[["mu_a", "mu_b"], "mean"] -= offset
    np.testing.assert_allclose((moved["mean"] / scale - plain["mean"]) / plain["sd"], 0, atol=0.01)
    np.testing.assert_allclose(moved["sd"] / scale, plain["sd"], rtol=0.01)


def test_species_whose_widths_differ_ten_million_fold():
    table = beams_table()
    table["y"] *= np.where(table["y"].abs() > 0.45, 1e6, 1)
    summary = fit_quietly(Beams(), table, method="map").summary()
    narrow = table["y"][table["y"].abs() <= 0.45]
    assert summary.loc["mu_a", "mean"] == pytest.approx(narrow.mean(), abs=1e-4)
    assert summary.loc["sigma_a", "mean"] == pytest.approx(narrow.std(), rel=0.01)


@pytest.mark.usefixtures("float64")
def test_errors_add_to_the_widths_and_confirmed_objects_are_certain():
    table = {"y": [0.2, 3.0, -1.0], "y_err": [0.1, 0.2, 0.3], "prob": [0.7, 0.1, 0.0]}
    analysis = analysed(Beams(), table | {"confirmed": [0, 1, 0]})
    assert list(analysis.reported) == ["mu_a", "mu_b", "sigma_b"]
    terms = analysis.posterior.likelihood.log_terms(
        analysis.posterior.transform.complete({"mu_a": 0.1, "mu_b": 2, "sigma_b": 1.5})
    )
    a = stats.norm.pdf(table["y"], 0.1, table["y_err"])
    b = stats.norm.pdf(table["y"], 2, np.hypot(1.5, table["y_err"]))
    np.testing.assert_allclose(np.exp(terms).T, [a * [0.7, 1, 0], b * [0.3, 0, 1]])


def test_a_prior_frees_the_scatter_beyond_the_errors():
    table = beams_table().assign(y_err=0.06)
    result = jbeams.fit(Beams(), table, method="map", prior={"sigma_a": "uniform(0, 1)"})
    row = result.summary().loc["sigma_a"]
    assert abs(row["mean"] - 0.08) < SIGMAS * row["sd"]


@pytest.mark.usefixtures("float64")
def test_the_simulator_follows_the_density():
    table = beams_table(size=20_000)
    y = Beams().simulate(jax.random.key(0), TRUTH, analysed(Beams(), table).data)["y"]
    levels = table["prob"] * stats.norm.cdf(y, 0, 0.1) + (1 - table["prob"]) * stats.norm.cdf(
        y, 2, 2
    )
    assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_identical_values_without_errors_are_refused():
    with pytest.raises(jbeams.InputError, match="no width can be fitted"):
        analysed(Beams(), {"y": [1.0, 1.0], "prob": [0.5, 0.9]})
