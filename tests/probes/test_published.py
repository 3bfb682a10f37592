"""Real BAO, supernovae and Cepheids, by NUTS with default settings, against independent fits."""

import numpy as np
import pytest

import jbeams
from jbeams.models import Bao, Hubble
from tests.support import fit_quietly

pytestmark = pytest.mark.slow

DESI = "probes/bao/desi_bao_dr2/desi_gaussian_bao_ALL_GCcomb_mean.txt"
SDSS = ["DR12_LRG_BAO_DMDH.dat", "DR16_LRG_BAO_DMDH.dat", "DR16_QSO_BAO_DMDH.txt"]
SUPERNOVAE = {
    "union3": ("union3/lcparam_full.txt", "union3/mag_covmat.txt"),
    "dovekie": ("des_dovekie/DES-Dovekie_HD.csv", "des_dovekie/STATONLY.npz"),
}

# The least χ², and means with their standard deviations.
EXPECTED = {
    ("desi", "flat-lcdm"): (10.282, {"omega_m": (0.2976, 0.0087), "h_rd": (101.53, 0.74)}),
    ("desi bbn", "flat-lcdm"): (10.282, {"omega_m": (0.2977, 0.0087), "h0": (68.55, 0.60)}),
    ("desi cmb", "flat-lcdm"): (15.151, {"omega_m": (0.3006, 0.0038), "h0": (68.35, 0.30)}),
    ("desi cmb union3", "flat-lcdm"): (43.587, {"omega_m": (0.3018, 0.0038), "h0": (68.26, 0.30)}),
    ("desi cmb dovekie", "flat-lcdm"): (
        1721.999,
        {"omega_m": (0.3063, 0.0037), "h0": (67.92, 0.28)},
    ),
    ("sdss", "flat-lcdm"): (5.623, {"omega_m": (0.324, 0.036), "h_rd": (99.5, 1.9)}),
    ("desi", "flat-w0wa"): (5.618, {}),
    ("desi union3", "flat-w0wa"): (
        28.781,
        {"omega_m": (0.328, 0.020), "w0": (-0.697, 0.112), "wa": (-0.99, 0.57)},
    ),
    ("desi cmb", "flat-w0wa"): (
        7.136,
        {"omega_m": (0.352, 0.022), "h0": (63.7, 1.9), "w0": (-0.43, 0.22), "wa": (-1.71, 0.63)},
    ),
    ("desi cmb union3", "flat-w0wa"): (
        29.797,
        {
            "omega_m": (0.3271, 0.0088),
            "h0": (65.93, 0.84),
            "w0": (-0.677, 0.090),
            "wa": (-1.04, 0.31),
        },
    ),
    ("desi dovekie", "flat-w0wa"): (
        1691.304,
        {"omega_m": (0.321, 0.013), "w0": (-0.774, 0.060), "wa": (-0.84, 0.43)},
    ),
    ("desi cmb dovekie", "flat-w0wa"): (
        1692.453,
        {
            "omega_m": (0.3174, 0.0044),
            "h0": (66.90, 0.42),
            "w0": (-0.766, 0.047),
            "wa": (-0.82, 0.22),
        },
    ),
    ("desi", "lcdm"): (9.959, {"omega_k": (0.025, 0.041), "omega_m": (0.293, 0.012)}),
    ("desi cmb", "lcdm"): (10.741, {"omega_k": (0.0025, 0.0012), "h0": (68.63, 0.33)}),
    ("desi cmb union3", "flat-wcdm"): (42.795, {"w0": (-0.975, 0.029), "h0": (67.71, 0.70)}),
}
SIGNIFICANCE = {
    "desi": (-4.66, 1.7),
    "desi union3": (-10.07, 2.7),
    "desi cmb": (-8.02, 2.4),
    "desi cmb union3": (-13.79, 3.3),
    "desi dovekie": (-21.49, 4.2),
    "desi cmb dovekie": (-29.55, 5.1),
}


def joint_fit(folder, data, cosmology, **settings):
    words = data.split()
    bao = [folder / DESI] if "desi" in words else [folder / f"probes/bao/sdss_{n}" for n in SDSS]
    settings |= {"cmb": "cmb" in words, "bbn": "bbn" in words}
    if words[-1] not in SUPERNOVAE:
        return fit_quietly(Bao(cosmology=cosmology), jbeams.read(bao[0]), bao=bao[1:], **settings)
    table, matrix = (folder / name for name in SUPERNOVAE[words[-1]])
    cov, model = jbeams.read_covariance(matrix), Hubble(cosmology=cosmology)
    return fit_quietly(model, jbeams.read(table), cov=cov, bao=bao, **settings)


@pytest.mark.parametrize(("data", "cosmology"), EXPECTED)
def test_posteriors(public_data, data, cosmology):
    result, (chi2, moments) = joint_fit(public_data, data, cosmology), EXPECTED[data, cosmology]
    summary, diagnostics = result.summary(), result._record["diagnostics"]
    print(data, cosmology, diagnostics, result.warnings, summary.loc[list(moments)], sep="\n")
    assert result.converged
    assert diagnostics["goodness_of_fit"]["chi2"] == pytest.approx(chi2, abs=0.1)
    for name, expected in moments.items():
        found = summary.loc[name, ["mean", "sd"]]
        np.testing.assert_allclose(found, expected, rtol=0, atol=0.15 * expected[1])


@pytest.mark.filterwarnings("ignore::jbeams.FitWarning")
@pytest.mark.parametrize("data", SIGNIFICANCE)
def test_significance(public_data, data):
    fits = {c: joint_fit(public_data, data, c, method="map") for c in ("flat-lcdm", "flat-w0wa")}
    found = jbeams.compare(fits).loc["flat-w0wa", ["delta_chi2", "sigma"]].astype(float)
    print(data, found.tolist())
    np.testing.assert_allclose(found, SIGNIFICANCE[data], rtol=0, atol=0.06)
