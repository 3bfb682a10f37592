import numpy as np
import pytest
from scipy import stats

import jbeams
from jbeams.fitting import _objects as objects
from jbeams.inference._evidence import bridge
from jbeams.inference._weights import leave_one_out
from jbeams.models import Beams
from tests.support import SIGMAS, analysed, fit_quietly


def test_the_stated_error_is_the_scatter_of_repeats():
    """A posterior of mass e³ and autocorrelated draws, against a proposal that is well off."""
    rng, runs, memory = np.random.default_rng(0), 200, 0.7

    def log_ratio(x):
        return 3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.7, 1.5)

    draws = rng.normal(size=(runs, 4, 500))
    for step in range(1, 500):
        draws[..., step] = memory * draws[..., step - 1] + np.sqrt(1 - memory**2) * draws[..., step]
    found = np.array([bridge(log_ratio(x), log_ratio(rng.normal(0.7, 1.5, 4000))) for x in draws])
    pulls = (found[:, 0] - 3) / found[:, 1]
    assert abs(pulls.mean()) < SIGMAS / np.sqrt(runs)
    assert abs(pulls.std() - 1) < SIGMAS / np.sqrt(2 * runs)


@pytest.mark.slow
@pytest.mark.parametrize("separation", [1.0, 6.0])
def test_exchangeable_species_have_the_evidence_of_all_their_labellings(separation):
    """Against plain Monte Carlo over the whole prior, which knows nothing of labels."""
    rng = np.random.default_rng(0)
    y = rng.normal([0, 0, 0, 0, separation, separation], 1)
    table = {"y": y}

    class WideBeams(Beams):
        def _least_width(self, data):
            return 0.7  # no narrow spikes, which the reference would miss

    priors = analysed(WideBeams(), table).parameters.free
    mean, width, count = priors["mu_a"], priors["sigma_a"], 1_000_000
    means = rng.uniform(mean.low, mean.high, (2, count, 1))
    widths = stats.loguniform.rvs(0.7, float(width.high), size=(2, count, 1), random_state=rng)
    fraction = rng.uniform(size=(count, 1))
    a, b = stats.norm.pdf(y, means, widths)
    likelihoods = (fraction * a + (1 - fraction) * b).prod(axis=1)

    value, error = fit_quietly(WideBeams(), table, evidence=True, draws=2000).log_evidence
    error = np.hypot(error, stats.sem(likelihoods) / likelihoods.mean())
    assert abs(value - np.log(likelihoods.mean())) < SIGMAS * error < np.log(2) / 2


@pytest.mark.parametrize("held_at_once", [5000, 7])
def test_psis_loo_matches_leaving_each_object_out(monkeypatch, held_at_once):
    monkeypatch.setattr(objects, "LOO_OBJECTS", held_at_once)
    y = np.random.default_rng(0).normal(size=20)
    result = jbeams.fit(Beams(species=1), {"y": y, "y_err": np.ones(20)})
    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(1 + 1 / 19))
    row = result.summary().loc["mu_a"]
    error = (np.abs(y - y.mean()) + row["sd"]) * row["sd"] / np.sqrt(row["ess"])
    np.testing.assert_array_less(abs(result.inference_data["loo"]["elpd"] - exact), SIGMAS * error)


def test_pareto_k_is_that_of_the_inverse_likelihood():
    """The sign of the input to ArviZ's PSIS differs between its versions."""
    heavy = -0.8 * np.random.default_rng(0).exponential(size=(40_000, 1))  # 1/L has shape 0.8
    (_, shape), (_, light), constant = leave_one_out(np.hstack([heavy, -heavy, 0 * heavy - 2]))
    assert abs(shape - 0.8) < SIGMAS * 1.8 / np.sqrt(600)
    assert light < 0
    np.testing.assert_allclose(constant, [-2, 0])


def test_the_evidence_needs_draws():
    with pytest.raises(jbeams.InputError, match="use the method nuts"):
        jbeams.fit(Beams(), {"y": [1, 2]}, method="map", evidence=True)
