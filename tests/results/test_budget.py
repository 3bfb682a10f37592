"""The error budget, against fits without each group of systematics."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM

import jbeams
from jbeams import report
from jbeams.fitting._budget import groups_of
from jbeams.models import Hubble
from tests.support import fit_quietly

Z = np.linspace(0.02, 1, 300)
TABLE = pd.DataFrame({"name": range(300), "z": Z, "mu_err": 0.05})
TABLE["mu"] = FlatLambdaCDM(70, 0.4).distmod(Z).value + 0.03 * (Z < 0.2)
SHIFTS = {"low_z_step": 0.5 * (Z < 0.2), "dust_a": 0.01 * Z, "dust_b": 0.02 * Z**2}
"""The data constrain the first far better than its prior does, and need it."""


def fitted(names, table=TABLE, shifts=SHIFTS, **settings):
    parts = [
        pd.DataFrame({"name": table["name"], "systematic": n, "d_mu": shifts[n]}) for n in names
    ]
    systematics = pd.concat(parts) if parts else None
    return fit_quietly(Hubble(), table, systematics=systematics, method="map", starts=1, **settings)


def variance(result):
    return result.summary().loc["omega_m", "sd"] ** 2


@pytest.mark.integration
def test_each_share_is_what_a_fit_without_that_group_lacks():
    whole = fitted(SHIFTS)
    kept = {"low_z_step": ["dust_a", "dust_b"], "dust": ["low_z_step"]}
    expected = {
        group: 1 - variance(fitted(names)) / variance(whole) for group, names in kept.items()
    }
    expected["statistical"] = variance(fitted([])) / variance(whole)
    assert whole._record["error_budget"] == {"omega_m": pytest.approx(expected, abs=0.003)}
    labels = [label.get_text() for label in report.error_budget(whole).axes[0].get_yticklabels()]
    assert sorted(labels) == ["all systematics", "dust", "low z step", "statistical"]
    assert whole.systematics().loc["low_z_step", "mean"] == pytest.approx(-0.06, abs=0.01)
    pd.testing.assert_frame_equal(
        pd.DataFrame(whole._record["systematics"]).T, whole.systematics(), check_names=False
    )


def test_a_whole_covariance_is_not_called_statistical():
    budget = fitted(["dust_a"], cov=0.0025 * np.eye(300) + 0.001)._record["error_budget"]
    assert list(budget["omega_m"]) == ["covariance", "dust_a"]


@pytest.mark.integration
def test_an_offset_of_the_nearby_supernovae_is_half_of_des_variance(public_data):
    table = jbeams.read(public_data / "des_dovekie/DES-Dovekie_HD.csv").to_pandas()
    shifts = {"low_z": 0.04 * (table["IDSURVEY"] != 10)}
    budget = fitted(shifts, table.rename(columns={"CID": "name"}), shifts)._record["error_budget"]
    assert budget["omega_m"]["low_z"] == pytest.approx(0.50, abs=0.01)


def test_a_group_is_called_by_all_that_its_names_share():
    groups = {"Zeropoint_SDSS|g": "Zeropoint_SDSS", "Zeropoint_SDSS|r": "Zeropoint_SDSS"}
    groups |= {"zero point g": "zero point", "zero point 12": "zero point", "7": "7"}
    groups |= {"IG_extinction": "IG_extinction", "statistical": "statistical (systematic)"}
    assert groups_of(list(groups)) == list(groups.values())
