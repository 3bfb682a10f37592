"""Where the Hessian misleads, a fit must either get it right or say that it has not."""

import re
from collections import defaultdict

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jbeams
from jbeams.densities import normal_logpdf
from jbeams.inference import _modes
from jbeams.inference._laplace import MOST_STEPS, descend, refine
from tests.support import assert_moments, fit_quietly, target


def two_peaks(p):
    """Peaks at ±3, far apart. The setting of `fix` gives their shares and widths."""
    left = jnp.log(1 - p["share"]) + normal_logpdf(p["x"], -3, p["left_sd"])
    return jnp.logaddexp(left, jnp.log(p["share"]) + normal_logpdf(p["x"], 3, 0.1))


TWO_PEAKS = target({"x": dist.Uniform(-5, 5), "share": 0.5, "left_sd": 0.1}, two_peaks)
ON_A_BOUND = target({"x": dist.Uniform(0, 100)}, lambda p: -20 * p["x"])
# A spike on a broad base: the Hessian at the mode is hundreds of times too sharp.
SPIKE = target(
    {"x": dist.Normal(0, 100)}, lambda p: -0.5 * p["x"] ** 2 - 0.1 * jnp.sqrt(p["x"] ** 2 + 1e-12)
)


def test_nuts_is_right_for_a_mode_on_a_bound():
    result = fit_quietly(*ON_A_BOUND)
    assert result.converged
    assert_moments(result.summary().loc["x"], mean=0.05, sd=0.05, kurtosis=9)


def test_map_says_that_a_mode_is_on_a_bound():
    with pytest.warns(jbeams.FitWarning, match="x reaches a bound of the prior"):
        result = jbeams.fit(*ON_A_BOUND, method="map")
    assert result.summary().loc["x", "q16"] > 0


def test_nuts_recovers_from_a_hessian_that_is_far_too_sharp():
    x = np.linspace(-8, 8, 16001)
    weights = np.exp(-0.5 * x**2 - 0.1 * np.abs(x)) * stats.norm.pdf(x, 0, 100)
    result = fit_quietly(*SPIKE)
    assert result.converged
    assert_moments(result.summary().loc["x"], 0, np.sqrt(np.average(x**2, weights=weights)))


def test_map_says_that_a_posterior_is_far_from_normal():
    assert any("x is far from normal" in w for w in fit_quietly(*SPIKE, method="map").warnings)


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_two_modes_of_like_mass_are_named(method):
    result = fit_quietly(*TWO_PEAKS, method=method, max_draws=1000, fix={"share": 0.7})
    assert not result.converged
    assert re.search(r"several modes, at x = [\d.]+ \(70%\), -[\d.]+ \(30%\)", result.warnings[0])


