import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.inference import _ridge
from tests.support import assert_moments, fit_quietly, target

SIZE, THIN = 24, 0.01


def log_density(p):
    """x is a unit normal. y follows its square closely, in a width that grows with x."""
    width = THIN * jnp.exp(p["x"] / 2)
    across = dist.Normal(0.1 * p["x"] ** 2, width).log_prob(p["y"])
    return across + dist.Normal(0.0, 0.1).log_prob(p["others"]).sum()


BANANA = target(
    {
        "x": dist.Normal(0.0, 1.0),
        "y": dist.Normal(0.0, 100.0),
        "others": dist.Normal(np.zeros(SIZE - 2), 100.0),
    },
    log_density,
)


def assert_exact(result):
    summary = result.summary()
    assert_moments(summary.loc["x"], 0, 1)
    assert_moments(summary.loc["y"], 0.1, np.sqrt(0.02 + THIN**2 * np.exp(0.5)), kurtosis=15)


@pytest.mark.integration
def test_a_thin_curved_ridge_takes_short_trajectories():
    result = jbeams.fit(*BANANA)
    assert_exact(result)
    assert result._record["diagnostics"]["mean_steps"] < 10
    draws = result._tree
    first = {name: np.asarray(values[0, 0]) for name, values in draws.posterior.items()}
    last = {name: np.asarray(values[0, -1]) for name, values in draws.posterior.items()}
    priors = BANANA[0].priors(None).items()
    heights = [
        log_density(p) + sum(d.log_prob(p[n]).sum() for n, d in priors) for p in (first, last)
    ]
    np.testing.assert_allclose(draws.sample_stats["lp"][0, [0, -1]], heights, atol=1e-2)


@pytest.mark.integration
def test_without_straightening_it_is_far_slower(monkeypatch):
    monkeypatch.setattr(_ridge, "_MOST_COORDINATES", 0)
    assert fit_quietly(*BANANA, draws=200)._record["diagnostics"]["mean_steps"] > 30


@pytest.mark.integration
def test_a_missing_jacobian_would_be_caught(monkeypatch):
    class Wrong(_ridge.Ridge):
        def place(self, straight):
            return super().place(straight)[0], jnp.zeros(())

    monkeypatch.setattr(_ridge, "Ridge", Wrong)
    with pytest.raises(AssertionError):
        assert_exact(fit_quietly(*BANANA))


def test_a_normal_of_many_dimensions_takes_three_steps():
    flat = target({"x": dist.Normal(np.zeros(50), 1.0)}, lambda p: 0 * p["x"][0])
    with pytest.warns(jbeams.FitWarning, match="little more than the prior"):
        result = jbeams.fit(*flat)
    assert result._record["diagnostics"]["mean_steps"] < 4
    assert_moments(result.summary().iloc[0], 0, 1)
