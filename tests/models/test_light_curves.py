"""What `tripp`, `unity` and `unity-dust` share: their tables, and photometric samples."""

import jax
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import special, stats

import jbeams
from jbeams.analysis._posterior import quantities
from jbeams.likelihood._likelihood import Likelihood
from jbeams.models import Tripp, Unity, UnityDust
from jbeams.study._scenarios import PhotometricScenario
from jbeams.tables._table import as_table
from tests.support import analysed

SNANA = """\
VARNAMES: CID IDSURVEY zCMB zHD x0 mB mBERR x1 x1ERR c cERR COV_x1_c COV_x1_x0 COV_c_x0 \
HOST_LOGMASS HOST_LOGMASS_ERR PROB_A PROB_B
SN: 007 5 0.5 0.02 1e-2 15.6 0.03 0.1 0.2 0.01 0.03 1e-4 -2e-5 -3e-6 10.5 0.01 -9 -9
SN: 1e5 10 0.5 0.30 2e-5 22.0 0.04 -0.5 0.4 0.1 0.04 0 1e-7 1e-8 -9 -9 0.25 0.5
SN: c 10 0.5 0.40 1e-5 22.5 0.05 1.0 0.5 0.0 0.05 0.1 0 0 9.0 0.2 1 0.5
"""


@pytest.fixture
def snana(tmp_path):
    (tmp_path / "fits.csv").write_text(SNANA)
    return jbeams.read(tmp_path / "fits.csv")


def test_an_snana_table(snana):
    analysis = analysed(UnityDust(), snana, columns={"prob": "PROB_A"})
    data, z = analysis.data, np.array([0.02, 0.3, 0.4])
    assert list(analysis.catalogue["name"]) == ["007", "1e5", "c"]
    np.testing.assert_array_equal(data["z"], z)
    np.testing.assert_allclose(data["cov_mB_x1"][0], 2.5 / np.log(10) * 2e-5 / 1e-2)
    external = (0.055 * z) ** 2 + (5 / np.log(10) * 300 / 299_792.458 / z) ** 2
    np.testing.assert_allclose(data["mB_err"] ** 2, np.square([0.03, 0.04, 0.05]) + external)
    np.testing.assert_allclose(np.exp(data["log_weights"]["ia"]), [1, 0.25, 1])
    np.testing.assert_allclose(data["p_high_mass"], [1, 0.5, 0], atol=1e-6)
    assert analysis.species == ["ia", "ia", "outlier", "non_ia"]


def test_several_classifiers_ask_for_a_choice(snana):
    with pytest.raises(jbeams.InputError, match=r"PROB_A and PROB_B both match.*columns\.prob"):
        analysed(UnityDust(), snana)


def test_a_covariance_is_repaired_and_its_row_named(snana):
    analysis = analysed(Tripp(), snana)
    assert any(
        "1 of 3 rows have a covariance" in w and "3 (c)" in w for w in analysis.catalogue.warnings
    )
    assert analysis.data["cov_x1_c"][2] == pytest.approx(0.99 * 0.5 * 0.05)
    assert analysis.data["cov_x1_c"][0] == 1e-4


@pytest.mark.parametrize(
    ("path", "count"),
    [("pantheon_plus/Pantheon+SH0ES.dat", 15), ("des_dovekie/DES-Dovekie_Metadata.csv", 11)],
)
def test_the_releases_need_their_known_repairs(public_data, path, count):
    analysis = analysed(Unity(contamination=False), jbeams.read(public_data / path))
    (repair,) = (w for w in analysis.catalogue.warnings if "positive definite" in w)
    assert repair.startswith(f"{count} of ")


@pytest.fixture(scope="module")
def photometric():
    return PhotometricScenario(n=40).catalogue(seed=0)


@pytest.mark.parametrize("model", [Tripp(sigma_int=0.1), Unity(), UnityDust()])
@pytest.mark.parametrize("masses", [[10.0], [10.0, np.nan], [np.nan]])
def test_hosts_that_are_all_alike_get_no_step(photometric, model, masses):
    table = photometric.assign(mass=np.resize(masses, len(photometric)))
    catalogue = jbeams.Catalogue(as_table(table, "the table"), model.columns())
    assert model.priors(model.prepare(catalogue))["mass_step"] == 0
    assert any("does not tell any hosts apart" in w for w in catalogue.warnings)


