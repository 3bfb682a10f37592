"""How far the priors pull, against closed forms and fits under wider priors."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.models import Hubble
from tests.support import fit_quietly, target

PRECISION = np.linalg.inv([[1, 0.6, 0], [0.6, 1, 0.2], [0, 0.2, 1]])
PRIORS = {"a": dist.Uniform(-1e3, 1e3), "b": dist.Normal(np.array([8.0, 4.0]), 4)}


def log_likelihood(parameters):
    values = jnp.r_[parameters["a"], parameters["b"]]
    return -values @ PRECISION @ values / 2


PROBLEM = target(PRIORS, log_likelihood)


def rate(centres, widths, scaled):
    """Of the mean of a, as the priors at the places `scaled` are raised to a power."""

    def mean(power):
        weights = np.where(np.isin(range(3), scaled), power, 1) / np.square(widths)
        return np.linalg.solve(PRECISION + np.diag(weights), weights * centres)[0]

    return (mean(1.001) - mean(0.999)) / 0.002


@pytest.mark.parametrize(
    ("settings", "centres", "widths", "places"),
    [
        ({}, [0, 8, 4], [np.inf, 4, 4], {"b": [1, 2]}),
        ({"prior": {"b[0]": "normal(-1, 2)"}}, [0, -1, 4], [np.inf, 2, 4], {"b": [2], "b[0]": [1]}),
        (
            {"gaussian_prior": {"parameters": ["a"], "mean": [-9], "cov": [[9]]}},
            [-9, 8, 4],
            [3, 4, 4],
            {"b": [1, 2], "gaussian_prior": [0]},
        ),
    ],
)
def test_a_pull_is_the_rate_at_which_the_prior_moves_the_mean(settings, centres, widths, places):
    result = fit_quietly(*PROBLEM, method="map", starts=1, **settings)
    expected = {name: rate(centres, widths, own) for name, own in places.items()}
    assert result._record["prior_pulls"]["a"] == pytest.approx(expected, abs=0.003)
    warned = [name for name in places if any(f" {name} pulls a " in w for w in result.warnings)]
    error = result.summary().loc["a", "sd"]
    assert warned == [name for name, pull in expected.items() if abs(pull) > error / 4]


def test_a_blinded_fit_does_not_say_how_far_it_is_from_a_prior():
    z = np.linspace(0.1, 1, 50)
    table = {"z": z, "mu": 43.2 + 5 * np.log10(z * (1 + 0.55 * z)), "mu_err": 0 * z + 0.1}
    settings = {"method": "map", "starts": 1, "prior": {"omega_m": "normal(0.6, 0.1)"}}
    shown, blinded = (fit_quietly(Hubble(), table, blind=b, **settings) for b in (None, "words"))
    assert any("The prior of omega_m pulls it up" in warning for warning in shown.warnings)
    assert "How far the priors pull" in jbeams.report._page._prior_pulls(shown._record)[0].title
    assert "prior_pulls" not in blinded._record
    assert not any("pulls" in warning for warning in blinded.warnings)
