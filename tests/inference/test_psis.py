import importlib
import warnings

import jax
import numpy as np
import pytest
from scipy.special import softmax

from jbeams.inference._arviz import arviz
from jbeams.inference._weights import Weights, estimates, smoothed


def by_arviz(log_weights):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if arviz().__version__.startswith("0."):
            return arviz().psislw(log_weights)
        return importlib.import_module("arviz_stats.base").array_stats.psislw(-log_weights)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("smoothed", [smoothed, jax.jit(smoothed)], ids=["NumPy", "compiled"])
@pytest.mark.parametrize("count", [100, 2500])
@pytest.mark.parametrize("spread", [0.1, 1, 4])
def test_it_is_that_of_arviz(smoothed, count, spread):
    log_weights = np.random.default_rng(0).normal(-700, spread, count)
    (found, shape), (expected, their_shape) = smoothed(log_weights), by_arviz(log_weights)
    assert float(shape) == pytest.approx(float(their_shape), abs=1e-6)
    np.testing.assert_allclose(softmax(np.asarray(found)), softmax(expected), rtol=1e-6)


def test_weights_without_a_tail():
    assert smoothed(np.zeros(1000))[1] == 0
    assert smoothed(np.arange(10.0))[1] == np.inf
    assert smoothed(np.repeat([0.0, 1.0], 500))[1] == np.inf


def test_repeated_draws_leave_a_light_tail_light():
    log_weights = np.random.default_rng(0).normal(0, 0.3, 100).repeat(10)
    assert smoothed(log_weights)[1] < 0.7


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["NumPy", "compiled"])
def test_weighted_estimates_are_numpys_and_leave_out_undefined_draws(way):
    rng, levels = np.random.default_rng(0), [0.025, 0.5, 0.84]
    draws, log_weights = rng.normal(size=(500, 2)), rng.normal(0, 0.5, 500)
    log_weights[::7] = np.nan

    def summary(draws, log_weights):
        return (weights := Weights.of(log_weights)).shares, estimates(draws, weights, levels)

    shares, (mean, sd, *quantiles) = jax.device_get(way(summary)(draws, log_weights))
    assert not shares[::7].any()
    np.testing.assert_allclose(mean, np.average(draws, 0, shares))
    np.testing.assert_allclose(sd**2, np.diag(np.cov(draws.T, aweights=shares, ddof=0)))
    expected = np.quantile(draws, levels, axis=0, weights=shares, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles, expected)