def terms_at(values, model, table):
    with jax.enable_x64():
        posterior = analysed(model, table).posterior
        middle = posterior.transform.quantile(np.full(posterior.transform.size, 0.5))
        p = jax.jit(quantities)(middle, posterior) | values
        return jax.device_get((p, jax.jit(Likelihood.log_terms)(posterior.likelihood, p)))


@pytest.mark.parametrize("kind", [UnityDust, Unity])
@pytest.mark.integration
def test_the_terms_of_a_photometric_sample(photometric, kind):
    values = {"omega_m": 0.3, "non_ia_trend": -0.4, "non_ia_mean_c": 0.1}
    quick = {"breaks": False} if kind is Unity else {}
    p, found = terms_at(values, kind(**quick), photometric)
    _, as_ia = terms_at(values, kind(contamination=False, **quick), photometric)
    prob = photometric["prob"].to_numpy()
    np.testing.assert_allclose(found[:, :-1], as_ia + np.log(prob)[:, None])

    sample = pd.factorize(photometric["sample"], sort=True)[0]
    for row in photometric[prob < 1].itertuples():
        modulus = FlatLambdaCDM(70, 0.3).distmod(row.z).value
        mean = p["abs_mag"] + modulus + p["non_ia_shift"] - 0.4 * row.z
        widths = [p[f"non_ia_sd_{role}"] for role in ("mB", "x1", "c")]
        cov = np.diag(np.hypot([row.mB_err, row.x1_err, row.c_err], widths) ** 2)
        cov[0, 2] = cov[2, 0] = row.cov_mB_c
        cloud = stats.multivariate_normal([mean, p["non_ia_mean_x1"], 0.1], cov)
        edge, softness = (p[name][sample[row.Index]] for name in ("m_cut", "sigma_cut"))
        exact = (
            np.log1p(-row.prob)
            + cloud.logpdf([row.mB, row.x1, row.c])
            + stats.norm.logcdf(edge, row.mB, softness)
            - stats.norm.logcdf(edge, mean, np.sqrt(softness**2 + cov[0, 0]))
        )
        assert found[row.Index, -1] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("rule", "values", "weight"),
    [
        ("shift", {"shift": 0.2}, lambda prob: (prob - 0.2).clip(0)),
        ("global", {"fraction": 0.8}, lambda prob: 0.8),
        ("catch-all", {"fraction_catch_all": 0.1}, lambda prob: 0.9 * prob),
    ],
)
@pytest.mark.integration
def test_weighting_rules_scale_the_supernovae(photometric, rule, values, weight):
    _, found = terms_at(values, UnityDust(weights=rule), photometric)
    _, as_ia = terms_at({}, UnityDust(contamination=False), photometric)
    ratio = np.exp(special.logsumexp(found[:, :3], axis=1) - special.logsumexp(as_ia, axis=1))
    expected = np.where(photometric["confirmed"], 1, weight(photometric["prob"]))
    np.testing.assert_allclose(ratio, expected, atol=1e-12)


def test_fields_of_unequal_depth_in_one_sample_get_a_warning():
    table = PhotometricScenario(n=600).catalogue(0).drop(columns=["m_cut", "sigma_cut"])
    fields = table["sample"] + np.resize(["-east", "-west"], 600)
    table["FIELD"] = fields.mask(table.index % 50 == 0)

    def warned(table, model=UnityDust()):  # noqa: B008
        catalogue = analysed(model, table, drop_incomplete=True).catalogue
        assert catalogue.rows.size == 600
        return [warning for warning in catalogue.warnings if "differ in depth" in warning]

    joined = table.replace({"sample": {"deep": "wide"}})
    (warning,) = warned(joined)
    assert "Sample wide" in warning
    assert "(deep-east, deep-west)" in warning
    assert not warned(table)
    assert not warned(joined, UnityDust(magnitude_limits=False))
