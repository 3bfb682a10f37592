"""A total, a systematic part and an inverse are told apart, in every format."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import jbeams
from jbeams.fitting._arguments import opened
from jbeams.models import Hubble
from tests.support import analysed

RNG = np.random.default_rng(1)
Z = np.geomspace(0.02, 1, 30)
TABLE = pd.DataFrame({"z": Z, "mu": 43 + 5 * np.log10(Z), "mu_err": RNG.uniform(0.08, 0.25, 30)})
SHIFTS = RNG.normal(0, 0.015, (30, 3))
PART = SHIFTS @ SHIFTS.T + 1e-6 * np.eye(30)
TOTAL = PART + np.diag(TABLE.mu_err**2)
INVERSE = np.linalg.inv(TOTAL)

WRITERS = {
    "txt": np.savetxt,
    "npy": np.save,
    "npz": lambda path, m: np.savez(path, nsn=[30], cov=m[np.triu_indices(30)].astype("f4")),
    "fits": fits.writeto,
}


@pytest.fixture(params=[*WRITERS, "array"])
def fitted(request, tmp_path):
    """The covariance that a fit would use, and its warnings."""

    def fitted(key, matrix, name="matrix", table=TABLE, **settings):
        if request.param != "array":
            WRITERS[request.param](path := tmp_path / f"{name}.{request.param}", matrix)
            matrix = path
        return used(analysed(Hubble(), table, **opened({key: matrix}), **settings))

    fitted.form = request.param
    return fitted


def used(analysis):
    root = np.asarray(analysis.prepared.dense.root)
    return root @ root.T, " ".join(analysis.catalogue.warnings)


@pytest.mark.parametrize(
    ("key", "matrix", "name"),
    [
        ("cov", TOTAL, "covtot_000"),
        ("cov", TOTAL, "matrix"),
        ("cov", INVERSE, "covtot_inv_000"),
        ("cov", INVERSE, "matrix"),
        ("cov", INVERSE, "covtot_000"),
        ("sys_cov", PART, "covsys_000"),
        ("sys_cov", PART, "matrix"),
    ],
    ids=range(7),
)
def test_each_gives_the_total(fitted, key, matrix, name):
    total, warnings = fitted(key, matrix, name)
    np.testing.assert_allclose(total, TOTAL, atol=1e-7)
    usual = fitted.form == "npz" and name in {"matrix", "covtot_inv_000"}
    assert ("is taken for" in warnings) == ((matrix is INVERSE) != usual)


def test_an_inverse_is_inverted_before_cuts(fitted):
    total, _ = fitted("cov", INVERSE, cuts={"z": (0, Z[9])})
    np.testing.assert_allclose(total, TOTAL[:10, :10], atol=1e-7)


@pytest.mark.parametrize(
    ("key", "matrix", "message"),
    [
        ("cov", PART, "systematics only, give it as sys_cov"),
        ("cov", SHIFTS @ SHIFTS.T, "systematics only, give it as sys_cov"),
        ("cov", TOTAL[::-1, ::-1], "does not follow those errors"),
        ("cov", INVERSE[::-1, ::-1], "does not follow those errors|whether it is an inverse"),
        ("sys_cov", TOTAL, "holds those errors already"),
        ("sys_cov", INVERSE, "--cov"),
    ],
    ids=range(6),
)
def test_one_in_the_wrong_place_is_refused(fitted, key, matrix, message):
    with pytest.raises(jbeams.InputError, match=f"({message}).*cov_form"):
        fitted(key, matrix)


def test_the_setting_overrules_and_the_doubt_remains(fitted):
    total, warnings = fitted("cov", TOTAL[::-1, ::-1], cov_form="covariance")
    np.testing.assert_allclose(total, TOTAL[::-1, ::-1], atol=1e-7)
    assert "does not follow" in warnings


def test_without_errors_an_npz_needs_its_name_or_the_setting(fitted):
    bare = TABLE.drop(columns="mu_err")
    if fitted.form == "npz":
        with pytest.raises(jbeams.InputError, match="may hold a covariance or its inverse"):
            fitted("cov", INVERSE, "unknown", bare)
        np.testing.assert_allclose(fitted("cov", INVERSE, "STAT+SYS", bare)[0], TOTAL, atol=1e-7)
    total, warnings = fitted("cov", INVERSE, table=bare, cov_form="inverse")
    np.testing.assert_allclose(total, TOTAL, atol=1e-7)
    assert not warnings


@pytest.mark.parametrize("scale", [1.0, 6.0, 1000.0])
def test_right_matrices_pass_in_any_units_and_with_large_shared_errors(scale):
    """At 6, the errors are near 1, where a covariance and its inverse are of one size."""
    table = TABLE.assign(mu_err=scale * TABLE.mu_err)
    for matrix in (scale**2 * TOTAL, scale**2 * (TOTAL + 4)):
        total, warnings = used(analysed(Hubble(), table, cov=matrix))
        np.testing.assert_allclose(total, matrix, rtol=1e-6, atol=1e-12 * scale**2)
        assert not warnings
    total, _ = used(analysed(Hubble(), table, cov=INVERSE / scale**2))
    np.testing.assert_allclose(total / scale**2, TOTAL, atol=1e-9)


def test_union3s_image_holds_the_table_and_its_covariance(tmp_path):
    image = np.block([[np.zeros((1, 1)), Z[None]], [TABLE.mu.to_numpy()[:, None], INVERSE]])
    fits.writeto(path := tmp_path / "mu_mat.fits", image)
    analysis = analysed(Hubble(), jbeams.read(path))
    np.testing.assert_allclose(used(analysis)[0], TOTAL, atol=1e-12)
    np.testing.assert_array_equal([analysis.catalogue[role] for role in ("z", "mu")], [Z, TABLE.mu])
    for inverse in (None, True):
        np.testing.assert_allclose(jbeams.read_covariance(path, inverse=inverse), TOTAL, atol=1e-12)
    told = analysed(Hubble(), jbeams.read(path), cov_form="inverse")
    np.testing.assert_allclose(used(told)[0], TOTAL, atol=1e-12)


def test_read_covariance_goes_by_the_name_of_an_npz(tmp_path):
    for name, matrix in {"covsys_0": PART, "covtot_inv_0": INVERSE, "other": TOTAL}.items():
        WRITERS["npz"](tmp_path / f"{name}.npz", matrix)
    np.testing.assert_allclose(jbeams.read_covariance(tmp_path / "covsys_0.npz"), PART, atol=1e-8)
    for total in (
        jbeams.read_covariance(tmp_path / "covtot_inv_0.npz"),
        jbeams.read_covariance(tmp_path / "other.npz", inverse=False),
    ):
        np.testing.assert_allclose(total, TOTAL, atol=1e-7)


def test_an_image_with_its_own_inverse_is_inverted_once(tmp_path):
    image = np.array([[0, 0.1, 0.2, 0.4], [38, 200, 50, 0], [40, 50, 100, 0], [42, 0, 0, 25]])
    fits.PrimaryHDU(image).writeto(path := tmp_path / "mu_mat.fits")
    for given in ({}, {"cov": path}):
        root = analysed(Hubble(), path, cov_form="inverse", **given).prepared.dense.root
        np.testing.assert_allclose(root @ root.T, np.linalg.inv(image[1:, 1:]), atol=1e-12)


def test_a_matrix_of_correlations_is_no_covariance(tmp_path):
    table = {"z": [0.1, 0.2, 0.4], "mu": [38.0, 40, 42], "mu_err": [0.3] * 3}
    np.savetxt(path := tmp_path / "matrix.txt", matrix := 0.3 + 0.7 * np.eye(3))
    with pytest.raises(jbeams.InputError, match="matrix of correlations"):
        analysed(Hubble(), table, cov=path)
    assert "matrix of correlations" in analysed(Hubble(), table, cov=matrix).catalogue.warnings[0]
