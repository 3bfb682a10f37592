"""Upper and lower limits, against SciPy's normal, for built-in models and a user's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams.fitting._search import target_of
from jbeams.models import Beams, Selected, Tripp
from jbeams.study import Simulation
from tests.pairs.cases import CASES
from tests.support import SIGMAS, analysed, fit_quietly

TABLE = pd.DataFrame(
    {
        "name": list("abcdef"),
        "y": [0.3, -0.8, 1.9, 0.1, 1.2, 0.7],
        "y_err": [0.4, 0.5, 0.3, 0.0, np.nan, 0.6],
        "upper_limit": [0, 1, 0, 1, 0, 0],
        "lower_limit": [0, 0, 0, 0, 1, 0],
    }
)
ERRORS, POINT = TABLE.y_err.fillna(0), {"mu": 0.4, "sigma": 0.9}


def chances(mean, sd, low=-np.inf, high=np.inf):
    normal = stats.norm(mean, sd)
    below, above = normal.cdf(TABLE.y) - normal.cdf(low), normal.cdf(high) - normal.cdf(TABLE.y)
    return np.select(
        [TABLE.upper_limit > 0, TABLE.lower_limit > 0], [below, above], normal.pdf(TABLE.y)
    )


class Own(jbeams.Model):
    """It knows nothing of limits."""

    tails: float | None = None

    def columns(self):
        return [jbeams.Column("y", shiftable=True), jbeams.Column("y_err", above=0)]

    def priors(self, data):
        return {"mu": dist.Normal(0, 3), "sigma": dist.Uniform(0, 3)}

    def log_terms(self, parameters, data):
        mean, sd = parameters["mu"], jnp.hypot(parameters["sigma"], data["y_err"])
        kind = dist.StudentT(self.tails, mean, sd) if self.tails else dist.Normal(mean, sd)
        return kind.log_prob(data["y"])[:, None]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("model", [Selected(), Own()], ids=["built in", "a user's"])
def test_a_limit_counts_with_its_mass(model):
    def expected(mu):
        return np.log(chances(mu, np.hypot(0.9, ERRORS))).sum()

    value, slopes = jax.value_and_grad(jbeams.build_posterior(model, TABLE).log_likelihood)(POINT)
    assert value == pytest.approx(expected(0.4))
    assert slopes["mu"] == pytest.approx((expected(0.401) - expected(0.399)) / 0.002, rel=1e-5)


def test_limits_in_a_mixture_with_a_covariance():
    point = {"mu_a": 0.0, "mu_b": 1.0, "sigma_b": 2.0, "systematics": [0.5]}
    posterior = jbeams.build_posterior(
        Beams(), TABLE.assign(prob=0.7), sys_cov=np.full((6, 6), 0.04)
    )
    expected = [
        np.log(0.7 * chances(shift, ERRORS + 1e-9) + 0.3 * chances(1 + shift, np.hypot(2, ERRORS)))
        for shift in (-0.1, 0.1)
    ]
    found = [posterior.log_likelihood(point | {"systematics": [side]}) for side in (-0.5, 0.5)]
    np.testing.assert_allclose(np.sort(found), np.sort(np.sum(expected, axis=1)), atol=1e-4)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_cut_clips_a_limits_range_and_systematics_move_both(precision, float64):
    shifts = pd.DataFrame({"name": TABLE.name, "systematic": "s", "d_y": np.linspace(0, 0.5, 6)})
    settings = {"selection": {"lower": -1, "upper": 2.5}, "systematics": shifts}
    posterior = target_of(analysed(Selected(), TABLE, precision=precision, **settings)).sampled
    mean, sd = 0.4 - shifts.d_y, np.hypot(0.9, ERRORS)
    share = np.diff(stats.norm.cdf([[-1], [2.5]], mean, sd), axis=0)
    point = jax.tree.map(jnp.asarray, POINT | {"systematics": np.ones(1)})
    found = jax.jit(type(posterior).log_likelihood)(posterior, point)
    assert found == pytest.approx(np.log(chances(mean, sd, -1, 2.5) / share).sum(), rel=1e-5)


@pytest.mark.usefixtures("float64")
def test_limits_are_filled_in_from_their_ranges():
    likelihood = analysed(Selected(), TABLE, selection={"lower": -1}).posterior.likelihood
    keys = jax.random.split(jax.random.key(0), 3000)
    drawn = np.asarray(
        jax.jit(jax.vmap(lambda k: likelihood.completed(k, POINT)[1].data["y"]))(keys)
    )
    np.testing.assert_array_equal(drawn[:, 0], 0.3)
    for row, ends in {1: (-1, -0.8), 3: (-1, 0.1), 4: (1.2, np.inf)}.items():
        sd = np.hypot(0.9, ERRORS[row])
        expected = stats.truncnorm(*(np.array(ends) - 0.4) / sd, 0.4, sd)
        assert stats.kstest(drawn[:, row], expected.cdf).pvalue > 1e-4


def test_a_simulated_limit_is_a_threshold():
    count = 4000
    design = {"y": 0.5 + 1e-9 * np.arange(count), "upper_limit": 1 * (np.arange(count) > 0)}
    table = Simulation(Selected(), design, POINT).catalogue()
    share = stats.norm.cdf(0.5, 0.4, 0.9)
    assert abs(table.upper_limit.mean() - share) < SIGMAS * np.sqrt(share * (1 - share) / count)
    assert table.y[1:].min() == pytest.approx(0.5, abs=1e-5)


@pytest.mark.integration
def test_the_check_of_fit_allows_for_limits():
    rng = np.random.default_rng(0)
    y, threshold = rng.normal(0, 1, 400), rng.uniform(-1, 1, 400)
    table = {"y": np.maximum(y, threshold), "upper_limit": y < threshold}
    fits = [
        fit_quietly(Selected(), table, method="importance", fix={"sigma": sd}) for sd in (1, 0.6)
    ]
    assert [result.fits_data for result in fits] == [True, False]
    arrows = jbeams.report.data(fits[0]).axes[0].collections
    (drawn,) = (each for each in arrows if each.get_label() == "upper limit")
    assert len(drawn.get_offsets()) == np.sum(y < threshold)


@pytest.mark.parametrize(
    ("model", "table", "settings", "message"),
    [
        (Selected(), TABLE.assign(lower_limit=1), {}, "cannot both hold"),
        (Selected(), TABLE.assign(upper_limit=1, lower_limit=0), {}, "every y is a limit"),
        (Selected(), TABLE.assign(upper_limit=TABLE.y), {}, "must be 0 or 1"),
        (Selected(), TABLE, {"selection": {"lower": -0.8}}, "row 2.*never both"),
        (Own(tails=3), TABLE, {}, "those of Own are not"),
        (Tripp(), CASES["tripp"].table.assign(upper_limit=1), {}, "no one measured column"),
    ],
)
def test_limits_that_mean_nothing(model, table, settings, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(model, table, **settings)


def test_a_limits_error_may_be_blank_but_not_unreadable():
    table = {"y": [1.0, 2.0, 3.0], "upper_limit": [1, 0, 0]}
    assert analysed(Selected(), table | {"y_err": ["", "0.1", "0.1"]}).n_objects == 3
    with pytest.raises(jbeams.InputError, match=r"row 1.*'0\.l'"):
        analysed(Selected(), table | {"y_err": ["0.l", "0.1", "0.1"]})


def test_a_cut_that_a_limit_straddles_is_warned_of():
    warnings = analysed(Selected(), TABLE, cuts={"y": (0, 100)}).catalogue.warnings
    assert "1 limits or blanks could lie on either side" in str(warnings)
