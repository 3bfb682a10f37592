"""Each rule, on a model that is not built in and whose densities are all 1."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jbeams
from tests.support import analysed

pytestmark = pytest.mark.usefixtures("float64")

Y = np.array([0.0, 1.0, 3.0])
SURE = {"confirmed": [0, 0, 1]}
THREE = {"prob_a": [0.5, 0.1, 0.3], "prob_b": [0.2, 0.6, 0.3], "prob_c": [0.3, 0.3, 0.4]}
SHORT = THREE | {"prob_c": [0.3, 0.1, 0.0]}
CHI2 = {"chi2_a": [12.0, 8.0, 50.0], "chi2_b": [24.0, 20.0, 50.0]}


class Flat(jbeams.MixtureModel):
    names: str

    def species_names(self):
        return list(self.names)

    def columns(self):
        return [jbeams.Column("y"), *super().columns()]

    def priors(self, data):
        return {"unused": dist.Normal(), **super().priors(data)}

    def log_densities(self, parameters, data):
        return jnp.zeros((len(data["y"]), len(self.names)))


def weights(names, rule, columns, values, **settings):
    analysis = analysed(Flat(names=names, weights=rule, **settings), {"y": Y, **columns})
    values = {name: jnp.array(value) for name, value in values.items()}
    if "catch_all" in analysis.species:
        values |= {"mu_catch_all": 1.0, "sigma_catch_all": 5.0}
    assert set(analysis.parameters.free) == {"unused", *values}
    table = np.exp(analysis.posterior.likelihood.log_terms(values))
    if "catch_all" in analysis.species:
        table[:, -1] /= stats.norm.pdf(analysis.data["y"], 1, 5)
    return table


@pytest.mark.parametrize(
    ("names", "rule", "columns", "values", "expected"),
    [
        ("ab", None, {"prob": [0.2, 1, 0]}, {}, [[0.2, 0.8], [1, 0], [0, 1]]),
        ("ab", "given", {"prob_b": [0.2, 1, None]} | SURE, {}, [[0.8, 0.2], [0, 1], [1, 0]]),
        ("abc", None, THREE, {}, np.transpose(list(THREE.values()))),
        ("abc", None, {f"prob_{s}": [0.33] * 3 for s in "abc"}, {}, np.full((3, 3), 1 / 3)),
        ("abc", None, SHORT, {}, [[0.5, 0.2, 0.3, 0], [0.1, 0.6, 0.1, 0.2], [0.3, 0.3, 0, 0.4]]),
        (
            *("abc", None, {"prob": [0.2, 0.6, 1]}, {"share": [0.25, 0.75]}),
            [[0.2, 0.2, 0.6], [0.6, 0.1, 0.3], [1, 0, 0]],
        ),
        (
            *("ab", "uncertain", {"prob": [1, None, 1], "prob_err": [0.1, None, 0.1]} | SURE, {}),
            [[1 - 0.1 * np.sqrt(2 / np.pi), 0.1 * np.sqrt(2 / np.pi)], [0.5, 0.5], [1, 0]],
        ),
        ("ab", "shift", {"prob": [0.1, 1, 1]} | SURE, {"shift": 0.2}, [[0, 1], [0.8, 0.2], [1, 0]]),
        (
            *("abc", "shift", THREE, {"shift": [0.3, -0.1]}),
            [[0.3, 0.5, 0.2], [0, 9 / 11, 2 / 11], [0.1, 0.6, 0.3]],
        ),
        (
            *("abc", "shift", {"prob": [0.3, 0.7, 1]}, {"shift": 0.1, "share": [0.25, 0.75]}),
            [[0.2, 0.2, 0.6], [0.6, 0.1, 0.3], [0.9, 0.025, 0.075]],
        ),
        ("ab", None, SURE, {"fraction": 0.3}, [[0.3, 0.7], [0.3, 0.7], [1, 0]]),
        ("abc", "global", THREE, {"fraction": 0.2, "share": [0.25, 0.75]}, [[0.2, 0.2, 0.6]] * 3),
        (
            *("abc", "catch-all", SHORT | SURE, {"fraction_catch_all": 0.2}),
            [[0.4, 0.16, 0.24, 0.2], [0.1, 0.6, 0.1, 0.2], [1, 0, 0, 0]],
        ),
        (
            *("ab", "shift+catch-all", {"prob": [0.6, 0, 1]}),
            {"fraction_catch_all": 0.2, "shift": 0.1},
            [[0.4, 0.4, 0.2], [0, 0.8, 0.2], [0.72, 0.08, 0.2]],
        ),
    ],
)
def test_weights(names, rule, columns, values, expected):
    np.testing.assert_allclose(weights(names, rule, columns, values), expected, atol=1e-12)


def test_weights_from_chi2_drop_hopeless_rows_unless_confirmed():
    low, high = np.exp([-1, -2]), np.array([np.e, 1]) / (np.e + 1)
    expected = [[*low, 1 - low.sum()], [*high, 0], [1, 0, 0]]
    for rule, columns, kept in ((None, CHI2, 2), ("chi2", CHI2 | SURE, 3)):
        found = weights("ab", rule, columns, {}, typical_chi2=(10, 20))
        np.testing.assert_allclose(found, expected[:kept], atol=1e-12)
    analysis = analysed(Flat(names="ab", typical_chi2=(10, 20)), {"y": Y, **CHI2})
    assert "removed 1 of 3 rows: 3." in analysis.catalogue.warnings[0]


def test_typical_chi2_comes_from_the_table():
    table = {"y": np.arange(5), "chi2_a": [9, 11, 15, 40, 30], "chi2_b": [30, 30, 30, 18, 22]}
    for extra, expected in (({}, (11, 20)), ({"confirmed": [1, 1, 0, 0, 0]}, (10, 20))):
        assert analysed(Flat(names="ab"), table | extra).posterior.model.typical_chi2 == expected


@pytest.mark.parametrize(
    ("names", "rule", "columns", "message"),
    [
        ("ab", "shift", {}, "column 'prob' is missing"),
        ("abc", None, {"prob_b": [0.1] * 3}, "column 'prob' is missing"),
        ("ab", None, {"prob": [1, None, 1]}, "row 2, column prob: '' has a blank"),
        ("ab", "uncertain", {"prob": [1, "high", 1]}, "row 2, column prob: 'high' is not a finite"),
        ("ab", "uncertain", {"prob": [1] * 3, "prob_err": [0, None, 0]}, "row 2, column prob_err"),
        ("abc", "uncertain", THREE, "takes one column"),
        ("abc", None, THREE | {"prob_c": [0.3, 0.9, 0]}, "row 2, columns prob_a.*more than 1"),
        ("ab", None, {"prob": [1] * 3, "prob_a": [1] * 3}, "both prob and prob_a"),
        ("ab", "catch-all", {"prob_a": [1, 0, 1], "prob_b": [0] * 3}, "row 2.*cannot be scaled"),
        ("abc", "chi2", CHI2, "column 'chi2_c' is missing"),
        ("ab", "chi2", CHI2, "typical_chi2"),
    ],
)
def test_refusals(names, rule, columns, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Flat(names=names, weights=rule), {"y": Y, **columns})
