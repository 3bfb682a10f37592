import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.fitting._search import target_of
from jbeams.inference import _ridge
from jbeams.results._checkpoint import discard_checkpoint
from tests.support import analysed, assert_moments, fit_quietly, target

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


def curved_sheet(declared, apart=0.0):
    """Two unit normals t. y follows their product closely, and z the square of one. A fifth of b
    lies in a second bump, mostly where the first t is high."""

    def log_density(p):
        first, second = p["t"]
        y = dist.Normal(0.1 * first * second, THIN).log_prob(p["y"])
        z = dist.Normal(0.1 * second**2, THIN * jnp.exp(first / 2)).log_prob(p["z"])
        share = 0.4 * jax.scipy.special.ndtr(first)
        near, far = (jnp.exp(dist.Normal(at, 1.0).log_prob(p["b"])) for at in (0.0, apart))
        b = jnp.log((1 - share) * near + share * far)
        return y + z + b + dist.Normal(0.0, 0.1).log_prob(p["others"]).sum()

    priors = {"t": dist.Normal(np.zeros(2), 1.0), "y": WIDE, "z": WIDE, "b": dist.Uniform(-10, 30)}
    model, table = target(priors | {"others": dist.Normal(np.zeros(SIZE), 100.0)}, log_density)

    class Declaring(type(model), jbeams.Constrained, jbeams.Described):
        def quantities(self):
            return {"others": jbeams.Quantity(rank="headline")}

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


@pytest.mark.integration
def test_a_second_bump_beside_the_ridge_is_sampled_or_else_told_of():
    result = jbeams.fit(*curved_sheet("t", apart=4.0))
    assert result._record["diagnostics"]["mean_steps"] < 20
    assert_moments(result.summary().loc["b"], 0.8, np.sqrt(1 + 16 * 0.16))

    result = fit_quietly(*curved_sheet("t", apart=20.0))
    assert any("another mode" in each and "not quote b" in each for each in result.warnings)
    with pytest.raises(AssertionError):
        assert_moments(result.summary().loc["b"], 4.0, np.sqrt(1 + 400 * 0.16))


@pytest.mark.integration
def test_a_resumed_fit_keeps_its_ridge(tmp_path, monkeypatch):
    def draws():
        return jbeams.fit(*BANANA, checkpoint=tmp_path).inference_data["posterior"]

    whole, sampling = draws(), list(tmp_path.glob("chains-4-*"))
    assert sampling
    for file in sampling:
        file.unlink()
    monkeypatch.setattr(_ridge, "_STRIDE", 0.6)
    assert draws().equals(whole)
    discard_checkpoint(tmp_path)
    assert not tmp_path.exists()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("declared", "count"), [("t", 2), ("y", 1), ("others", 0), ("absent", 0)])
def test_only_one_or_two_free_elements_count_as_declared(declared, count):
    assert len(target_of(analysed(*curved_sheet(declared))).along_ridge) == count


def test_a_normal_of_many_dimensions_takes_three_steps():
    flat = target({"x": dist.Normal(np.zeros(50), 1.0)}, lambda p: 0 * p["x"][0])
    with pytest.warns(jbeams.FitWarning, match="little more than the prior"):
        result = jbeams.fit(*flat)
    assert result._record["diagnostics"]["mean_steps"] < 4
    assert_moments(result.summary().iloc[0], 0, 1)
