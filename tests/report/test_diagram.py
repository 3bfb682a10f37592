"""What the figures of the objects show: a right model must look right."""

import jax
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from matplotlib.mathtext import MathTextParser
from scipy import stats

from jbeams import report
from jbeams.analysis._analysis import prepared_for
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import inputs_of
from jbeams.models import Bao, Hubble, Regression, Selected, Unity, UnityDust
from jbeams.models._symbols import usual_label
from jbeams.report._diagram import _binned
from jbeams.study._scenarios import PhotometricScenario, RegressionScenario
from tests.support import SIGMAS, fit_quietly

QUICK = {"method": "map", "starts": 1}


def prepared(model, table):
    return prepared_for(model, inputs_of(table), Settings())


def test_supernovae_scatter_about_zero_by_their_bars(float64):
    scenario = PhotometricScenario(n=10_000)
    table = scenario.catalogue(0)
    truth = {name: np.asarray(value, float) for name, value in scenario.truth(None).items()}
    own = prepared(UnityDust(), table)
    found = jax.jit(own.model.residuals)(truth, own.data)
    pulls = np.asarray(found["residual"] / found["error"])[table["true_species"] == "ia"]
    assert abs(pulls.mean()) < SIGMAS / np.sqrt(pulls.size)
    assert abs(pulls.var() - 1) < SIGMAS * np.std(pulls**2) / np.sqrt(pulls.size)


def test_errors_in_x_leave_no_trend_in_the_bins():
    result = fit_quietly(Regression(), RegressionScenario(n=2000).catalogue(0), **QUICK)
    shown = result._figure_data()["objects"]

    def chance(shown):
        _, means, errors = _binned(shown)
        return stats.chi2.sf(np.sum((means / errors) ** 2), means.size)

    assert chance(shown) > stats.norm.sf(SIGMAS) > chance(shown.drop_vars("expected_residual"))
    named = report.labelled(result, {"x": r"\log M"}, {"y": "km"})
    assert [ax.get_xlabel() for ax in report.predictions(named).axes] == [r"$\log M$", "$y$ [km]"]


def test_a_few_correlated_distances_keep_their_bars_and_are_compared_as_pulls():
    z, errors = np.linspace(0.1, 1.5, 20), np.r_[np.full(19, 0.02), 0.5]
    cov = np.diag(errors**2) + 0.1**2
    mu = np.random.default_rng(0).multivariate_normal(FlatLambdaCDM(70, 0.3).distmod(z).value, cov)
    result = fit_quietly(Hubble(), {"z": z, "mu": mu}, cov=cov, **QUICK)
    figure = report.data(result)
    lengths = [np.ptp(bar[:, 1]) for bar in figure.axes[1].collections[0].get_segments()]
    np.testing.assert_allclose(sorted(lengths), 2 * np.sqrt(np.diag(cov)))
    assert "correlated" in figure.get_label()
    assert "Open points" not in figure.get_label()
    # Their common offset would carry whole simulations out of the histogram.
    assert result._figure_data()["predictions"]["simulated"].sum("bin").min() > 10


def test_objects_with_huge_errors_make_no_tail_in_the_histogram():
    """As in DES's distances, where they are contaminants that lie a magnitude off."""
    z, doubtful = np.linspace(0.1, 1.5, 400), np.arange(400) % 10 == 0
    mu = np.random.default_rng(0).normal(FlatLambdaCDM(70, 0.3).distmod(z).value, 0.1) + doubtful
    table = {"z": z, "mu": mu, "mu_err": np.where(doubtful, 100, 0.1)}
    found = fit_quietly(Hubble(), table, **QUICK)._figure_data()["predictions"].squeeze()
    tail = found["edges"].values[1:] > 0.5 * found["edges"].values[-1]
    seen, expected = (found[n][..., tail].sum("bin").mean() for n in ("observed", "simulated"))
    assert abs(seen - expected) < SIGMAS * np.sqrt(expected)


def test_the_kinds_of_bao_are_told_apart():
    table = {
        "z": [0.5, 0.5, 1.0, 1.0],
        "value": [13.3, 22.6, 22.9, 16.9],
        "value_err": [0.3] * 4,
        "quantity": ["DM_over_rs", "DH_over_rs"] * 2,
    }
    (ax,) = report.data(fit_quietly(Bao(), table, **QUICK)).axes
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == [r"$D_\mathrm{H}$", r"$D_\mathrm{M}$", "fitted model"]


@pytest.mark.parametrize(
    "model", [UnityDust(photo_z=True), Unity(breaks="fitted", outliers="fitted")], ids=type
)
def test_each_parameter_has_a_symbol_of_its_own(model):
    own = prepared(model, PhotometricScenario(n=100, photo_z=0.04).catalogue(0))
    described = own.model.quantities()
    symbols = {
        name: (name in described and described[name].symbol) or usual_label(name).get("symbol")
        for name in own.model.priors(own.data)
    }
    assert [name for name, symbol in symbols.items() if not symbol] == []
    assert len(set(symbols.values())) == len(symbols)
    for symbol in symbols.values():
        MathTextParser("path").parse(f"${symbol}$")


def supernovae(count=200):
    z = np.geomspace(0.005, 1, count)
    table = {"CID": np.arange(count), "z": z, "mu": FlatLambdaCDM(70, 0.3).distmod(z).value}
    return table | {"IDSURVEY": np.where(z < 0.1, 150, 7), "mu_err": np.full(count, 0.1)}


def test_bins_have_the_scatter_that_a_covariance_leaves_about_the_fit():
    table = supernovae()
    wave = 0.05 * np.sin(3 * np.log(table["z"]))
    cov = 0.01 * np.eye(200) + np.outer(wave, wave) + 0.1
    shown = fit_quietly(Hubble(), table, cov=cov, **QUICK)._figure_data()["objects"]
    near, far = (FlatLambdaCDM(70, each).distmod(table["z"]).value for each in (0.29, 0.31))
    design = np.column_stack([np.ones(200), far - near])
    fitted = design @ np.linalg.solve(design.T @ np.linalg.solve(cov, design), design.T)
    weights = (1 / np.diag(cov)).reshape(10, 1, 20)
    blocks = np.einsum("aiaj->aij", (cov - fitted).reshape(10, 20, 10, 20))
    expected = np.sqrt(weights @ blocks @ weights.mT).ravel() / weights.sum(axis=2).ravel()
    np.testing.assert_allclose(_binned(shown)[2], expected, rtol=0.01)


@pytest.mark.integration
def test_a_hubble_diagram_names_its_surveys_and_marks_its_calibrators():
    table = supernovae()
    table["mu_calibrator"] = np.where(table["z"] < 0.008, table["mu"], np.nan)
    ax = report.data(fit_quietly(Hubble(calibrators=True), table, **QUICK)).axes[0]
    drawn = {each.get_label(): len(each.get_offsets()) for each in ax.collections}
    assert (drawn["Foundation"], drawn["7"], drawn["calibrator"]) == (113, 87, 18)


def test_two_measured_columns_are_drawn_against_each_other():
    table = dict(zip(("y1", "y2"), np.random.default_rng(0).normal(size=(2, 50)), strict=True))
    shown = fit_quietly(Selected(), table, **QUICK)._figure_data()["objects"]
    np.testing.assert_allclose([shown["y"], shown["x"]], list(table.values()), atol=1e-12)
    assert (shown.attrs["y_label"], shown.attrs["x_label"]) == ("y1", "y2")
