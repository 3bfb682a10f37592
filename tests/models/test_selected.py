"""Whole fits of the set-ups of Hinton, Kim & Davis (2017)."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import jbeams
from jbeams.models import Selected, UnityDust
from jbeams.selection import make_injections
from jbeams.study._scenarios import SelectedPlaneScenario, SelectedScenario
from jbeams.study._scenarios.survey import simulate_survey
from tests.support import SIGMAS, analysed, fit_quietly

PLANE = Selected(y=("x", "y"))
CUT = {"lower": 92, "coefficients": [1, 0.2]}
PAPERS_APPROXIMATION = {"lower": 88, "coefficients": [1, 0]}
INJECTED = 50_000
# A cut normal fits nearly as well when it is ever wider and further off. This ends that ridge.
PRIOR = {"mu[x]": "uniform(88, 108)"}


@pytest.fixture(scope="module")
def plane():
    return SelectedPlaneScenario().catalogue(seed=1)


@pytest.fixture(scope="module")
def injections():
    proposal = {"x": stats.norm(100, 15), "y": stats.norm(30, 7)}
    return make_injections(proposal, lambda c: c["x"] + 0.2 * c["y"] > 92, INJECTED)


@pytest.fixture(scope="module")
def exact(plane):
    """Means and standard deviations, from the closed form on a grid."""
    axes = {
        "mu[x]": np.arange(88.1, 108, 0.2),
        "mu[y]": np.linspace(26, 33, 21),
        "sigma[x]": np.linspace(6, 22, 41),
        "sigma[y]": np.linspace(3, 8, 21),
    }
    mu_x, mu_y, sd_x, sd_y = grid = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    log_density = -len(plane) * special.log_ndtr(
        (mu_x + 0.2 * mu_y - 92) / np.hypot(sd_x, sd_y / 5)
    )
    for values, mean, sd in ((plane["x"], mu_x, sd_x), (plane["y"], mu_y, sd_y)):
        log_density += stats.norm.logpdf(values.to_numpy(), mean[..., None], sd[..., None]).sum(-1)
    weights = special.softmax(log_density)
    means = [np.sum(weights * axis) for axis in grid]
    sds = [np.sqrt(np.sum(weights * (a - mean) ** 2)) for a, mean in zip(grid, means, strict=True)]
    return pd.DataFrame({"mean": means, "sd": sds}, list(axes))


WAYS = {
    "closed form": CUT,
    "untuned": CUT | {"reweight": True, "tune": False, "approximation": PAPERS_APPROXIMATION},
    "tuned": {"injected": INJECTED, "reweight": True, "approximation": PAPERS_APPROXIMATION},
    "injections": {"injected": INJECTED},
    "fresh draws": CUT | {"method": "fresh-draws", "injected": INJECTED},
}
QUICK_WAYS = ("closed form", "untuned")


@pytest.mark.parametrize(
    "way", [way if way in QUICK_WAYS else pytest.param(way, marks=pytest.mark.slow) for way in WAYS]
)
@pytest.mark.integration
def test_every_way_gives_the_posterior_of_quadrature(way, plane, injections, exact, tmp_path):
    selection = WAYS[way]
    given = {} if "lower" in selection else {"injections": injections}
    result = jbeams.fit(PLANE, plane, selection=selection, prior=PRIOR, **given)  # warnings raise
    found = result.summary()
    # An integral from M draws moves a posterior by up to about √(N / M) of its width.
    error = np.sqrt(1 / found["ess"] + len(plane) / selection.get("injected", np.inf))
    assert (abs(found["mean"] - exact["mean"]) / exact["sd"] < SIGMAS * error).all()
    assert (abs(found["sd"] / exact["sd"] - 1) < SIGMAS * 2 * error).all()

    result.save(tmp_path, report=False)
    figures = json.loads((tmp_path / "summary.json").read_text())["diagnostics"]["selection"]
    with xr.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as tree:
        stored = tree["posterior"]["mu"].sel(mu_dim_0="x").mean().item()
        assert abs(stored - found.loc["mu[x]", "mean"]) < 0.02 * exact.loc["mu[x]", "sd"]
        assert ("approximate" in tree) == ("reweight" in selection)
        if "injected" in selection:
            variances = tree["sample_stats"]["selection_variance"]
            assert figures["variance"] == pytest.approx(np.quantile(variances, 0.95), rel=0.01)
    if way == "tuned":
        assert figures["effective_draws"] > 0.95 * 4 * result._record["diagnostics"]["draws"]
        assert figures["pareto_k"] < 0.5


@pytest.mark.integration
def test_a_poor_approximation_is_not_converged(plane):
    poor = {"lower": 108, "coefficients": [1, 0]}
    selection = CUT | {"reweight": True, "tune": False, "approximation": poor}
    settings = {"prior": {"sigma[x]": "uniform(1, 15)"}, "max_draws": 1000}
    result = fit_quietly(PLANE, plane, selection=selection, **settings)
    assert not result.converged
    assert "he approximate selection is poor" in " ".join(result.warnings)


@pytest.mark.slow
def test_membership_takes_the_weights():
    rng = np.random.default_rng(0)
    table = {"y": np.r_[rng.normal(2, 1, 150), rng.normal(0, 2, 150)]}
    table = pd.DataFrame(table).query("y > 0").assign(prob=0.6)
    settings = {"fix": {"mu_contaminant": 0, "sigma_contaminant": 2}}
    direct = jbeams.fit(Selected(), table, selection={"lower": 0}, **settings)
    loose = {"lower": 0, "reweight": True, "tune": False, "approximation": {"lower": -0.2}}
    reweighted = jbeams.fit(Selected(), table, selection=loose, **settings)
    # Over the posterior an object's membership has a standard deviation of under 0.1.
    error = 0.1 * np.sqrt(sum(1 / r.summary()["ess"].min() for r in (direct, reweighted)))
    assert (direct.membership - reweighted.membership).abs().max(axis=None) < SIGMAS * error


@pytest.mark.integration
def test_ignoring_selection_finds_the_moments_of_what_was_seen():
    table = SelectedPlaneScenario(n=20_000).catalogue(seed=0)
    with pytest.warns(jbeams.FitWarning, match="does NOT fit"):
        found = jbeams.fit(PLANE, table, method="map").summary()
    spread = np.hypot(10, 1)
    mean, variance = stats.truncnorm.stats((92 - 106) / spread, np.inf)
    biased = [100 + 100 / spread * mean, np.sqrt(100 + 100**2 / spread**2 * (variance - 1))]
    rows = found.loc[["mu[x]", "sigma[x]"]]
    assert (abs(rows["mean"] - biased) < SIGMAS * rows["sd"]).all()
    assert (abs(rows["mean"] - [100, 10]) > 20 * rows["sd"]).all()


@pytest.mark.parametrize("method", ["closed-form", "injections"])
@pytest.mark.integration
def test_a_cut_above_the_mean_from_the_command_line(command, method):
    command(
        "simulate", "selected", "--out", "s.csv", "--set", "sim.lower=103", "--set", "sim.n=900"
    )
    options = ["--config", "s.toml"]
    if method == "injections":
        # Starting at the cut, and with an exponential tail, which outlasts every normal's.
        table = make_injections({"y": stats.expon(103, 9)}, lambda c: c["y"] > 103, 300_000)
        table.to_csv("found.csv", index=False)
        options = ["--injections", "found.csv", "--set", "selection.injected=300000"]
    fit = ("fit", "selected", "s.csv", "--json", "--method", "map", "--set", "starts=4")
    status, out, err = command(*fit, *options, "--out", "first")
    assert status == 0, err
    summary = json.loads(out)
    assert summary["diagnostics"]["selection"]["method"] == method
    for name, truth in (("mu", 100), ("sigma", 10)):
        row = summary["parameters"][name]
        assert abs(row["mean"] - truth) < SIGMAS * row["sd"]
        assert row["sd"] < 5  # half the population's width: the agreement is not for want of data
    assert json.loads(command(*fit, "--config", "first/config.toml")[1]) == summary


def fit_with(proposal, count):
    """Undetected rows stay, with p_detect = 0, to spare compilations."""
    y = proposal.rvs(count, random_state=0)
    injections = {"y": y.clip(85), "log_q": proposal.logpdf(y), "p_detect": y > 85}
    table, selection = SelectedScenario().catalogue(seed=0), {"injected": count}
    return fit_quietly(Selected(), table, injections=injections, selection=selection, method="map")


@pytest.mark.integration
def test_too_few_injections_are_told_with_the_number_needed():
    (warning,) = (w for w in fit_with(stats.norm(100, 25), 2000).warnings if "injections" in w)
    needed = int(re.fullmatch(r"Too few injections.* About (\d+) are needed.*", warning)[1])
    enough = fit_with(stats.norm(100, 25), 2 * needed)
    assert not [warning for warning in enough.warnings if "injections" in warning]
    assert enough._record["diagnostics"]["selection"]["variance"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("proposal", "sign"),
    [(stats.norm(100, 4.5), ""), (stats.uniform(70, 42), "the data reach beyond them in y")],
)
def test_injections_that_do_not_cover_the_posterior_are_told(proposal, sign):
    assert re.search(
        f"do not cover the posterior: {sign}", " ".join(fit_with(proposal, 2000).warnings)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("selection.lower=91", r"s.csv, row 2 \(line 3\), column y: '90' could not have passed"),
        ("selection.upper=100", r"row 3 \(line 4\), column y: '110' could not have passed"),
        ("selection.lower=9 selection.upper=8", "lower must be below upper"),
        ("selection.lowr=9", "Did you mean 'selection.lower'"),
        ("selection.approximation.lowr=9", "Did you mean 'selection.approximation.lower'"),
        ("selection.lower=nan", "no object could pass"),
        ("selection.width=1", "give lower or upper too"),
        ("selection.lower=0 selection.coefficients=[1,2]", "one number for each measured column"),
        ("selection.lower=0 selection.injected=5", "needs --injections"),
        ("selection.method=injections", "give --injections"),
        ("selection.lower=0 selection.reweight=true method=map", "needs draws"),
        ("injections=good.csv", "selection.injected is missing"),
        ("injections=good.csv selection.injected=2", "good.csv has 3 detected objects: row 3"),
        ("injections=good.csv selection.injected=9 selection.reweight=true", "Give a rough one"),
        ("injections=good.csv selection.injected=9 selection.lower=89", "good.csv, row 1 "),
        ("injections=bad.csv selection.injected=9", r"bad.csv, row 2 .* log_q: '-inf' is not a"),
        ("injections=s.csv selection.injected=9", "column 'log_q' is missing"),
        ('columns.y=["y","y"]', "name each column once"),
        ('columns.prob=["y"]', "takes one column, not a list"),
    ],
)
def test_bad_input_gives_status_2(command, settings, message):
    Path("s.csv").write_text("y\n95\n90\n110\n")
    Path("good.csv").write_text("y,log_q\n88,-3\n100,-3\n120,-3\n")
    Path("bad.csv").write_text("y,log_q\n88,-3\n100,-inf\n")
    options = [word for pair in settings.split() for word in ("--set", pair)]
    status, out, err = command("fit", "selected", "s.csv", *options)
    assert (status, out) == (2, "")
    assert re.search(message, err)


def test_injections_need_the_errors_that_the_data_have():
    with pytest.raises(jbeams.InputError, match="the injections: column 'y_err' is missing"):
        analysed(
            Selected(),
            {"y": [1, 2], "y_err": [1, 1]},
            injections={"y": [1, 2], "log_q": [0, 0]},
            selection={"injected": 5},
        )


def test_a_model_with_its_own_selection_takes_no_other():
    with pytest.raises(jbeams.InputError, match="takes no other"):
        analysed(UnityDust(), simulate_survey(30, 0), selection={"lower": 0})


def test_numbered_columns_are_found():
    analysis = analysed(Selected(), {"y1": [1, 2], "y2": [3, 5], "y2_err": [1, 1]})
    assert list(analysis.reported) == ["mu[y1]", "mu[y2]", "sigma[y1]", "sigma[y2]"]
    assert "y2_err" in analysis.data
