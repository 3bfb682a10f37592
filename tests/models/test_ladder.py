"""Calibrators: their distances, their cuts, and the errors that they share."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM

import jbeams
from jbeams.models import Hubble, Tripp
from tests.support import SIGMAS, analysed, fit_quietly

CALIBRATES = np.arange(30) < 6
Z = np.where(CALIBRATES, [-0.001, np.nan, 0.004] * 10, np.linspace(0.001, 0.2, 30))
MODULI = np.r_[np.linspace(30, 33, 6), FlatLambdaCDM(73, 0.3).distmod(Z[6:]).value]
TABLE = pd.DataFrame({"name": list(map(str, range(30))), "z": Z, "mu_err": 0.1})
TABLE["mu"] = MODULI - 19.25 + np.random.default_rng(0).normal(0, 0.1, 30)
TABLE["mu_calibrator"] = np.where(CALIBRATES, MODULI, np.nan)
SHARED = 0.08 * CALIBRATES
ZERO_POINT = pd.DataFrame({"name": TABLE.name, "systematic": "zero point", "d_mu": SHARED})
LADDER = Hubble(calibrators=True)


@pytest.mark.parametrize(
    "settings", [{"sys_cov": np.outer(SHARED, SHARED)}, {"systematics": ZERO_POINT}], ids=list
)
def test_h0_is_that_of_least_squares(settings):
    result = fit_quietly(LADDER, TABLE, fix={"omega_m": 0.3}, method="map", starts=1, **settings)
    misses = TABLE.mu - MODULI
    gap, error = misses[:6].mean() - misses[6:].mean(), np.sqrt(0.01 / 6 + 0.01 / 24 + 0.08**2)
    h0, found = 73 * 10 ** (gap / 5), result.summary().loc["h0"]
    assert found["mean"] == pytest.approx(h0, abs=0.1 * found["sd"])
    assert found["sd"] == pytest.approx(h0 * error * np.log(10) / 5, rel=0.03)
    assert "independent" not in str(result.warnings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"cov": np.diag(TABLE.mu_err**2)},
        {"systematics": ZERO_POINT.assign(d_mu=0.08 - SHARED)},
        {"systematics": ZERO_POINT.assign(d_mu=0.08)},
    ],
    ids=["errors", "diagonal", "of the others", "of all alike"],
)
def test_independent_calibrators_are_warned_of(settings):
    warnings = analysed(LADDER, TABLE, **settings).catalogue.warnings
    assert "The 6 calibrators count as independent" in str(warnings)


def test_pantheons_columns_and_cuts():
    table = TABLE.rename(columns={"name": "CID", "mu": "m_b_corr", "mu_calibrator": "CEPH_DIST"})
    table = table.assign(MU_SH0ES=table.m_b_corr + 19.25, CEPH_DIST=table.CEPH_DIST.fillna(-9))
    table["IS_CALIBRATOR"] = 1 * (CALIBRATES & (np.arange(30) != 2))
    catalogue = analysed(LADDER, table, cuts={"z": (0.05, 1)}).catalogue
    assert catalogue.headers["mu"] == "m_b_corr"
    assert catalogue.rows.tolist() == [0, 1, 3, 4, 5, *range(8, 30)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu_calibrator": -9, "z": 0.1}, "no row has a distance"),
        ({"mu_calibrator": 32}, "every row has a distance"),
        ({"mu_calibrator": TABLE.mu_calibrator - 19}, "is no distance modulus"),
        ({"is_calibrator": 1}, "is missing for a calibrator"),
        ({"z": -TABLE.z}, "row 7.*must be above 0"),
    ],
)
def test_bad_calibrators(changes, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(LADDER, TABLE.assign(**changes))


def test_a_calibrators_light_curve_gets_no_error_from_its_motion():
    table = TABLE.rename(columns={"mu": "mB", "mu_err": "mB_err"})
    table = table.assign(x1=np.sin(Z > 0), c=0.0, x1_err=0.1, c_err=0.02)
    data = analysed(Tripp(calibrators=True, peculiar_velocity=300, sigma_int=0), table).data
    np.testing.assert_array_equal(data["mB_err"] == 0.1, CALIBRATES)


@pytest.mark.slow
def test_a_ladder_of_light_curves_covers_its_h0():
    runs = 200
    with pytest.warns(jbeams.FitWarning, match="count as independent"):
        careless = jbeams.study.run("ladder", 60, method="map", systematics=False).summary()
    found = jbeams.study.run("ladder", runs).summary().loc["h0"]
    print(found, careless.loc["h0"])
    assert abs(found["bias"]) < SIGMAS * found["bias_err"]
    assert abs(found["coverage68"] - 0.683) < SIGMAS * np.sqrt(0.683 * 0.317 / runs)
    assert abs(found["pull_sd"] - 1) < SIGMAS / np.sqrt(2 * runs)
    assert careless.loc["h0", "mean_sd"] < 0.8 * found["mean_sd"]
