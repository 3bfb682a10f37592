import importlib
import warnings

import numpy as np
import pytest
from scipy.special import softmax

from jbeams.inference._arviz import arviz
from jbeams.inference._psis import smoothed


def by_arviz(log_weights):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if arviz().__version__.startswith("0."):
            return arviz().psislw(log_weights)
        return importlib.import_module("arviz_stats.base").array_stats.psislw(-log_weights)


@pytest.mark.parametrize("count", [100, 2500])
@pytest.mark.parametrize("spread", [0.1, 1, 4])
def test_it_is_that_of_arviz(count, spread):
    log_weights = np.random.default_rng(0).normal(-700, spread, count)
    (found, shape), (expected, their_shape) = smoothed(log_weights), by_arviz(log_weights)
    assert shape == pytest.approx(float(their_shape), abs=1e-6)
    np.testing.assert_allclose(softmax(found), softmax(expected), rtol=1e-6)


def test_weights_without_a_tail():
    assert smoothed(np.zeros(1000))[1] == 0
    assert smoothed(np.arange(10.0))[1] == np.inf
    assert smoothed(np.repeat([0.0, 1.0], 500))[1] == np.inf


def test_repeated_draws_leave_a_light_tail_light():
    log_weights = np.random.default_rng(0).normal(0, 0.3, 100).repeat(10)
    assert smoothed(log_weights)[1] < 0.7
