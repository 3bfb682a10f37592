"""Joint fits from end to end: their significance, their files, blinding and studies."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import jbeams
from jbeams.models import Bao, Hubble
from tests.cosmology import reference
from tests.probes.made_up import COV, MEAN, SUPERNOVAE, write
from tests.support import SIGMAS, fit_quietly, gauss_grid

QUICK = {"method": "map", "starts": 2}


def least_chi2(**start):
    def pulls(point):
        h_rd, *shape = point
        cosmos = reference.universe(**dict(zip(start, shape, strict=True)))
        ratios = reference.bao_ratios(cosmos, h_rd / cosmos.h, MEAN.z.to_numpy(), MEAN.quantity)
        return np.linalg.solve(np.linalg.cholesky(COV), MEAN.value - ratios)

    return 2 * optimize.least_squares(pulls, [100, *start.values()], diff_step=1e-5).cost


def bao_fit(cosmology, **settings):
    return fit_quietly(Bao(cosmology=cosmology), MEAN, **{"cov": COV} | QUICK | settings)


@pytest.mark.integration
def test_delta_chi2_is_that_of_the_likelihood_whatever_the_prior():
    fits = {
        "simple": bao_fit("flat-lcdm"),
        "wide": bao_fit("flat-wcdm"),
        "drawn off": bao_fit("flat-wcdm", prior={"omega_m": "normal(0.35, 0.01)"}),
    }
    table = jbeams.compare(fits)
    expected = least_chi2(omega_m=0.3, w0=-1) - least_chi2(omega_m=0.3)
    np.testing.assert_allclose(table.delta_chi2[["wide", "drawn off"]], expected, atol=5e-3)
    assert table.sigma["wide"] == pytest.approx(np.sqrt(-table.delta_chi2["wide"]))
    assert (table.delta_chi2["simple"], *set(table.against)) == (0, "simple")
    for other in (bao_fit("flat-wcdm", cov=2 * COV), bao_fit("flat-w0wa", fix={"wa": 0.5})):
        with pytest.raises(jbeams.InputError, match="cannot be ranked"):
            jbeams.compare([fits["simple"], other])
    away = bao_fit("flat-wcdm", prior={"w0": "uniform(-0.5, -0.2)"})
    with pytest.warns(jbeams.FitWarning, match="worse than its special case"):
        jbeams.compare([fits["simple"], away])


@pytest.mark.integration
def test_the_evidence_is_that_of_the_prior_that_is_left():
    """Near w0 + wa = 0, so that the ceiling cuts through the posterior."""
    model, cov = Bao(cosmology="flat-w0wa"), 400 * COV
    settings = {"cov": cov, "fix": {"omega_m": 0.3, "h_rd": 100}}
    result = fit_quietly(model, MEAN, evidence=True, **settings)
    w0, level, weights = gauss_grid((-3, 1, 28), (0, 1, 7))
    width = np.minimum(2, -w0) + 3
    ratios = np.vectorize(
        lambda w0, wa: reference.bao_ratios(
            reference.universe(0.3, w0=w0, wa=wa), 100 / 0.6736, MEAN.z.to_numpy(), MEAN.quantity
        ),
        signature="(),()->(n)",
    )(w0, width * level - 3)
    mass = weights * width / 15.5 * stats.multivariate_normal(MEAN.value, cov).pdf(ratios)
    value, error = result.log_evidence
    assert abs(value - np.log(mass.sum())) < SIGMAS * np.hypot(error, 0.002)
    wa = result.summary().loc["wa"]
    expected = np.sum(mass * (width * level - 3)) / mass.sum()
    assert abs(wa["mean"] - expected) < SIGMAS * wa["sd"] / np.sqrt(wa["ess"])


@pytest.mark.integration
def test_bao_that_disagree_are_not_hidden_by_many_supernovae():
    many = SUPERNOVAE.loc[SUPERNOVAE.index.repeat(100)]
    many = many.assign(mu=reference.universe(0.31).distmod(many.z).value)
    many["mu"] += np.random.default_rng(0).normal(0, 0.05, len(many))
    bent = MEAN.assign(value=MEAN.value * np.where(MEAN.z == 1.1, 1.04, 1))
    good, poor = (fit_quietly(Hubble(), many, bao=m, bao_cov=COV, **QUICK) for m in (MEAN, bent))
    found = poor._record["diagnostics"]["goodness_of_fit"]
    assert stats.chi2.sf(found["chi2"], found["dof"]) > 0.05
    assert (good.fits_data, poor.fits_data, found["part"]) == (True, False, "BAO")
    assert "BAO lies far from the joint fit" in str(poor.warnings)


@pytest.mark.integration
def test_the_command_its_repeat_its_report_and_blinding(command, tmp_path):
    SUPERNOVAE.to_csv("mu.csv", index=False)
    fit = ("fit", "hubble", "mu.csv", "--method", "map", "--set", "starts=2")
    joint = (*fit, "--bao", write(tmp_path).name, "--set", "cmb=true")
    assert command(*joint, "--set", "cosmology=flat-w0wa", "--out", "wide")[0] == 0
    again = (*fit, "--config", "wide/config.toml")
    assert command(*again, "--set", "cosmology=flat-lcdm", "--out", "simple")[0] == 0
    assert "finished" in command(*again, "--resume", "--out", "wide")[2]
    rows = json.loads(command("compare", "simple", "wide", "--json")[1])["fits"]
    least = [
        jbeams.load(row["fit"])._record["diagnostics"]["goodness_of_fit"]["chi2"] for row in rows
    ]
    assert [row["fit"] for row in rows] == ["simple", "wide"]
    assert rows[1]["delta_chi2"] == pytest.approx(least[1] - least[0], abs=1e-6)

    assert command(*again, "--blind", "a phrase", "--out", "blind")[0] == 0
    shown, true = (jbeams.load(name).summary()["mean"] for name in ("blind", "wide"))
    assert set(shown.index) == {"omega_m", "w0", "wa", "h0"}
    assert 0.5 <= abs(shown["h0"] - true["h0"]) <= 5
    text = Path("blind/summary.json").read_text()
    assert [word for word in ("chi2", "maximum", "r_d", "theta_star") if word in text] == []


@pytest.mark.integration
def test_the_figures():
    model, settings = Hubble(cosmology="flat-w0wa"), {"bao": MEAN, "bao_cov": COV} | QUICK
    result = fit_quietly(model, SUPERNOVAE, **settings)
    parts = result._record["diagnostics"]["goodness_of_fit"]["parts"]
    legend = jbeams.report.probes(result).legends[0].get_texts()
    assert f"{parts[1]['chi2']:.1f} for 7 values" in legend[0].get_text()
    assert legend[0].get_text().startswith("BAO: ")
    plane = jbeams.report.dark_energy(result).axes[0]
    assert plane.lines[-1].get_xydata().tolist() == [[-1, 0]]
    with pytest.raises(jbeams.InputError, match="blinded"):
        jbeams.report.probes(fit_quietly(model, SUPERNOVAE, blind="a phrase", **settings))


@pytest.mark.slow
def test_a_study_simulates_every_probe(tmp_path):
    """Terms that kept their measurements would give every run the same h0."""
    runs, sim = 100, {"n": 100, "w0": -0.8, "h0": 66.0}
    settings = {"bao": write(tmp_path), "cmb": True, "cosmology": "flat-wcdm", "method": "map"}
    study = jbeams.study.run("hubble", runs, sim=sim, **settings)
    table = study.summary().loc[["omega_m", "w0", "h0", "r_d"]]
    assert table["truth"]["h0"] == 66
    assert (abs(table["bias"]) < SIGMAS * table["bias_err"]).all()
    assert (abs(table["pull_sd"] - 1) < SIGMAS / np.sqrt(2 * runs)).all()
