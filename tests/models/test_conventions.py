"""Tables as other supernova programs write them give what the same numbers do under our names."""

import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams.models import Beams, Hubble, Line, Tripp, UnityDust
from tests.support import analysed

RNG = np.random.default_rng(0)
Z = np.geomspace(0.02, 1, 12)
DISTANCES = pd.DataFrame({"z": Z, "mu": 43 + 5 * np.log10(Z), "mu_err": RNG.uniform(0.1, 0.2, 12)})
FITS = pd.DataFrame(
    {"z": Z, "mB": 24 + 5 * np.log10(Z), "x1": RNG.normal(size=12), "c": RNG.normal(0, 0.02, 12)}
    | {"mB_err": 0.05, "x1_err": 0.2, "c_err": 0.04}
    | {"cov_mB_x1": 2e-3, "cov_mB_c": 1e-3, "cov_x1_c": -1e-3}
)
X0 = 10 ** (-0.4 * (FITS.mB - 10.635))
PER_MAGNITUDE = -0.4 * np.log(10) * X0
BBC = DISTANCES.rename(columns={"z": "zHD", "mu": "MU", "mu_err": "MUERR"}).assign(CID=range(12))
SNANA = FITS.rename(columns={"z": "zHD", "mB_err": "mBERR"}).assign(CID=range(12), IDSURVEY=5)


def warnings_of(model, table, **settings):
    return " ".join(analysed(model, table, **settings).catalogue.warnings)


def in_amplitudes(x1_name, c_name, x1_c_name):
    return FITS.drop(columns=["cov_mB_x1", "cov_mB_c", "cov_x1_c"]).assign(
        x0=X0,
        x0_err=-PER_MAGNITUDE * FITS.mB_err,
        **{x1_name: PER_MAGNITUDE * FITS.cov_mB_x1, c_name: PER_MAGNITUDE * FITS.cov_mB_c},
        **{x1_c_name: FITS.cov_x1_c},
    )


@pytest.mark.parametrize("without", [[], ["mB", "mB_err"]], ids=["with mB", "without"])
@pytest.mark.parametrize(
    "names",
    [("cov_x0_x1", "cov_x0_c", "cov_x1_c"), ("x0_x1_cov", "x0_c_cov", "x1_c_cov")],
    ids=["ztf", "sncosmo"],
)
def test_fits_in_amplitudes(names, without):
    analysis = analysed(Tripp(sigma_int=0.1), in_amplitudes(*names).drop(columns=without))
    for role in FITS:
        np.testing.assert_allclose(analysis.data[role], FITS[role], rtol=1e-12)
    warnings = analysis.catalogue.warnings
    assert ["no peculiar velocities" in each for each in warnings] == [True] * bool(without)


def test_a_computed_column_can_be_cut_and_repeated_and_its_source_is_checked():
    table = in_amplitudes("cov_x0_x1", "cov_x0_c", "cov_x1_c").drop(columns=["mB", "mB_err"])
    table, model = table.rename(columns={"z": "redshift"}), Tripp(sigma_int=0.1)
    first = analysed(model, table, cuts={"z": (0.05, 2)}).catalogue
    assert "frame of the CMB" in " ".join(first.warnings)
    assert analysed(model, table, columns=first.headers).catalogue.headers == first.headers
    assert len(jbeams.Catalogue(first.table, model.columns(), cuts={"mB": (0, 20)})["z"]) == 6
    with pytest.raises(jbeams.InputError, match=r"row 1, column x0: .* must be above 0"):
        analysed(model, table.assign(x0=-X0))


@pytest.mark.parametrize(
    ("more", "model", "columns", "taken", "warning"),
    [
        ({"MUERR_RENORM": 2.0, "PROB_A": 0.5}, Hubble(), {}, "MUERR_RENORM", ""),
        ({"MUERR_FINAL": 2.0}, Hubble(), {}, "MUERR_FINAL", ""),
        ({"MUERR_RENORM": 2.0, "P": 0.5}, Hubble(), {"prob": "P"}, "MUERR", ""),
        ({"MUERR_RENORM": 2.0}, Hubble(weights="global"), {}, "MUERR", ""),
        ({"MUERR_RENORM": 2.0}, Hubble(), {"mu_err": "MUERR"}, "MUERR", "count in full"),
        ({"PROBIA_BEAMS": 0.5}, Hubble(), {}, "MUERR", ""),
        ({"PROBIA_BEAMS": 0.5}, Hubble(), {"prob": "PROBIA_BEAMS"}, "MUERR", "count it twice"),
    ],
)
def test_contamination_counts_once(more, model, columns, taken, warning):
    catalogue = analysed(model, BBC.assign(**more), columns=columns).catalogue
    assert catalogue.headers["mu_err"] == taken
    assert [warning in each for each in catalogue.warnings] == [True] * bool(warning)


