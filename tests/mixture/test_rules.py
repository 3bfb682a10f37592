import numpy as np
import pytest
from scipy import integrate

from jbeams import mixture
from jbeams.mixture._rules import from_chi2, mean_probability, shifted

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("prob", [0.0, 0.3, 0.95, 1.0])
@pytest.mark.parametrize("error", [0.01, 0.3, 1e6])
def test_an_uncertain_probability_becomes_its_mean(prob, error):
    def moment(power):
        return integrate.quad(
            lambda p: p**power * np.exp(-0.5 * ((p - prob) / error) ** 2), 0, 1, points=[prob]
        )[0]

    assert mean_probability(np.array(prob), np.array(error)) == pytest.approx(moment(1) / moment(0))


def test_certain_and_unknown_probabilities():
    found = mean_probability(np.array([0, 0.3, 1, np.nan]), np.array([0, 0, 0, np.nan]))
    np.testing.assert_allclose(found, [0, 0.3, 1, 0.5], atol=1e-15)


def test_chi2_weights_are_normalised_only_above_a_sum_of_1():
    found = from_chi2(np.array([[2.0, 4.0], [-2.0, 0.0], [0.2, 0.2], [-5000.0, 0.0]]))
    np.testing.assert_allclose(
        found, [np.exp([-1, -2]), np.array([np.e, 1]) / (np.e + 1), [0.5, 0.5], [1, 0]]
    )


@pytest.mark.parametrize("shift", [-0.4, 0.0, 0.25])
def test_one_shift_is_a_clipped_subtraction(shift):
    prob = np.linspace(0, 1, 11)
    clipped = np.clip(prob - shift, 0, 1)
    np.testing.assert_allclose(
        shifted([prob, 1 - prob], np.array([shift])), [clipped, 1 - clipped], atol=1e-15
    )


def test_rivals_are_weighted_means():
    y, y_err, prob = np.array([1.0, 2.0, 7.0]), np.array([0.1, 0.2, 0.3]), np.array([1, 0.5, 0.0])
    for found, errors in (
        (mixture.confirmed_mean(y, y_err, prob == 1), [0.1, np.inf, np.inf]),
        (mixture.cut_mean(y, y_err, prob, 0.5), [0.1, 0.2, np.inf]),
        (mixture.scaled_mean(y, y_err, prob, 4), [0.1, 0.8, np.inf]),
        (mixture.scaled_mean(y, y_err, prob, 0), y_err),
    ):
        mean, total = np.average(y, weights=np.power(errors, -2.0), returned=True)
        np.testing.assert_allclose(found, [mean, total**-0.5])
