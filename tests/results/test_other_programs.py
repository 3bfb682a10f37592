"""What GetDist, ArviZ and cobaya expect of a result, and what --overwrite leaves of the last."""

import numpy as np
import pytest
from scipy import stats

from jbeams.models import Beams
from tests.support import fit_quietly

Y = np.random.default_rng(0).normal(1, 2, 50)
PRIOR = {"mu_a": "uniform(-3, 5)", "sigma_a": "log_normal(0, 2)"}


def fitted(method):
    return fit_quietly(Beams(species=1), {"y": Y}, prior=PRIOR, method=method)


@pytest.mark.parametrize("method", ["nuts", "importance", "map"])
def test_getdist_gets_minus_the_log_posterior_of_the_parameters(method, tmp_path):
    fitted(method).to_getdist(tmp_path / "chain")
    _, found, mean, sd = np.loadtxt(tmp_path / "chain_1.txt").T
    expected = stats.norm.logpdf(Y[:, None], mean, sd).sum(axis=0)
    expected += stats.uniform.logpdf(mean, -3, 8) + stats.lognorm.logpdf(sd, 2)
    np.testing.assert_allclose(found, -expected, atol=1e-8)
