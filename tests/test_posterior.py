import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jbeams
from jbeams.models import Selected
from tests.support import SIGMAS, finite_differences, fit_quietly, target

Y = np.linspace(0.2, 3, 12)
SETTINGS = {"selection": {"lower": 0}, "prior": {"mu": "normal(0, 2)", "sigma": "uniform(0.5, 3)"}}
POINT = {"mu": 0.7, "sigma": 1.3}


def posterior():
    return jbeams.build_posterior(Selected(), {"y": Y}, terms=[lambda p: -p["mu"]], **SETTINGS)


def log_likelihood(mu, sigma):
    return stats.truncnorm.logpdf(Y, -mu / sigma, np.inf, mu, sigma).sum() - mu


def test_it_is_in_float64_even_if_jax_is_not():
    found = posterior()
    assert (found.names, found.size) == (("mu", "sigma"), 2)
    assert found.log_likelihood(POINT) == pytest.approx(log_likelihood(**POINT), rel=1e-13)
    assert found.log_prior(POINT) == pytest.approx(
        stats.norm.logpdf(0.7, 0, 2) - np.log(2.5), rel=1e-13
    )
    assert found.log_prior(POINT | {"sigma": 4}) == -np.inf
    with pytest.raises(jbeams.InputError, match="jax_enable_x64"):
        jax.grad(found.log_density)(jnp.zeros(2))


def test_it_works_under_jit_grad_and_vmap(float64):
    found, positions = posterior(), np.array([[0.3, -0.2], [1.0, 0.5]])

    def expected(position):
        values = found.constrain(position)
        stretch = np.diag(
            finite_differences(lambda x: np.array([*found.constrain(x).values()]), position)
        )
        return log_likelihood(**values) + found.log_prior(values) + np.log(stretch).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(found.log_density)))(positions)
    np.testing.assert_allclose(values, list(map(expected, positions)), rtol=1e-8)
    np.testing.assert_allclose(
        slopes[0], finite_differences(expected, positions[0], 1e-3), rtol=1e-4
    )
    slope = jax.jit(jax.grad(found.log_likelihood))(POINT)["mu"]
    assert slope == pytest.approx(
        finite_differences(lambda x: log_likelihood(x[0], 1.3), np.array([0.7]))[0]
    )


def test_the_unit_cube_gives_every_kind_of_prior(float64):
    stretched = dist.transforms.AffineTransform(-1.0, 2.0, domain=dist.constraints.unit_interval)
    priors = {
        "beta": dist.Beta(1.0, 3.0),
        "gamma": dist.Gamma(2.0, 0.5),
        "semicircle": dist.TransformedDistribution(dist.Beta(1.5, 1.5), stretched),
        "cut": dist.TruncatedNormal(1.0, 2.0, low=0.0, high=2.0),
        "levels": dist.LogUniform(1.0, 9.0).expand([3]),
        "shares": dist.Dirichlet(np.array([2.0, 3.0, 5.0])),
    }
    elements = {"prior": {"levels[1]": "normal(10, 1)"}, "fix": {"levels[2]": 0.5}}
    found = jbeams.build_posterior(*target(priors, lambda p: 0 * p["cut"]), **elements)
    cube = np.random.default_rng(0).uniform(size=(100, found.size))
    draws = jax.vmap(found.from_unit_cube)(cube)
    laws = [
        (draws["beta"], stats.beta(1, 3)),
        (draws["gamma"], stats.gamma(2, scale=2)),
        (draws["semicircle"], stats.semicircular()),
        (draws["cut"], stats.truncnorm(-0.5, 0.5, 1, 2)),
        (draws["levels"][:, 0], stats.loguniform(1, 9)),
        (draws["levels"][:, 1], stats.norm(10, 1)),
    ]
    for values, law in laws:
        assert np.abs(law.cdf(values)[:, None] - cube).max(axis=0).min() < 1e-6
    for share, a in zip(draws["shares"].T, (2, 3, 5), strict=True):
        assert stats.kstest(share, stats.beta(a, 10 - a).cdf).pvalue > 1e-4

    first = jax.tree.map(lambda values: values[0], draws)
    expected = sum(law.logpdf(values[0]) for values, law in laws)
    expected += stats.dirichlet.logpdf(first["shares"], [2, 3, 5])
    assert found.log_prior(first) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: posterior().log_likelihood({"mu": 1}), "lack sigma"),
        (lambda: posterior().log_likelihood(POINT | {"mu": Y}), "use jax.vmap"),
        (lambda: posterior().log_density(np.zeros(3)), "Give 2 numbers"),
        (
            lambda: jbeams.build_posterior(Selected(), {"y": Y}, blind="x"),
            "Only jbeams.fit takes blind",
        ),
        (lambda: jbeams.build_posterior(Selected(), {"y": Y}, trems=[]), "Did you mean 'terms'"),
        (
            lambda: jbeams.fit(Selected(), {"y": Y}, terms=[lambda p: p["mu"] * Y]),
            "add up its parts",
        ),
        (lambda: jbeams.fit(Selected(), {"y": Y}, terms=[lambda p: p["mean"]]), "asks for 'mean'"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(jbeams.InputError, match=message):
        call()


class Offset(jbeams.Term):
    """Measures mu + offset, where the offset is its own parameter."""

    def priors(self):
        return {"offset": dist.Normal(0, 0.3)}

    def log_likelihood(self, parameters, measurements):
        return dist.Normal(parameters["mu"] + parameters["offset"], 0.4).log_prob(3.0)


def test_a_fit_with_a_term_of_ones_own(tmp_path, command):
    settings = {"fix": {"sigma": 1}, "prior": {"mu": "normal(0, 100)"}}
    result = fit_quietly(Selected(), {"y": Y}, terms=[Offset()], **settings)
    row, precision = result.summary().loc["mu"], Y.size + 1 / 0.25
    assert (
        abs(row["mean"] - (Y.sum() + 3 / 0.25) / precision) < SIGMAS * row["sd"] / row["ess"] ** 0.5
    )
    with pytest.raises(jbeams.InputError, match="different terms"):
        jbeams.compare([result, fit_quietly(Selected(), {"y": Y}, draws=20, **settings)])

    result.save("with", report=False)
    status, _, err = command("fit", "selected", "beams.csv", "--config", "with/config.toml")
    assert (status, "only Python can repeat" in err) == (2, True)


def test_a_numpyro_model_says_that_it_is_in_float32():
    with pytest.warns(jbeams.FitWarning, match="float32"):
        model = jbeams.numpyro_model(Selected(), {"y": Y}, terms=[lambda p: -p["mu"]], **SETTINGS)
    expected = log_likelihood(**POINT) + posterior().log_prior(POINT)
    assert log_density(model, (), {}, POINT)[0] == pytest.approx(expected, rel=1e-5)
