"""The corrected likelihood of each method, against SciPy and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jbeams
from jbeams.fitting._selection import VARIANCE, likelihoods_and_precision
from jbeams.inference._density import compiled_potential
from jbeams.likelihood._likelihood import Likelihood
from jbeams.models import Beams, Line, Selected
from jbeams.selection import log_detection, make_injections
from tests.support import SIGMAS, analysed, finite_differences

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(0)
MIXED = pd.DataFrame(
    {
        "y": RNG.uniform(0.6, 3, 30),
        "y_err": RNG.uniform(0.2, 1, 30),
        "prob": np.r_[0, 1, RNG.uniform(size=28)],
    }
)
VALUES = {"mu": 1.0, "sigma": 0.5, "mu_contaminant": 0.0, "sigma_contaminant": 2.0}
log_terms = jax.jit(Likelihood.log_terms)


def step(columns):
    return columns["y"] > 0.5


def by_quadrature(table, detected, convention):
    """Objects × species, for `VALUES`."""
    sd = np.hypot([0.5, 2.0], table.get("y_err", 0 * table["y"]).to_numpy()[:, None])
    shares, _ = integrate.quad_vec(
        lambda y: detected(y) * stats.norm.pdf(y, [1, 0], sd), -20, 20, points=[0.5]
    )
    weights, y = np.c_[table["prob"], 1 - table["prob"]], table[["y"]].to_numpy()
    if convention == "parent":
        shares = np.sum(weights * shares, axis=1, keepdims=True)
    return weights * detected(y) * stats.norm.pdf(y, [1, 0], sd) / shares


def value_and_variance(analysis, values=VALUES):
    position = np.asarray(analysis.posterior.transform.locate(values))[None]
    value, precision = likelihoods_and_precision(analysis, position)
    return value[0], precision[VARIANCE][0]


@pytest.mark.parametrize("convention", ["detected", "parent"])
@pytest.mark.parametrize(
    ("cut", "detected"),
    [
        ({"lower": 0.5}, lambda y: y > 0.5),
        (
            {"lower": 0.5, "upper": 2, "width": 0.3},
            lambda y: stats.norm.cdf(y, 0.5, 0.3) - stats.norm.cdf(y, 2, 0.3),
        ),
    ],
)
def test_a_mixture_in_closed_form(cut, detected, convention):
    analysis = analysed(Selected(), MIXED, selection=cut | {"weights": convention})
    expected = by_quadrature(MIXED, detected, convention)
    np.testing.assert_allclose(
        np.exp(log_terms(analysis.posterior.likelihood, VALUES)), expected, rtol=1e-7
    )


def test_injections_give_the_plain_sum_and_its_gradient():
    table, count = MIXED.drop(columns="y_err"), 30_000
    injections = make_injections(
        {"y": stats.norm(0, 3)}, lambda c: step(c) * special.expit(c["y"]), count
    )
    analysis = analysed(Selected(), table, injections=injections, selection={"injected": count})
    weights = stats.norm.pdf(injections[["y"]], [1, 0], [0.5, 2])
    shares = injections["p_detect"] / np.exp(injections["log_q"]) @ weights / count
    expected = np.c_[table["prob"], 1 - table["prob"]] / shares
    expected *= stats.norm.pdf(table[["y"]], [1, 0], [0.5, 2])
    np.testing.assert_allclose(
        np.exp(log_terms(analysis.posterior.likelihood, VALUES)), expected, rtol=1e-12
    )

    objective = compiled_potential(analysis.posterior)
    position = np.asarray(analysis.posterior.transform.locate(VALUES))
    differences = finite_differences(lambda p: objective(p)[0], position, 1e-6)
    np.testing.assert_allclose(objective(position)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "convention"),
    [
        ("injections", "detected"),
        ("injections", "parent"),
        pytest.param("fresh-draws", "parent", marks=pytest.mark.slow),
    ],
)
def test_the_stated_variance_is_the_scatter_about_the_exact_value(method, convention):
    repeats, count = 150, 9000
    table = MIXED if method == "fresh-draws" else MIXED.drop(columns="y_err")
    selection = {"lower": 0.5, "method": method, "injected": count, "weights": convention}

    def repeat(seed):
        # Undetected rows stay, with p_detect = 0, so that all repeats have one shape.
        y = np.random.default_rng(seed).normal(0, 3, count)
        injections = {"y": y.clip(0.5), "log_q": stats.norm.logpdf(y, 0, 3), "p_detect": y > 0.5}
        extra = {"injections": injections} if method == "injections" else {}
        return value_and_variance(
            analysed(Selected(), table, selection=selection, seed=seed, **extra)
        )

    values, variances = np.transpose([repeat(seed) for seed in range(repeats)])
    exact = np.log(by_quadrature(table, lambda y: y > 0.5, convention).sum(axis=1)).sum()
    assert abs(values.var(ddof=1) / variances.mean() - 1) < SIGMAS * np.sqrt(2 / repeats)
    assert abs(values.mean() - exact) < SIGMAS * np.sqrt(variances.mean() / repeats)


def test_a_line_is_selected_at_each_x():
    table = MIXED.drop(columns="prob").assign(x=np.linspace(-1, 2, 30))
    values = {"slope": 1.0, "intercept": 0.2, "outlier_mean": 1.0, "outlier_log_var": 0.0}
    analysis = analysed(Line(), table, selection={"lower": 0.5})
    mean, sd = table["x"] + 0.2, table["y_err"]
    np.testing.assert_allclose(
        log_terms(analysis.posterior.likelihood, values | {"fraction": 0.8})[:, 0],
        np.log(0.8) + stats.truncnorm.logpdf(table["y"], (0.5 - mean) / sd, np.inf, mean, sd),
    )


def test_the_cut_stays_on_the_measured_values_under_systematics():
    table = MIXED[["y"]].assign(name=MIXED.index)
    systematics = {"name": MIXED.index, "systematic": ["zero"] * 30, "d_y": [0.3] * 30}
    analysis = analysed(Selected(), table, systematics, selection={"lower": 0.5})
    terms = log_terms(
        analysis.posterior.likelihood, {"mu": 1.0, "sigma": 0.5, "systematics": np.ones(1)}
    )
    expected = stats.truncnorm.logpdf(table["y"], (0.5 - 0.7) / 0.5, np.inf, 0.7, 0.5)
    np.testing.assert_allclose(terms[:, 0], expected)


def test_a_catch_all_species_is_selected_too():
    table = MIXED[["y"]].assign(prob_a=0.5, prob_b=0.3)
    values = {f"{part}_{s}": 1.0 for part in ("mu", "sigma") for s in ("a", "b", "catch_all")}
    injections = make_injections({"y": stats.norm(1, 1.5)}, step, 100_000)
    exact = stats.truncnorm.logpdf(table["y"], -0.5, np.inf, 1).sum()
    closed = analysed(Beams(), table, selection={"lower": 0.5})
    assert special.logsumexp(
        log_terms(closed.posterior.likelihood, values), 1
    ).sum() == pytest.approx(exact)
    injected = analysed(Beams(), table, injections=injections, selection={"injected": 100_000})
    value, variance = value_and_variance(injected, values | {"sigma_catch_all": 1.0})
    assert abs(value - exact) < SIGMAS * np.sqrt(variance)


class LogNormal(jbeams.Model):
    def columns(self):
        return [jbeams.Column("y", shiftable=True)]

    def priors(self, data):
        return {"mu": dist.Normal(0, 1)}

    def log_terms(self, parameters, data):
        return dist.LogNormal(parameters["mu"], 0.5).log_prob(data["y"])[:, None]

    def from_normals(self, parameters, normals, data):
        return [{"y": jnp.exp(parameters["mu"] + 0.5 * normals["y"])}]


class FittedLimit(jbeams.Selection):
    softness: float = 0.3

    def priors(self, data):
        return {"limit": dist.Normal(1, 1)}

    def log_detection(self, parameters, data):
        return log_detection(data["y"], parameters["limit"], width=self.softness)


@pytest.mark.parametrize(
    ("selection", "detected"),
    [
        (FittedLimit(injected=300_000), lambda y: stats.norm.cdf(y, 1.2, 0.3)),
        ({"lower": 0.6, "method": "fresh-draws", "injected": 300_000}, lambda y: y > 0.6),
    ],
)
@pytest.mark.integration
def test_fresh_draws_for_a_model_of_ones_own(selection, detected):
    analysis = analysed(LogNormal(), MIXED, selection=selection)
    value, variance = value_and_variance(analysis, {"mu": 0.0, "limit": 1.2})
    density = stats.lognorm(0.5).pdf
    share, _ = integrate.quad(lambda y: density(y) * detected(y), 0, 30, points=[0.6])
    exact = np.log(density(MIXED["y"]) * detected(MIXED["y"]) / share).sum()
    assert abs(value - exact) < SIGMAS * np.sqrt(variance) < 0.3

    objective = compiled_potential(analysis.posterior)
    position = np.full(analysis.posterior.transform.size, 0.3)
    differences = finite_differences(lambda p: objective(p)[0], position)
    np.testing.assert_allclose(objective(position)[1], differences, rtol=1e-5)


class Undrawable(LogNormal):
    from_normals = jbeams.Model.from_normals


@pytest.mark.parametrize(
    ("model", "selection", "message"),
    [
        (LogNormal(), {"lower": 0.5}, "not normal, so their selection has no closed form"),
        (Undrawable(), {"lower": 0.5}, "must define from_normals"),
        (LogNormal(), FittedLimit(softness=0), "log_detection is a step"),
        (LogNormal(), FittedLimit(lower=0), "no lower or upper"),
    ],
)
def test_what_would_give_a_wrong_answer_is_refused(model, selection, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(model, MIXED, selection=selection)
