import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jbeams
from jbeams.inference._convergence import bulk_ess
from tests.support import SIGMAS, fit_quietly

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    try:
        return runpy.run_path(str(EXAMPLES / name))
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.filterwarnings("ignore::jbeams.FitWarning")
@pytest.mark.integration
def test_a_model_of_ones_own_gets_every_feature(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("own_model.py")
    result, table, rows = names["result"], names["table"], names["study"].summary()
    assert not re.search(r"[ .]_[a-z]", (EXAMPLES / "own_model.py").read_text())
    assert table["t"].min() > 0.3
    assert result.converged
    assert list(result.membership) == ["p_signal", "p_background"]
    assert "systematics" in result.inference_data["posterior"]
    true = result.inference_data["latent"]["true_t"].values[:, table["t"] > 1.5]
    np.testing.assert_allclose(true.std(axis=0), table["t_err"][table["t"] > 1.5], rtol=0.25)
    assert (abs(rows["bias"]) < SIGMAS * rows["bias_err"]).all()
    assert (abs(rows["pull_sd"] - 1) < SIGMAS / np.sqrt(60)).all()
    assert [ax.get_ylabel() for ax in jbeams.report.data(result).axes[:2]] == [
        "decay time",
        "residual",
    ]


@pytest.mark.slow
def test_a_supernova_model_of_public_parts_takes_the_cmb_and_a_study():
    rows = runpy.run_path(str(EXAMPLES / "own_supernovae.py"), run_name="__main__")[
        "result"
    ].summary()
    assert not re.search(r"[ .]_[a-z]", (EXAMPLES / "own_supernovae.py").read_text())
    assert abs(rows.loc["abs_mag", "mean"] + 19.3) < SIGMAS * rows.loc["abs_mag", "sd"]
    assert "h0" in rows.index


@pytest.mark.slow
def test_blackjax_gets_the_posterior_of_a_fit(float64):
    names = run("with_blackjax.py")
    ours = fit_quietly(jbeams.models.Selected(), names["table"], selection={"lower": 95}).summary()
    for name, draws in names["draws"].items():
        error = np.sqrt(1 / ours.loc[name, "ess"] + 1 / bulk_ess(np.array(draws)[..., None])[0])
        assert abs(draws.mean() - ours.loc[name, "mean"]) < SIGMAS * error * draws.std()


@pytest.mark.slow
def test_nested_sampling_gets_the_evidence_of_a_fit(float64):
    names = run("with_dynesty.py")
    (nested, error), (bridged, own_error) = names["nested"], names["bridged"]
    assert abs(nested - bridged) < SIGMAS * np.hypot(error, own_error) < 0.5


@pytest.mark.slow
def test_the_densities_work_in_plain_numpyro():
    draws = run("plain_numpyro.py")["mcmc"].get_samples()
    for name, truth in (("mean", 100), ("sd", 10)):
        assert abs(draws[name].mean() - truth) < SIGMAS * draws[name].std()


def test_only_beams_is_both_unbiased_and_precise():
    estimates = run("rivals.py")["estimates"]
    beams, confirmed = estimates.pop("BEAMS"), estimates.pop("confirmed only")
    assert all(abs(mean) < SIGMAS * sd for mean, sd in (beams, confirmed))
    assert float(confirmed[1] / beams[1]) == pytest.approx(8, abs=0.5)
    assert all(mean > SIGMAS * sd for mean, sd in estimates.values())


@pytest.mark.slow
def test_only_ignoring_the_selection_moves_the_fit():
    fits = run("selection.py")["fits"]
    ignored, exact = fits.pop("ignored"), fits.pop("closed form")
    for found in fits.values():
        error = np.sqrt(1 / found["ess"] + 1 / exact["ess"] + 100 / 40_000)
        assert (abs(found["mean"] - exact["mean"]) < SIGMAS * error * exact["sd"]).all()
    assert ignored.loc["mu[x]", "mean"] > exact.loc["mu[x]", "q84"] - exact.loc["mu[x]", "sd"] / 2
