"""The tension of two sets of draws, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from jbeams.inference._difference import (
    Mixture,
    in_sigmas,
    log_chance_beyond_zero,
    log_chi2_tail,
    mixture_of,
)
from tests.support import SIGMAS

COUNT = 4000


def sigma_of(first, second):
    ours, theirs = (mixture_of(np.reshape(d, (COUNT, -1)), COUNT) for d in (first, second))
    return in_sigmas(log_chance_beyond_zero(ours.minus(theirs)))


@pytest.mark.parametrize("apart", [0.5, 2, 6, 60])
def test_two_normals_give_their_chi2(apart):
    rng, shift = np.random.default_rng(0), apart * np.array([100, 0.01])
    covs = np.array([[[1e4, 0.9], [0.9, 1e-4]], [[2e4, -0.3], [-0.3, 1e-4]]])
    draws = [
        rng.multivariate_normal(m, c, COUNT) for m, c in zip([shift, [0, 0]], covs, strict=True)
    ]
    chi2 = shift @ np.linalg.solve(covs.sum(axis=0), shift)
    expected = -special.ndtri_exp(-chi2 / 2 - np.log(2))  # for two parameters
    assert sigma_of(*draws) == pytest.approx(expected, abs=SIGMAS * np.sqrt((1 + chi2 / 2) / COUNT))


@pytest.mark.parametrize("chi2", [0.3, 4, 50, 900])
def test_the_tail_of_a_mixture_of_equal_parts_is_that_of_one(chi2):
    means = np.tile([np.sqrt(chi2), 0, 0], (2, 1))
    twice = Mixture(np.log([0.3, 0.7]), means, np.tile(np.eye(3), (2, 1, 1)))
    assert in_sigmas(log_chance_beyond_zero(twice)) == pytest.approx(
        stats.norm.isf(stats.chi2.sf(chi2, 3) / 2), abs=0.03
    )


def test_a_fit_in_the_bend_of_a_curved_one_disagrees_with_it():
    """Their means are close, so a normal would see no tension."""
    rng, x, y = np.random.default_rng(0), *np.mgrid[-6:6:601j, -4:20:1201j]
    along = rng.normal(size=COUNT)
    curved = np.c_[along, along**2 / 2 + rng.normal(0, 0.3, COUNT)]
    narrow = rng.normal([0, 0.85], 1e-3, (COUNT, 2))
    density = stats.norm.pdf(x) * stats.norm.pdf(y, x**2 / 2, 0.3)
    beyond = density[density < stats.norm.pdf(0) * stats.norm.pdf(0.85, 0, 0.3)]
    expected = stats.norm.isf(beyond.sum() / density.sum() / 2)
    assert expected > 2
    assert sigma_of(curved, narrow) == pytest.approx(expected, abs=0.25)


def test_a_skewed_difference_follows_its_long_tail():
    rng, x = np.random.default_rng(0), np.linspace(0, 60, 60_001)
    density = stats.gamma.pdf(x, 5)
    expected = stats.norm.isf(density[density < stats.gamma.pdf(12, 5)].sum() / density.sum() / 2)
    found = sigma_of(rng.gamma(5, size=COUNT), rng.normal(12, 1e-3, COUNT))
    assert found == pytest.approx(expected, abs=0.2)  # a normal gives 3.1 for 2.6


@pytest.mark.parametrize(("chi2", "extra"), [(13.79, 2), (4, 1), (1300, 3)])
def test_a_chi2_in_sigmas(chi2, extra):
    def sigmas(*given):
        return in_sigmas(log_chi2_tail(*given))

    assert 2 * stats.norm.sf(sigmas(chi2, extra)) == pytest.approx(stats.chi2.sf(chi2, extra))
    assert (sigmas(2500, 1), sigmas(-0.01, 2)) == (pytest.approx(50, abs=1e-3), 0)
