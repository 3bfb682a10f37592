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
@pytest.mark.integration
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
    monkeypatch.setattr("jbeams.fitting._objects._MOST_STORED", 1000)
    groups = fitted("importance")._tree.children
    assert ("loo" in groups, "log_likelihood" in groups) == (True, False)


@pytest.mark.integration
def test_overwriting_leaves_nothing_of_the_old_fit_and_spares_the_input(command):
    def fit(table, *options):
        return command("fit", "hubble", table, "--method", "map", "--out", "out", *options)

    command("simulate", "hubble", "--out", "mu.csv", "--set", "sim.n=100")
    fit("mu.csv", "--set", "cosmology=binned", "--set", "starts=1")
    command("export", "out")
    dataset = dict(
        line.split(" = ") for line in Path("out/full_long.dataset").read_text().splitlines()
    )
    table, cov = (f"out/{dataset[key]}" for key in ("data_file", "mag_covmat_file"))
    status, _, err = fit(table, "--cov", cov, "--overwrite")
    assert (status, "is an input of this fit" in err) == (2, True)

    Path("out/notes.txt").write_text("mine")
    assert fit("mu.csv", "--overwrite", "--set", "starts=1")[0] == 0
    kept = {"posterior.nc", "objects.csv", "config.toml", "summary.json", "notes.txt"}
    assert {path.name for path in Path("out").iterdir()} == kept

    Path("out/objects.csv").write_bytes(Path("mu.csv").read_bytes())
    assert fit("out/objects.csv", "--overwrite")[0] == 2
    assert Path("out/objects.csv").read_bytes() == Path("mu.csv").read_bytes()
