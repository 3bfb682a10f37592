"""What GetDist, ArviZ and cobaya expect of a result, and what --overwrite leaves of the last."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jbeams
from jbeams.inference._arviz import arviz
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


@pytest.mark.parametrize("method", ["nuts", "importance"])
def test_arviz_computes_the_same_loo(method, tmp_path):
    fitted(method).save(tmp_path, report=False)
    draws = (result := jbeams.load(tmp_path)).inference_data
    mean, sd = (draws.posterior[name].values[..., None] for name in PRIOR)
    np.testing.assert_allclose(
        draws.log_likelihood["objects"], stats.norm.logpdf(Y, mean, sd), 1e-6
    )
    found = arviz().loo(draws)
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert elpd == pytest.approx(float(result._tree["loo"]["elpd"].sum()), abs=0.02)


def test_too_many_log_likelihoods_are_left_out(monkeypatch):
    monkeypatch.setattr("jbeams.analysis._fitting.objects._MOST_STORED", 1000)
    groups = fitted("importance")._tree.children
    assert ("loo" in groups, "log_likelihood" in groups) == (True, False)