def test_chains_that_all_sit_in_one_of_two_modes_have_not_converged(monkeypatch):
    chosen = []

    def always_the_first(mode, objective, rng):
        chosen.append(mode.position)
        return chosen[0]

    monkeypatch.setattr("jbeams.inference._nuts._start_near", always_the_first)
    result = fit_quietly(*TWO_PEAKS, fix={"share": 0.7})
    assert result.summary().loc["x", "rhat"] <= 1.01
    assert not result.converged
    assert "never reached a mode" in result.warnings[0]


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_two_modes_without_a_hessian_are_both_seen(method):
    cusps = target({"x": dist.Uniform(-5, 5)}, lambda p: -30 * jnp.abs(jnp.abs(p["x"]) - 3))
    result = fit_quietly(*cusps, method=method, max_draws=1000)
    assert not result.converged
    assert any("several modes" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_mode_with_the_mass_beats_a_higher_one(seed):
    fix = {"share": 0.999, "left_sd": 1e-5}
    priors = {"x": "uniform(-3.0001, 5)"}
    result = fit_quietly(*TWO_PEAKS, method="map", fix=fix, prior=priors, seed=seed)
    assert result.converged
    assert result.summary().loc["x", "mean"] == pytest.approx(3, abs=0.01)


def test_a_start_on_a_saddle_moves_off_it():
    result = fit_quietly(*TWO_PEAKS, method="map", starts=1)
    assert abs(result.summary().loc["x", "mean"]) == pytest.approx(3, abs=0.01)


@pytest.mark.slow
def test_a_funnel_is_not_passed_as_converged():
    funnel = target(
        {"log_sd": dist.Normal(0, 3), "x": dist.Normal(np.zeros(9), 1000)},
        lambda p: normal_logpdf(p["x"], 0, jnp.exp(p["log_sd"])).sum(),
    )
    result = fit_quietly(*funnel, max_draws=1000, chains=2)
    assert not result.converged
    assert result.warnings[0].startswith("Not converged")


def test_an_edge_inside_the_prior_is_reported_as_divergences():
    edge = target({"x": dist.Normal(0, 1)}, lambda p: jnp.where(p["x"] > -0.3, 0 * p["x"], jnp.nan))
    result = fit_quietly(*edge, draws=500)
    assert not result.converged
    assert any("diverged" in warning and "edge" in warning for warning in result.warnings)


def test_a_model_that_is_undefined_everywhere_names_the_row():
    with pytest.raises(jbeams.InputError, match=r"not finite at any start.*row 1"):
        jbeams.fit(*target({"x": dist.Uniform(0, 1)}, lambda p: jnp.log(-p["x"])))


@pytest.mark.parametrize(
    ("method", "pull", "converged"),
    [
        ("map", 0.2, True),
        ("map", 2.0, False),
        pytest.param("nuts", 0.2, True, marks=pytest.mark.integration),
    ],
)
def test_a_second_mode_fails_a_fit_only_if_it_moves_a_main_parameter(method, pull, converged):
    def log_density(p):
        first = -0.5 * (((p["nuisance"] - 5) / 0.1) ** 2 + p["main"] ** 2)
        second = -0.5 * (((p["nuisance"] + 5) / 0.1) ** 2 + (p["main"] - pull) ** 2)
        return jnp.logaddexp(first, second - 1)

    model, table = target(dict.fromkeys(("main", "nuisance"), dist.Normal(0, 10)), log_density)

    class Ranked(type(model), jbeams.Described):
        def quantities(self):
            return {"main": jbeams.Quantity(rank="headline")}

    result = fit_quietly(Ranked(), table, method=method)
    assert result.converged == converged
    assert any("do not quote nuisance" in warning for warning in result.warnings) == converged


def test_a_second_mode_is_found_among_many_coordinates_of_unlike_scales(monkeypatch):
    """No descent gets there in its first steps, so each goes on in the curvature of another."""
    scales, heights = np.geomspace(1e-3, 1, 60), defaultdict(list)

    def noted(objective, start, basis, tolerance, steps=MOST_STEPS):
        end = descend(objective, start, basis, tolerance, steps)
        heights[steps].append(end.value)
        return end

    monkeypatch.setattr(_modes, "descend", noted)

    def log_density(p):
        return two_peaks(p) - 0.5 * jnp.sum((p["others"] / scales) ** 2)

    priors = {"x": dist.Uniform(-5, 5), "share": 0.5, "left_sd": 0.1}
    model, table = target(priors | {"others": dist.Normal(0, 100).expand([60])}, log_density)
    result = fit_quietly(model, table, method="map")
    assert re.search(
        r"several modes, at x = -?[23].* \(50%\), -?[23].* \(50%\)", result.warnings[0]
    )
    np.testing.assert_allclose(result.summary()["sd"][1:], scales, rtol=1e-3)
    assert min(heights[_modes._FIRST_STEPS]) > min(heights[MOST_STEPS]) + _modes._DEEPEST


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("lost", "settles"), [(0.3, True), (0.7, False)])
def test_a_cheap_curvature_that_lacks_much_of_the_density_settles_nothing(lost, settles):
    """The start is already the mode, and white."""

    def exact(x):
        return x @ x / 2, x

    mode = refine(exact, np.zeros(2), lost, np.eye(2), lambda x: (exact(x)[0] + lost, x))
    assert mode.settled == settles
