"""The pivot redshift and the figure of merit, of a fit and of a study."""

import numpy as np
import pytest

import jbeams
from jbeams.cosmology._pivot import pivot
from jbeams.models import Hubble
from tests.support import fit_quietly

Z = np.geomspace(0.02, 2, 200)
TRUTH = {"omega_m": 0.3, "w0": -1.0, "wa": 0.0}


def moduli(**changes):
    grid = jbeams.cosmology.distance_grid(Z, nodes=64)
    return np.asarray(jbeams.cosmology.distance_modulus(grid, **TRUTH | changes))


@pytest.fixture(scope="module")
def result():
    table = {
        "z": Z,
        "mu": np.random.default_rng(0).normal(moduli(), 0.01),
        "mu_err": np.full(Z.size, 0.01),
    }
    model = Hubble(cosmology="flat-w0wa")
    return fit_quietly(model, table, method="map", starts=1, fix={"omega_m": 0.3})


def test_w_is_best_measured_at_the_pivot(result):
    draws, found = result.draws(), result._record["dark_energy"]
    z = np.linspace(0, 1, 10_001)
    w = draws["w0"].to_numpy() + np.outer(z / (1 + z), draws["wa"])
    best = w.std(axis=1).argmin()
    area = np.sqrt(np.linalg.det(draws[["w0", "wa"]].cov()))
    expected = [z[best], w[best].mean(), w[best].std(ddof=1), 1 / area]
    assert list(found.values()) == pytest.approx(expected, rel=1e-3)
    assert f"w is best measured at z = {z[best]:.2f}" in str(result)


def test_a_pivot_beyond_the_beginning_has_no_redshift():
    assert np.isnan(pivot([0, 0], np.array([[9.0, -2], [-2, 1]]))["z_pivot"])


@pytest.mark.integration
@pytest.mark.parametrize("method", ["map", "importance"])
def test_a_study_forecasts_what_the_fisher_matrix_does(result, method, float64):
    slopes = [(moduli(**{n: TRUTH[n] + 1e-5}) - moduli()) / 1e-5 for n in ("w0", "wa")]
    design = np.column_stack([*slopes, np.ones(Z.size)]) / 0.01
    merit = np.linalg.det(np.linalg.inv(design.T @ design)[:2, :2]) ** -0.5
    study = jbeams.study.run(result, runs=20, method=method, truth={"w0": -1, "wa": 0})
    each = study.runs["dark_energy.figure_of_merit"]
    assert study._record["dark_energy"]["figure_of_merit"] == each.median()
    assert each.mean() == pytest.approx(merit, abs=4 * each.sem() + 0.005 * merit)
