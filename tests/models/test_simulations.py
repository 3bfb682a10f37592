"""A survey's own simulations, against least squares on both tables at once."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatwCDM
from numpy.polynomial import legendre

import jbeams
from jbeams.analysis._analysis import prepared_for
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import inputs_of
from jbeams.models import Hubble, Line, Unity, UnityDust
from jbeams.parts._learned_errors import SampleEstimates
from jbeams.study._scenarios import PhotometricScenario
from tests.support import SIGMAS, analysed, fit_quietly

MODEL = Hubble(cosmology="flat-wcdm")
QUICK = {"method": "map", "starts": 1, "fix": {"omega_m": 0.3}}


def moduli(z, w0):
    return FlatwCDM(70, 0.3, w0=w0).distmod(np.asarray(z)).value


def survey(w0, count=400):
    """Without noise. The far sample's distances are short, the more so the fainter it gets."""
    z = np.r_[np.linspace(0.02, 0.1, count // 2), np.linspace(0.2, 1.0, count // 2)]
    true, far = moduli(z, w0), z > 0.15
    error = -0.004 * far * (true - 40) ** 2
    columns = {"z": z, "mu": true + error, "mu_err": 0.05, "sample": np.where(far, "far", "near")}
    return pd.DataFrame(columns | {"true_mu": true})


@pytest.fixture(scope="module")
def taught():
    return fit_quietly(MODEL, survey(-0.8), simulations=survey(-1.0), **QUICK)


@pytest.mark.integration
def test_a_distance_error_is_removed_without_a_pull_to_the_simulations(taught):
    assert taught.summary().loc["w0", "mean"] == pytest.approx(-0.8, abs=0.003)
    alone = fit_quietly(MODEL, survey(-0.8), **QUICK).summary().loc["w0"]
    assert abs(alone["mean"] + 0.8) > SIGMAS * alone["sd"]


def test_the_error_includes_that_of_the_simulations(taught):
    data, simulations = survey(-0.8), survey(-1.0)

    def errors(table):
        parts = []
        for name, own in simulations.groupby("sample"):
            near, far = own["true_mu"].quantile([0.02, 0.98])
            place = ((2 * table["true_mu"] - near - far) / (far - near)).clip(-1, 1)
            parts.append(legendre.legvander(place, 2) * (table[["sample"]] == name).to_numpy())
        return np.hstack(parts)

    slope = (moduli(data["z"], -0.799) - data["true_mu"].to_numpy()) / 0.001
    ones, zeros = np.ones(len(data)), np.zeros(len(data))
    design = np.vstack(
        [np.c_[slope, ones, zeros, errors(data)], np.c_[zeros, zeros, ones, errors(simulations)]]
    )
    precision = design.T @ design / 0.05**2 + np.diag([0, 0, 0, *[0.1**-2] * 6])
    expected = np.sqrt(np.linalg.inv(precision)[0, 0])
    assert taught.summary().loc["w0", "sd"] == pytest.approx(expected, rel=0.05)
    assert expected > 1.3 * np.sqrt(np.linalg.inv(precision[:2, :2])[0, 0])


def test_their_uncertainty_counts_as_a_measurement_in_chi2(taught):
    """Or the distance errors could take the place of w0, and nested fits would be equally good."""
    held = {"method": "map", "starts": 1, "fix": {"omega_m": 0.3, "w0": -0.85}}
    simpler = fit_quietly(MODEL, survey(-0.8), simulations=survey(-1.0), **held)
    mean, sd = taught.summary().loc["w0", ["mean", "sd"]]
    found = jbeams.compare({"free": taught, "held": simpler}).loc["free", "delta_chi2"]
    assert found == pytest.approx(-(((mean + 0.85) / sd) ** 2), rel=0.1)
    assert taught._record["diagnostics"]["goodness_of_fit"]["dof"] == 400 - 2


def test_data_unlike_their_simulations_get_a_warning(taught):
    bent = survey(-0.8)
    bent["mu"] += 0.3 * (bent["z"] < 0.06)
    result = fit_quietly(MODEL, bent, simulations=survey(-1.0), **QUICK)
    assert any("unlike the simulations" in w and "near,slope" in w for w in result.warnings)
    assert not any("unlike" in warning for warning in taught.warnings)


def test_a_sample_without_simulations_gets_no_correction():
    data = survey(-0.8).assign(sample=lambda t: t["sample"].where(t["z"] < 0.9, "a third"))
    analysis = analysed(MODEL, data, simulations=survey(-1.0), fix=QUICK["fix"])
    assert any("lack the samples a third" in w for w in analysis.catalogue.warnings)
    errors = analysis.model.derived({"simulation_pull": np.ones(9)})["distance_error"]
    assert not np.any(errors[:3])
    assert np.all(errors[3:])


@pytest.mark.parametrize(("kind", "moves"), [(Unity, False), (UnityDust, True)])
def test_a_limit_that_the_table_fixes_stays_fixed_without_simulations(kind, moves):
    table = PhotometricScenario(n=150).catalogue(0)
    lessons = SampleEstimates(("deep",), np.array([[38, 45]]), np.ones((1, 5)), np.eye(5), ())
    prepared = prepared_for(kind(learned=lessons), inputs_of(table), Settings())
    samples = list(prepared.data.labels["sample"])
    limits = prepared.model._survey.errors.derived({"simulation_pull": np.ones(5 * len(samples))})[
        "m_cut"
    ]
    assert (limits[samples.index("wide")] != pytest.approx(22.8)) == moves


@pytest.mark.parametrize("choice", ["corrected", "CORRECTED", 6])
def test_a_chosen_column_is_read_from_the_simulations_too(taught, choice):
    data, simulations = (
        t.assign(corrected=t["mu"], mu=t["true_mu"]) for t in (survey(-0.8), survey(-1.0))
    )
    result = fit_quietly(MODEL, data, simulations=simulations, columns={"mu": choice}, **QUICK)
    assert result.summary().loc["w0", "mean"] == pytest.approx(taught.summary().loc["w0", "mean"])


def test_the_catalogues_column_decides_between_two_of_the_simulations():
    simulations = survey(-1.0).rename(columns={"mu": "MU"}).assign(Mu=40.0)
    data = survey(-0.8).rename(columns={"mu": "MU"})
    analysis = analysed(MODEL, data, simulations=simulations)
    assert not analysis.catalogue.warnings
    assert analysis.model == analysed(MODEL, data, simulations=survey(-1.0)).model


def test_simulations_that_lack_a_chosen_column_say_what_stands_in():
    data = survey(-0.8).rename(columns={"mu": "corrected"})
    analysis = analysed(MODEL, data, simulations=survey(-1.0), columns={"mu": "corrected"})
    assert "no column corrected, so mu is read from mu" in " ".join(analysis.catalogue.warnings)


@pytest.mark.parametrize(
    ("model", "table", "simulations", "words"),
    [
        (MODEL, survey(-1), survey(-1).drop(columns="true_mu"), "'true_mu' is missing"),
        (MODEL, survey(-1).drop(columns="sample"), survey(-1), "with the same names"),
        (Line(), {"x": [0, 1], "y": [0, 1], "y_err": [1, 1]}, survey(-1), "takes no simulations"),
    ],
)
def test_bad_input(model, table, simulations, words):
    with pytest.raises(jbeams.InputError, match=words):
        analysed(model, table, simulations=simulations)


@pytest.mark.slow
@pytest.mark.parametrize("photo_z", [None, 0.04])
def test_the_limits_are_learned(photo_z):
    unknown = ["m_cut", "sigma_cut"]
    simulations = PhotometricScenario(n=6000, photo_z=photo_z).catalogue(1).drop(columns=unknown)
    data = PhotometricScenario(n=300, w0=-0.8, photo_z=photo_z).catalogue(2).drop(columns=unknown)
    model = UnityDust(cosmology="flat-wcdm", photo_z=bool(photo_z))
    summary = fit_quietly(model, data, simulations=simulations, **QUICK).summary()
    for name, truth in {"w0": -0.8, "m_cut[deep]": 25.0, "m_cut[wide]": 22.8}.items():
        assert abs(summary.loc[name, "mean"] - truth) < SIGMAS * summary.loc[name, "sd"]
    assert summary.loc["m_cut[deep]", "sd"] < 0.15