def test_the_bins_of_bbc():
    errors = np.r_[DISTANCES.mu_err[:-1], 999]
    bins = {"zHD": Z, "MUDIF": np.full(12, 0.25), "MUDIFERR": errors, "MUREF": DISTANCES.mu - 0.25}
    catalogue = analysed(Hubble(), bins).catalogue
    np.testing.assert_allclose(catalogue["mu"], DISTANCES.mu[:-1])
    assert catalogue.warnings == ["BBC's mark for an empty bin removed 1 of 12 rows: 12."]


@pytest.mark.parametrize("mark", [-9, -888, -9999])
def test_snanas_marks(mark):
    first = np.arange(12) == 0
    masses = np.where(first, mark, np.linspace(9, 11, 12))
    table = SNANA.assign(HOST_LOGMASS=masses, cov_x1_c=np.where(first, mark, 0))
    analysis = analysed(Tripp(), table)
    assert (analysis.data["p_high_mass"][0], analysis.data["cov_x1_c"][0]) == (0.5, 0)
    assert "mark cov_x1_c as missing, which is taken as 0: 1 (0)" in str(
        analysis.catalogue.warnings
    )


@pytest.mark.parametrize("classified", [0, 6])
def test_supernovae_without_a_probability_are_named_by_sample(classified):
    some = np.arange(12) < classified
    table = SNANA.assign(PROB_A=np.where(some, 0.5, -9), IDSURVEY=np.where(some, 10, 150))
    assert "count as confirmed. They are in the samples 150." in warnings_of(UnityDust(), table)


def test_errors_of_redshifts_are_added_as_bbc_adds_them():
    def added(table, **settings):
        return (
            analysed(Tripp(lensing=0, sigma_int=0, **settings), table).data["mB_err"] ** 2 - 0.05**2
        )

    slope, moving = 5 / np.log(10) / Z * (1 + Z) / (1 + Z / 2), (1 + Z) * 250 / 299_792.458
    table = SNANA.assign(zHDERR=np.hypot(0.005, moving), VPECERR=250.0)
    np.testing.assert_allclose(added(table), (slope * table.zHDERR) ** 2)
    np.testing.assert_allclose(added(table, peculiar_velocity=0), (slope * 0.005) ** 2)
    np.testing.assert_allclose(
        added(SNANA.assign(zHDERR=0.005, VPECERR=0.0)), (slope * 0.005) ** 2 + added(SNANA)
    )
    whole = table.rename(columns={"mBERR": "mB_err"})
    np.testing.assert_allclose(added(whole), 0, atol=1e-12)
    assert "theirs are not added" in warnings_of(Tripp(), whole)


POINTS = pd.DataFrame({"x": Z, "y": DISTANCES.mu, "y_err": 0.1})


@pytest.mark.parametrize(
    ("model", "table", "name", "kind"),
    [
        (Line(), POINTS, "x_err", "errors"),
        (Line(), POINTS, "y_err_sys", "errors"),
        (Line(), POINTS, "xy_corr", "covariances"),
        (Line(), POINTS, "p_member", "probabilities"),
        (Beams(), POINTS[["y"]], "sd_y", "errors"),
        (Beams(), POINTS[["y"]], "Sigma", "errors"),
        (Hubble(), DISTANCES, "z_err", "errors"),
        (Hubble(), BBC, "PNN_Ia", "probabilities"),
        (Tripp(), SNANA, "PROB_SNN", "probabilities"),
        (Tripp(), FITS.drop(columns="cov_mB_c"), "covariance_b_color", "covariances"),
    ],
)
def test_an_unused_column_that_may_matter_is_warned_of(model, table, name, kind):
    assert f"Column {name} may hold {kind}" in warnings_of(model, table.assign(**{name: 0.01}))
    assert name not in warnings_of(model, table.assign(**{name: 0.0}))


@pytest.mark.parametrize(
    ("model", "table", "name"),
    [
        (Line(weights="global"), POINTS, "prob"),
        (Line(), POINTS, "ra_err"),
        (Line(), POINTS, "coverage"),
        (Hubble(), BBC, "COV_x1_c"),
        (Tripp(), SNANA, "FITPROB"),
        (Tripp(), FITS, "cov_t0_x1"),
        (UnityDust(contamination=False), SNANA, "PROB_SNN"),
    ],
)
def test_other_unused_columns_are_not(model, table, name):
    assert name not in warnings_of(model, table.assign(**{name: 0.01}))


def test_rows_without_a_value_leave_only_by_a_setting():
    table = POINTS.astype(object)
    table.loc[2, ["y", "y_err"]], table.loc[5, "y"] = "-", -999
    with pytest.raises(jbeams.InputError, match=r"row 3, column y: '-' .* drop_incomplete=true"):
        analysed(Line(), table)
    catalogue = analysed(Line(), table, drop_incomplete=True).catalogue
    assert catalogue.warnings == ["drop_incomplete removed 2 of 12 rows: 3, 6."]
    table.loc[7, "x"] = "0.l"
    with pytest.raises(jbeams.InputError, match=r"row 8, column x: '0\.l'"):
        analysed(Line(), table, drop_incomplete=True)


def test_errors_of_zero_point_to_a_covariance():
    with pytest.raises(jbeams.InputError, match="give that with --cov"):
        analysed(Hubble(), DISTANCES.assign(mu_err=0.0))
