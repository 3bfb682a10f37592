import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jbeams
from jbeams.analysis._parameters import parse_prior
from tests.support import analysed, assert_moments, fit_quietly, target

pytestmark = pytest.mark.usefixtures("float64")

PRIORS = {
    "mean": dist.Normal(3, 2),
    "width": dist.LogNormal(0, 0.3),
    "bounded": dist.TruncatedNormal(1, 2, low=0, high=2),
    "levels": dist.Uniform(0, 1).expand([3]),
    "shares": dist.Dirichlet(np.array([2.0, 3.0, 5.0])),
    "constant": 7.0,
}
ONLY_PRIORS = target(PRIORS, lambda p: 0 * p["mean"])


@pytest.mark.slow
def test_without_data_nuts_gives_back_every_kind_of_prior():
    settings = {"prior": {"levels[1]": "normal(10, 1)"}, "fix": {"levels[2]": 0.5}}
    result = fit_quietly(*ONLY_PRIORS, **settings)
    exact = {
        "mean": stats.norm(3, 2),
        "width": stats.lognorm(0.3),
        "bounded": stats.truncnorm(-0.5, 0.5, 1, 2),
        "levels[0]": stats.uniform(),
        "levels[1]": stats.norm(10, 1),
        **{f"shares[{k}]": stats.beta(a, 10 - a) for k, a in enumerate((2, 3, 5))},
    }
    assert result.converged
    assert list(result.summary().index) == list(exact)
    for name, law in exact.items():
        assert_moments(result.summary().loc[name], law.mean(), law.std(), 3 + law.stats("k"))
    assert np.all(result.inference_data.posterior["levels"][..., 2] == 0.5)


def test_positions_and_values_map_onto_each_other():
    space = analysed(*ONLY_PRIORS, fix={"width": 2}).posterior.transform
    position = np.random.default_rng(0).normal(size=space.size)
    values, _ = jax.jit(type(space).constrain)(space, position)
    assert (values["width"], values["constant"]) == (2, 7)
    np.testing.assert_allclose(space.locate(values), position)


def test_the_prior_on_positions_is_normalised():
    priors = {
        "flat": (dist.Uniform(-1, np.array([2.0, 3.0])), stats.uniform(-1, [3, 4])),
        "cut": (dist.TruncatedNormal(1, 2, low=0, high=2), stats.truncnorm(-0.5, 0.5, 1, 2)),
        "far": (dist.TruncatedNormal(0, 1, low=6, high=8), stats.truncnorm(6, 8)),
        "row": (
            dist.TruncatedNormal(np.zeros(2), 1, low=-1, high=3),
            stats.truncnorm(-1, 3, np.zeros(2)),
        ),
        "share": (dist.Beta(2.0, 3.0), stats.beta(2, 3)),
    }
    own = {name: prior for name, (prior, _) in priors.items()}
    transform = analysed(*target(own, lambda p: 0 * p["cut"])).posterior.transform
    position = np.random.default_rng(0).normal(size=transform.size)
    values, found = jax.jit(type(transform).constrain)(transform, position)
    exact = stats.norm.logpdf(position).sum() + sum(
        np.sum(law.logpdf(values[name]) + np.log(np.ptp(law.support(), axis=0)))
        for name, (_, law) in priors.items()
    )
    assert found == pytest.approx(exact, abs=1e-7)  # NumPyro's mass in a far tail


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(0, 2)", stats.uniform(0, 2)),
        (" Log-Uniform( 1e-2 , 3 ) ", stats.loguniform(0.01, 3)),
        ("normal(-1, 2)", stats.norm(-1, 2)),
        ("truncated_normal(1, 2, 0, 5)", stats.truncnorm(-0.5, 2, 1, 2)),
        ("half_normal(2)", stats.halfnorm(scale=2)),
        ("log_normal(1, 2)", stats.lognorm(2, scale=np.e)),
        ("beta(2, 3)", stats.beta(2, 3)),
    ],
)
def test_priors_as_text(text, law):
    assert parse_prior("x", text).log_prob(0.4) == pytest.approx(law.logpdf(0.4))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": {"mean": "print('evaluated')"}}, "no such family"),
        ({"prior": {"mean": "unifrom(0, 1)"}}, "Did you mean 'uniform'"),
        ({"prior": {"mean": "uniform"}}, "write a family and its numbers"),
        ({"prior": {"mean": "uniform(0)"}}, r"write uniform\(low, high\)"),
        ({"prior": {"mean": "uniform(0, 1+1)"}}, "plain numbers"),
        ({"prior": {"mean": "uniform(1, 0)"}}, "low must be below high"),
        ({"prior": {"mean": "uniform(0, inf)"}}, "must be finite"),
        ({"prior": {"mean": "normal(0, 0)"}}, "sd must be above 0"),
        ({"prior": {"mean": "log_uniform(0, 1)"}}, "low must be above 0"),
        ({"prior": {"shares": "uniform(0, 1)"}}, "bound together"),
        ({"fix": {"shares[0]": 0.2}}, "bound together"),
        ({"fix": {"shares": [0.5, 0.5, 0.5]}}, "bound together"),
        ({"fix": {"levels": [1, 2]}}, "one number, or 3"),
        ({"fix": {"widht": 1}}, "Did you mean 'width'"),
        ({"fix": {"mean": np.nan}}, "fix.mean = nan"),
        ({"fix": {"mean": 1}, "prior": {"mean": "normal(0, 1)"}}, "contradict"),
        ({"fix": dict.fromkeys(PRIORS, 1) | {"shares": [0.2, 0.3, 0.5]}}, "nothing to fit"),
        ({"chains": 1}, "chains = 1"),
        ({"cuts": {"y": (2, 1)}}, "LOW below HIGH"),
    ],
)
def test_bad_settings_say_what_is_wrong(settings, message):
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.fit(*ONLY_PRIORS, **settings)


EXP, FLIP = dist.transforms.ExpTransform(), dist.transforms.AffineTransform(3.0, -2.0)
CUT_LOGARITHM = dist.TransformedDistribution(dist.TruncatedNormal(0, 1, low=-1, high=0.5), EXP)


@pytest.mark.parametrize(
    ("prior", "ends"),
    [
        (CUT_LOGARITHM, np.exp([-1, 0.5])),
        (CUT_LOGARITHM.expand([1]), np.exp([-1, 0.5])),
        (dist.TransformedDistribution(dist.Exponential(), FLIP), (-np.inf, 3)),
        (dist.TransformedDistribution(dist.Exponential(5.0), EXP), (1, np.inf)),
    ],
)
def test_a_transformed_prior_keeps_the_bounds_of_its_base(prior, ends):
    found = jbeams.build_posterior(*target({"x": prior}, lambda p: 0.0))
    positions = np.linspace(-25, 4.9, 3000)[:, None]
    values = jax.vmap(found.constrain)(positions)["x"]
    assert ends[0] - 1e-12 <= values.min() < values.max() <= ends[1] + 1e-12
    density = np.exp(jax.vmap(found.log_density)(positions))
    assert np.trapezoid(density, positions[:, 0]) == pytest.approx(1, abs=1e-5)
