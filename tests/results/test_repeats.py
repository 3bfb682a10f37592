"""What release 0.1.0 wrote comes out again from its settings. Never make these files again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

STORED = Path(__file__).with_name("format_1_repeats")


def assert_repeated(folder, output, scale):
    old, new = (
        pd.DataFrame(json.loads(text)["parameters"], dtype=float).T
        for text in ((folder / "summary.json").read_text(), output)
    )
    assert list(new.index) == list(old.index)
    assert (
        new[["mean", scale]].sub(old[["mean", scale]]).abs().div(old[scale], axis=0).max().max()
        < 0.02
    )


@pytest.mark.parametrize(
    ("name", "model", "table", "options"),
    [
        ("selected", "selected", "selected.csv", ()),
        ("tripp", "tripp", "unity.csv", ()),
        ("blinded", "hubble", "hubble.csv", ("--blind", "seven purple herons")),
    ],
)
def test_fits(command, name, model, table, options):
    settings = ("--config", STORED / name / "config.toml", *options, "--json")
    status, out, err = command("fit", model, STORED / table, *settings)
    assert status == 0, err
    assert_repeated(STORED / name, out, "sd")


@pytest.mark.integration
def test_a_study(command):
    status, out, err = command(
        "study", "selected", "--runs", 5, "--config", STORED / "study/config.toml", "--json"
    )
    assert status == 0, err
    assert_repeated(STORED / "study", out, "mean_sd")


@pytest.mark.integration
def test_a_study_of_db9a46c_takes_more_runs_of_the_same_settings(command):
    shutil.copytree(STORED.with_name("format_1_identity"), "old")
    arguments = ("study", "beams", "--runs", 4, "--method", "map", "--out", "old", "--resume")
    status, _, error = command(*arguments, "--set", "fix.mu_b=2")
    assert (status, "differs in fix, so" in error) == (2, True)
    first = pd.read_csv("old/runs.csv")["mu_a.mean"]
    assert command(*arguments)[0] == 0
    assert list(pd.read_csv("old/runs.csv")["mu_a.mean"])[:-1] == list(first)


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [("selected", ["sim.n=40", "sim.y_err=2"]), ("hubble", ["sim.n=40"]), ("unity", ["sim.n=60"])],
)
def test_simulations(command, scenario, settings):
    options = [word for setting in settings for word in ("--set", setting)]
    assert command("simulate", scenario, "--out", "new.csv", *options)[0] == 0
    old = pd.read_csv(STORED / f"{scenario}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv")[list(old)], old)
