"""Default fits of public catalogues, against values from independent scripts."""

import numpy as np
import pytest

import jbeams
from jbeams.models import Hubble, Unity, UnityDust
from tests.support import SIGMAS, assert_moments, fit_quietly

pytestmark = pytest.mark.slow


def assert_close(result, **expected):
    assert result.converged
    for name, value in expected.items():
        row = result.summary().loc[name]
        assert abs(row["median"] - value) < row["sd"] / 2


def test_union21(public_data):
    result = fit_quietly(Unity(), jbeams.read(public_data / "union21/union21.csv"))
    assert_close(
        result, omega_m=0.308, beta_blue=0.84, beta_red=2.86, d_alpha=-0.12, outlier_fraction=0.028
    )
    assert result.inference_data["sample_stats"]["refused"].mean() < 0.1


def test_the_pantheon_mock(public_data):
    table = jbeams.read(public_data / "pantheon_plus/SIM_0001.FITRES.gz")
    cuts = {"z": (0.01, 3), "c": (-0.3, 0.3), "x1": (-3, 3)}
    result = fit_quietly(UnityDust(), table, cuts=cuts, method="map", starts=1)
    mean, sd = result.summary().loc["omega_m", ["mean", "sd"]]
    assert abs(mean - 0.3) < SIGMAS * sd


def test_des_and_its_own_membership(public_data):
    table = jbeams.read(public_data / "des_dovekie/DES-Dovekie_Metadata.csv")
    result = fit_quietly(UnityDust(), table, columns={"prob": "PROB_SNNV19"})
    assert result.converged
    assert any("deep ones (C3, X3)" in warning for warning in result.warnings)
    assert result.summary().loc["omega_m", "mean"] == pytest.approx(0.330, abs=0.04)
    # Without its second bump near 2.7, the width would be under 0.2.
    assert_moments(result.summary().loc["beta_blue"], 1.92, 0.36, kurtosis=5)
    assert np.corrcoef(result.membership["p_non_ia"], table["PROBCC_BEAMS"])[0, 1] > 0.9


def test_union3_by_way_of_binned_distances(public_data):
    table, shifts = (
        jbeams.read(public_data / f"union3/union3{ending}")
        for ending in (".csv", "_systematics.csv.gz")
    )
    nodes, cov = fit_quietly(UnityDust(cosmology="binned"), table, systematics=shifts).distances()
    found = jbeams.fit(Hubble(), nodes, cov=cov).summary().loc["omega_m"]
    assert found["mean"] == pytest.approx(0.334, abs=0.3 * 0.025)
