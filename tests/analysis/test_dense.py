"""The short quadratic form of a whole covariance, against SciPy's multivariate normal."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jbeams
from jbeams.likelihood import _dense
from jbeams.models import Hubble
from tests.support import SIGMAS, analysed, fit_quietly

pytestmark = pytest.mark.usefixtures("float64")

COUNT = 320
RNG = np.random.default_rng(0)
Z = np.geomspace(0.01, 2, COUNT)
SHIFTS = 0.02 * RNG.normal(size=(COUNT, 30))
COV = SHIFTS @ SHIFTS.T + np.diag(RNG.uniform(0.05, 0.3, COUNT) ** 2)
MODULI = jbeams.cosmology.distance_modulus(jbeams.cosmology.distance_grid(Z), 0.3)
TABLE = {"z": Z, "mu": RNG.multivariate_normal(np.asarray(MODULI, float), COV)}
VALUES = {"omega_m": 0.25, "w0": -0.8, "wa": -0.6, "offset": 0.05}


@pytest.fixture(scope="module")
def analysis():
    return analysed(Hubble(cosmology="flat-w0wa"), TABLE, cov=COV)


def without_matrix(likelihood):
    """Whatever then takes the whole product is NaN."""
    diagonal = np.where(np.eye(COUNT), likelihood.dense.precision, np.nan)
    return replace(likelihood, dense=replace(likelihood.dense, precision=diagonal))


def exact(likelihood, values):
    residual = _dense.residual_of(likelihood.model, values, likelihood.data)
    return stats.multivariate_normal(cov=COV).logpdf(residual)


def test_it_needs_no_matrix_and_misses_less_than_it_says(analysis):
    likelihood = analysis.posterior.likelihood
    assert len(likelihood.dense.span.axes) < 50
    short, whole = without_matrix(likelihood), replace(likelihood, dense=_dense.DenseNormal.of(COV))
    at = jax.jit(jax.value_and_grad(lambda values, own: own.total(values)))
    for shift in np.linspace(-0.2, 0.2, 5):
        values = {name: value + shift for name, value in VALUES.items()}
        total, slopes = at(values, short)
        assert float(total) == pytest.approx(exact(likelihood, values), abs=_dense.MOST_LEFT_OUT)
        np.testing.assert_allclose(*map(jax.tree.leaves, (slopes, at(values, whole)[1])), atol=1e-5)
    held_out = (e.dense.held_out(e.model, VALUES, e.data) for e in (short, whole))
    np.testing.assert_allclose(*held_out, atol=1e-5)


@pytest.mark.parametrize("size", [1e-4, 0.1])
def test_a_move_out_of_the_span_takes_the_matrix(analysis, size):
    usual = analysis.posterior.likelihood
    data = usual.data.with_objects({"mu": TABLE["mu"] + size * np.cos(np.arange(COUNT))})
    moved = replace(usual, data=data)
    expected = pytest.approx(exact(moved, VALUES), abs=_dense.MOST_LEFT_OUT)
    assert float(moved.total(VALUES)) == expected
    assert np.isnan(without_matrix(moved).total(VALUES))
    assert float(without_matrix(usual.of(data)).total(VALUES)) == expected


def test_a_mean_that_moves_in_too_many_ways_gets_no_span(analysis):
    dense, means = _dense.DenseNormal.of(COV), RNG.normal(size=(100, COUNT))
    assert dense.spanning(means, analysis.model, analysis.data).span is None
    assert dense.spanning(np.nan * means, analysis.model, analysis.data).span is None


@pytest.mark.integration
def test_a_study_of_such_a_fit_is_honest():
    result = jbeams.fit(Hubble(), TABLE, cov=COV, method="map")
    study = jbeams.study.run(result, 200)
    assert study.runs["on_host"].sum() == 0
    found = study.summary().loc["omega_m"]
    assert abs(found["bias"]) < SIGMAS * found["bias_err"]
    assert found["pull_sd"] == pytest.approx(1, abs=SIGMAS / np.sqrt(400))


PANTHEON = "pantheon_plus/Pantheon+SH0ES.dat", "pantheon_plus/Pantheon+SH0ES_STAT+SYS.cov"
DES = "des_dovekie/DES-Dovekie_HD.csv", "des_dovekie/STAT+SYS.npz"


@pytest.mark.integration
@pytest.mark.parametrize(
    ("files", "calibrators", "count", "chi2", "expected"),
    [
        (PANTHEON, False, 1590, 1402.9, {"omega_m": (0.3323, 0.0182)}),
        # By SciPy's least squares, with distances by the trapezoid rule.
        (PANTHEON, True, 1657, 1452.0, {"h0": (73.53, 1.02), "abs_mag": (-19.244, 0.0295)}),
        (DES, False, 1820, 1631.4, {"omega_m": (0.3308, 0.0153)}),
    ],
)
def test_published_covariances(public_data, files, calibrators, count, chi2, expected):
    table, matrix = files
    matrix += ".gz" * (public_data.path / f"{matrix}.gz").exists()
    table, cov = jbeams.read(public_data / table), jbeams.read_covariance(public_data / matrix)
    result = fit_quietly(Hubble(calibrators=calibrators), table, cov=cov, cuts={"z": (0.01, 3)})
    record = result._record
    assert (result.converged, result.fits_data, record["n_objects"]) == (True, True, count)
    assert record["diagnostics"]["goodness_of_fit"]["chi2"] == pytest.approx(chi2, abs=0.06)
    for name, (mean, sd) in expected.items():
        found = result.summary().loc[name]
        error = SIGMAS * sd / np.sqrt(found["ess"])
        np.testing.assert_allclose(found[["mean", "sd"]], (mean, sd), rtol=0, atol=error)
