import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams import report
from jbeams.models import Beams, Selected
from jbeams.report import _figures
from jbeams.study._scenarios import HubbleScenario
from tests.support import SIGMAS, beams_table, fit_quietly

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x_"]


@pytest.mark.with_report
@pytest.mark.integration
def test_the_report_of_a_fit_with_hostile_names(command, browse):
    table = HubbleScenario(n=300).catalogue(seed=0).astype({"name": str})
    table.loc[:2, ["name", "mu", "prob"]] = np.array([HOSTILE, [37] * 3, [0] * 3], object).T
    table.to_csv("mu.csv", index=False)
    shifts = {"name": table["name"], "systematic": np.resize(["$a^$", "<b>"], 300), "d_mu": 0.02}
    pd.DataFrame(shifts).to_csv("shifts.csv", index=False)
    options = ("--systematics", "shifts.csv", "--set", "selection.upper=46", "--out", "result")
    status, _, err = command("fit", "hubble", "mu.csv", *options)
    assert status == 0, err

    text, figures = browse("result/report.html")
    assert figures == [t for t in _figures.OF_A_FIT if t not in {"Other probes", "Dark energy"}]
    assert text.index("Converged.") < text.index("omega_m") < text.index("Settings")
    assert all(f"\n{name}\t" in text for name in HOSTILE)
    with Path("result/objects.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)][1:4] == [HOSTILE[0], "'=1+1", "$x_"]

    first = Path("result/report.html").read_text()
    Path("result/report.html").unlink()
    assert command("report", "result")[0] == 0
    assert Path("result/report.html").read_text() == first
    for draw in map(_figures.OF_A_FIT.get, figures):
        labels = [ax.get_xlabel() for ax in draw(jbeams.load("result")).axes]
        assert any(labels)


@pytest.mark.with_report
@pytest.mark.integration
def test_the_report_of_a_study(command, browse):
    sweep = ("--set", "sweep.sim.shift=[0, 0.2]")
    assert command("study", "beams", "--runs", 30, *sweep, "--out", "study")[0] == 0
    text, figures = browse("study/report.html")
    assert figures == list(_figures.OF_A_STUDY)
    assert "mu_a is biased at sim.shift = 0.2" in text
    assert "<table" in jbeams.load("study")._repr_html_()


@pytest.mark.with_report
@pytest.mark.parametrize(
    "broken", ["report._diagram._objects", "fitting._figure_data.shown_objects"]
)
def test_a_failure_in_drawing_does_not_cost_the_fit(command, monkeypatch, broken):
    monkeypatch.setattr(f"jbeams.{broken}", lambda *arguments: 1 / 0)
    status, _, err = command("fit", "beams", "beams.csv", "--method", "map", "--out", "result")
    assert (status, "'Data and model' could not be drawn" in err) == (0, True)
    assert 'alt="Posterior"' in Path("result/report.html").read_text()
    assert jbeams.load("result").converged


def test_users_text_is_never_typeset():
    table = beams_table().assign(bin=np.resize(["$x_$", "<i>"], 1010))
    result = fit_quietly(Beams(), table, method="map", starts=1)
    figure = report.corner(result, ["mu_a[$x_$]", "mu_a[<i>]"])
    figure.draw_without_rendering()  # as mathematics it would raise
    assert "mu_a[&lt;i&gt;]" in result._repr_html_()
    with pytest.raises(jbeams.InputError, match="Only the method nuts"):
        report.ranks(result)


def test_a_large_catalogue_is_drawn_from_a_fair_sample_and_its_doubtful_objects(monkeypatch):
    monkeypatch.setattr("jbeams.fitting._figure_data.MOST_ROWS", 2000)
    monkeypatch.setattr("jbeams.fitting._catalogues.MOST_ROWS", 2000)
    monkeypatch.setattr("jbeams.fitting._catalogues._SOME", 1000)
    table = beams_table(size=12_000)
    result = fit_quietly(Beams(), table, method="map", starts=1)
    shown = result._figure_data()["objects"]
    assert shown["typical"].sum() == 1000 < shown.sizes["object"] <= 1050
    assert result.membership.max(axis=1).argmin() in shown["row"]
    np.testing.assert_allclose(shown["y"], table["y"][shown["row"].values], atol=1e-12)
    assert_simulations_match(result)


def assert_simulations_match(result):
    found = result._figure_data()["predictions"]
    expected = found["simulated"].mean("catalogue")
    assert (abs(found["observed"] - expected) < SIGMAS * np.sqrt(expected + 1)).all()


@pytest.mark.parametrize("by_injections", [False, True])
@pytest.mark.integration
def test_simulations_and_curves_follow_the_selection(by_injections):
    rng = np.random.default_rng(0)
    y, wide = rng.normal(100, 10, 2000), rng.uniform(50, 150, 100_000)
    way = {"selection": {"lower": 98}}
    if by_injections:
        injections = {"y": wide[wide > 98], "log_q": np.full(np.sum(wide > 98), -np.log(100))}
        way = {"selection": {"injected": wide.size}, "injections": injections}
    result = fit_quietly(Selected(), {"y": y[y > 98]}, method="map", starts=1, **way)
    assert_simulations_match(result)
    curve = result._figure_data()["selection"].squeeze()
    clear = (abs(curve["x"] - 98) > 2) & (curve["x"] < 115)
    np.testing.assert_allclose(curve["detected"][clear], curve["x"][clear] > 98, atol=0.12)
