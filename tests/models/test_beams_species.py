"""Wrong probabilities, bins, and more species than two."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.analysis._symmetry import images
from jbeams.models import Beams
from jbeams.study._scenarios import BeamsScenario
from tests.models.gibbs import empty_species_by_gibbs
from tests.support import SIGMAS, analysed, fit_quietly

RUNS = 30


def pull(result, name, truth):
    row = result.summary().loc[name]
    return (row["mean"] - truth) / row["sd"]


def mixed(seed, *species):
    rng = np.random.default_rng(seed)
    return {"y": rng.permutation(np.concatenate([rng.normal(*each) for each in species]))}


THREE = mixed(0, (0, 0.3, 150), (2, 0.5, 100), (-3, 0.6, 50))


def many_fits(rule, shift):
    tables = (BeamsScenario(shift=shift).catalogue(seed) for seed in range(RUNS))
    results = [fit_quietly(Beams(weights=rule), table, method="map", starts=4) for table in tables]
    assert all(result.converged for result in results)
    means, sds = (
        pd.DataFrame([r.summary()[key] for r in results], range(RUNS)) for key in ("mean", "sd")
    )
    return means, sds, results


@pytest.mark.slow
def test_given_weights_that_are_too_high_bias_the_mean():
    means, sds, _ = many_fits("given", 0.2)
    assert (means["mu_a"] / sds["mu_a"]).min() > 5
    # The expected values here and below are themselves means of 30 fits.
    assert abs(means["mu_a"].mean() - 0.10) < SIGMAS * np.sqrt(2) * stats.sem(means["mu_a"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "shift", "name", "expected"),
    [
        ("shift", 0.2, "shift", 0.151),
        ("shift", -0.4, "shift", -0.391),
        ("global", 0.2, "fraction", 2 / 3),
    ],
)
def test_fitted_weights_remove_the_bias(rule, shift, name, expected):
    means, sds, results = many_fits(rule, shift)
    assert abs((means["mu_a"] / sds["mu_a"]).mean()) < SIGMAS / np.sqrt(RUNS)
    assert sds["mu_a"].mean() == pytest.approx(0.004, abs=0.0003)
    assert abs(means[name].mean() - expected) < SIGMAS * np.sqrt(2) * stats.sem(means[name])
    warned = [any("far from zero" in w for w in result.warnings) for result in results]
    assert warned == [rule == "shift"] * RUNS


@pytest.mark.slow
def test_a_sound_classifier_raises_no_warning_about_its_shift():
    result = fit_quietly(Beams(weights="shift"), BeamsScenario().catalogue(0))
    assert result.converged
    assert not any("far from zero" in warning for warning in result.warnings)


@pytest.mark.integration
def test_each_bin_gives_what_it_would_alone():
    tables = {
        label: BeamsScenario(n=400, mu_a=mu, mu_b=mu + 2).catalogue(seed)
        for seed, (label, mu) in enumerate({"10": 5.0, "2": -1.0}.items())
    }
    both = pd.concat(tables, names=["bin"]).reset_index().sample(frac=1, random_state=0)
    joint = jbeams.fit(Beams(), both.drop(columns="name"), method="map").summary()
    assert list(joint.index[:2]) == ["mu_a[2]", "mu_a[10]"]
    for label, table in tables.items():
        alone = jbeams.fit(Beams(), table, method="map").summary()
        own = joint.loc[[f"{name}[{label}]" for name in alone.index]].set_axis(alone.index)
        np.testing.assert_allclose((own["mean"] - alone["mean"]) / alone["sd"], 0, atol=0.05)
        np.testing.assert_allclose(own["sd"], alone["sd"], rtol=0.02)


def test_columns_of_probabilities_set_the_number_of_species_and_a_catch_all_takes_the_rest():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([3, 2, 2, 0.5], 1500)
    truth = (weights.cumsum(axis=1) < rng.uniform(size=(1500, 1))).sum(axis=1)
    y = rng.normal(np.array([0, 1, -1, 0])[truth], np.array([0.1, 0.3, 0.5, 8])[truth])
    table = {"y": y} | {
        f"prob_{name}": column for name, column in zip("abc", weights.T, strict=False)
    }
    result = jbeams.fit(Beams(), table, method="map")
    assert list(result.membership) == ["p_a", "p_b", "p_c", "p_catch_all"]
    for name, value in {"mu_a": 0, "mu_b": 1, "sigma_c": 0.5, "sigma_catch_all": 8}.items():
        assert abs(pull(result, name, value)) < SIGMAS


@pytest.mark.slow
def test_the_evidence_picks_three_species_over_fewer():
    fits = {
        str(k): fit_quietly(Beams(species=k), THREE, evidence=True, max_draws=1000)
        for k in (1, 2, 3)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jbeams.FitWarning)  # too few species may have many modes
        table = jbeams.compare(fits)
    assert list(table.index) == ["3", "2", "1"]
    assert table.loc["2", "d_log_evidence"] < -10
    assert table.loc["2", "d_elpd_loo"] < -SIGMAS * table.loc["2", "d_elpd_loo_err"]
    assert fits["3"].converged
    for name, value in {
        "mu_a": -3,
        "mu_b": 0,
        "mu_c": 2,
        "fraction": 1 / 6,
        "fraction_c": 1 / 3,
    }.items():
        assert abs(pull(fits["3"], name, value)) < SIGMAS


@pytest.mark.slow
def test_the_evidence_picks_three_species_over_four():
    priors = analysed(Beams(species=4), THREE).parameters.free
    bounds = [(float(priors[name].low), float(priors[name].high)) for name in ("mu_a", "sigma_a")]
    empty = empty_species_by_gibbs(THREE["y"], [-3.0, 0, 2, 0], *bounds)
    # Each of four species is empty with prior probability 3 / (n + 3), and then three are left.
    expected = np.log(empty.mean() * (THREE["y"].size + 3) / 12)
    expected_error = stats.sem(empty) / empty.mean()
    assert expected > SIGMAS * expected_error

    three, four = (fit_quietly(Beams(species=k), THREE, evidence=True) for k in (3, 4))
    (better, _), (worse, error) = three.log_evidence, four.log_evidence
    assert abs(better - worse - expected) < SIGMAS * np.hypot(error, expected_error)


@pytest.mark.integration
def test_a_species_of_few_objects_is_named_however_large_its_share_of_the_rest():
    table = mixed(0, (0, 0.3, 290), (5, 0.5, 7), (-9, 0.5, 3))
    clumps = {"mu_a": "uniform(-1, 1)", "mu_b": "uniform(-11, -7)", "mu_c": "uniform(3, 7)"}
    result = fit_quietly(Beams(species=3), table, method="map", prior=clumps)
    assert result.summary().loc["share[b]", "q16"] > 0.1
    assert any("fraction_b" in line and "one species fewer" in line for line in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_species_that_differ_in_width_alone_keep_their_labels(seed):
    result = fit_quietly(Beams(), mixed(seed, (0, 0.1, 200), (0, 2, 300)), seed=seed)
    assert result.converged
    for name, value in {"sigma_a": 0.1, "sigma_b": 2, "fraction": 0.4}.items():
        assert abs(pull(result, name, value)) < SIGMAS


@pytest.mark.parametrize(
    ("extra", "settings", "count"),
    [
        ({}, {}, 6),
        ({"confirmed": np.arange(300) == 0}, {}, 2),
        ({"y_err": np.full(300, 0.1)}, {}, 2),
        ({"prob": np.full(300, 0.5)}, {}, 2),
        ({"prob": np.full(300, 0.5), "prob_b": np.full(300, 0.2)}, {}, 1),
        ({}, {"fix": {"mu_b": 0}}, 2),
        ({}, {"prior": {"fraction": "beta(5, 1)"}}, 2),
    ],
)
@pytest.mark.integration
def test_only_true_symmetries_count(extra, settings, count):
    analysis = analysed(Beams(species=3), THREE | extra, **settings)
    assert len(analysis.symmetries) == count
    with jax.enable_x64():
        position = 0.1 * np.random.default_rng(0).normal(
            size=(1, analysis.posterior.transform.size)
        )
        values = analysis.quantities(
            images(analysis.posterior, analysis.symmetries, position)[:, 0]
        )
        found = jax.jit(jax.vmap(analysis.posterior.log_likelihood))(values)
    np.testing.assert_allclose(found, found[0], rtol=1e-9)
    assert len(np.unique(np.c_[values["mu_a"], values["mu_c"]], axis=0)) == count


@pytest.mark.parametrize("seed", range(10))
def test_a_misleading_classifier_does_not_lead_to_the_wrong_mode(seed):
    """Species a may sit on either of two clumps. The probabilities, and so the guess, favour the
    smaller; the likelihood favours the larger."""
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(-4, 0.1, 60), rng.normal(5, 0.1, 140), rng.normal(0, 5, 200)]
    table = {"y": y, "y_err": np.full(400, 0.1), "prob": np.where(np.arange(400) < 60, 0.7, 0.3)}
    result = fit_quietly(Beams(), table, method="map", seed=seed)
    assert result.converged
    assert abs(pull(result, "mu_a", 5)) < SIGMAS
