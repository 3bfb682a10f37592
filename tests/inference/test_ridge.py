import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.inference import _ridge
from tests.support import assert_moments, fit_quietly, target

SIZE, THIN, WIDE = 24, 0.01, dist.Normal(0.0, 100.0)


def log_density(p):
    """x is a unit normal. y follows its square closely, in a width that grows with x."""
    width = THIN * jnp.exp(p["x"] / 2)
    across = dist.Normal(0.1 * p["x"] ** 2, width).log_prob(p["y"])
    return across + dist.Normal(0.0, 0.1).log_prob(p["others"]).sum()


BANANA = target(
    {"x": dist.Normal(0.0, 1.0), "y": WIDE, "others": dist.Normal(np.zeros(SIZE - 2), 100.0)},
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


def curved_sheet(declared):
    """Two unit normals t. y follows their product closely, and z the square of one."""

    def log_density(p):
        first, second = p["t"]
        y = dist.Normal(0.1 * first * second, THIN).log_prob(p["y"])
        z = dist.Normal(0.1 * second**2, THIN * jnp.exp(first / 2)).log_prob(p["z"])
        return y + z + dist.Normal(0.0, 0.1).log_prob(p["others"]).sum()

    priors = {"t": dist.Normal(np.zeros(2), 1.0), "y": WIDE, "z": WIDE}
    model, table = target(priors | {"others": dist.Normal(np.zeros(SIZE), 100.0)}, log_density)

    class Declaring(type(model), jbeams.Constrained):
        def ridge_parameter(self):
            return declared

    return Declaring(), table


@pytest.mark.integration
def test_a_declared_ridge_may_have_two_coordinates_and_is_compiled_for_in_advance(monkeypatch):
    shapes, straightened = [], _ridge.straightened

    def noted(aim, ridge):
        shapes.append(jax.tree.map(jax.typeof, ridge))
        return straightened(aim, ridge)

    for module in ("fitting._estimation", "inference._nuts"):
        monkeypatch.setattr(f"jbeams.{module}.straightened", noted)
    result = jbeams.fit(*curved_sheet("t"))
    summary = result.summary()
    assert_moments(summary.loc["y"], 0, np.hypot(0.1, THIN), kurtosis=9)
    assert_moments(summary.loc["z"], 0.1, np.sqrt(0.02 + THIN**2 * np.exp(0.5)), kurtosis=15)
    assert result._record["diagnostics"]["mean_steps"] < 10
    expected, found = shapes
    assert expected == found


@pytest.mark.parametrize("declared", ["others", "tt"])
def test_a_ridge_along_too_many_coordinates_or_an_unknown_name_is_refused(declared):
    with pytest.raises(jbeams.InputError, match=f"ridge_parameter gives {declared}, which"):
        jbeams.fit(*curved_sheet(declared))


def test_a_normal_of_many_dimensions_takes_three_steps():
    flat = target({"x": dist.Normal(np.zeros(50), 1.0)}, lambda p: 0 * p["x"][0])
    with pytest.warns(jbeams.FitWarning, match="little more than the prior"):
        result = jbeams.fit(*flat)
    assert result._record["diagnostics"]["mean_steps"] < 4
    assert_moments(result.summary().iloc[0], 0, 1)
