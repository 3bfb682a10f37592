from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jbeams.inference._arviz import arviz
from jbeams.inference._convergence import Assessment, Criteria, bulk_ess, mean_ess, rhat, tail_ess


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (2, 301), (3, 12), (2, 4)])
def test_they_are_those_of_arviz(chains, length):
    draws = np.random.default_rng(0).standard_normal((chains, length, 7))
    for step in range(1, length):
        draws[:, step] += np.array([0, 0.5, 0.95, 1, -0.7, 0, 0]) * draws[:, step - 1]
    draws[0, :, 5] *= 3
    draws[..., 6] = draws[..., 6].round(1)
    each = np.moveaxis(draws, -1, 0).copy()
    np.testing.assert_allclose(
        bulk_ess(draws), [arviz().ess(v, method="bulk") for v in each], rtol=1e-9
    )
    np.testing.assert_allclose(
        rhat(draws), [arviz().rhat(v, method="rank") for v in each], rtol=1e-9
    )
    if length > 100:
        tails = [arviz().ess(v, method="tail", prob=(0.05, 0.95)) for v in each]
        np.testing.assert_allclose(tail_ess(draws), tails, rtol=1e-9)
    with jax.enable_x64():
        compiled = jax.jit(lambda draws: (bulk_ess(draws), rhat(draws)))(draws)
    np.testing.assert_allclose(compiled, [bulk_ess(draws), rhat(draws)], rtol=1e-9)
    assert mean_ess(each[1]) == pytest.approx(arviz().ess(each[1], method="mean"))


def test_a_single_chain_that_drifts_or_sticks_does_not_pass():
    draws = np.random.default_rng(0).standard_normal((1, 1000, 3)) * [1, 1, 0]
    draws[0, :, 1] += np.linspace(0, 2, 1000)
    assert (rhat(draws) <= 1.01).tolist() == [True, False, False]


def test_chains_that_visit_a_tail_in_few_long_stays_do_not_pass():
    draws = np.random.default_rng(0).standard_normal((8, 500))
    for half in draws:
        half[:] = np.r_[np.sort(half)[:25], half[half > np.sort(half)[24]]]
    given = (SimpleNamespace(report=lambda x: x), {"position": draws.reshape(4, -1, 1)})
    criteria = Criteria(min_ess=250)
    assert Assessment.of(*given, criteria._replace(tails=False)).mixed.all()
    assert not Assessment.of(*given, criteria).mixed.any()
