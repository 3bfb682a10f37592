import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import SIGMAS


@pytest.mark.parametrize(
    ("scenario", "settings", "name"),
    [("beams", ["sim.sigma_a=0.2"], "mu_a"), ("line", [], "slope"), ("hubble", [], "omega_m")],
)
def test_fit_reads_what_simulate_writes(command, scenario, settings, name):
    options = [
        word for pair in ("sim.n=400", f"sim.{name}=0.5", *settings) for word in ("--set", pair)
    ]
    assert command("simulate", scenario, "--out", "new/mock.csv", *options)[0] == 0
    assert tomllib.loads(Path("new/mock.toml").read_text())["sim"][name] == 0.5
    status, out, err = command(
        "fit", scenario, "new/mock.csv", "--config", "new/mock.toml", "--method", "map", "--json"
    )
    assert status == 0, err
    summary = json.loads(out)
    assert summary["n_objects"] == 400
    assert (
        abs(summary["parameters"][name]["mean"] - 0.5) < SIGMAS * summary["parameters"][name]["sd"]
    )


def test_a_shift_changes_the_probabilities_and_nothing_else(command):
    tables = []
    for options in ((), ("--set", "sim.shift=-0.2"), ("--seed", 1)):
        assert command("simulate", "beams", "--out", "mock.csv", *options)[0] == 0
        tables.append(pd.read_csv("mock.csv"))
    plain, shifted, other = tables
    pd.testing.assert_frame_equal(plain.drop(columns="prob"), shifted.drop(columns="prob"))
    np.testing.assert_allclose(shifted["prob"], [*[1] * 10, *(plain["prob"][10:] - 0.2).clip(0)])
    assert not plain["y"].equals(other["y"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lime", "--out", "mock.csv"), "Did you mean 'line'"),
        (("beams", "--out", "mock.csv", "--set", "sim.shfit=1"), "Did you mean 'sim.shift'"),
        (("beams", "--out", "mock.csv", "--set", "shift=1"), "Did you mean 'sim.shift'"),
        (("beams", "--out", "mock.csv", "--set", "sim.n=0"), "sim.n = 0"),
        (("beams", "--out", "mock.csv", "--seed=-1"), "seed = -1"),
        (("beams", "--out", "beams.csv"), "exists already"),
        (("beams", "--out", "mock.toml"), "name a file for the catalogue"),
    ],
)
def test_simulate_refuses(command, arguments, message):
    status, _, err = command("simulate", *arguments)
    assert status == 2
    assert message in err


@pytest.mark.integration
def test_compare_ranks_fits_of_the_same_data_and_refuses_others(command):
    def fit(out, *options, data="beams.csv"):
        return command("fit", "beams", data, "--out", out, "--set", "starts=2", *options)

    assert "log evidence:" in fit("given", "--evidence")[1]
    fit("wrong", "--evidence", "--set", "fix.mu_a=0.03")
    fit("short", "--draws", 50)
    status, out, _ = command("compare", "wrong", "given", "--json")
    best, worse = json.loads(out)["fits"]
    stored = json.loads(Path("given/summary.json").read_text())["log_evidence"]
    assert (status, best["fit"], best["d_log_evidence"]) == (0, "given", 0)
    assert [best["log_evidence"], best["log_evidence_err"]] == pytest.approx(
        [stored["value"], stored["error"]]
    )
    assert worse["d_log_evidence"] < -5
    assert worse["d_elpd_loo"] < -5

    status, out, err = command("compare", "wrong", "short")
    assert (status, out.splitlines()[2].split()[:3]) == (0, ["short", "beams", "NO"])
    assert "short has not converged" in err

    table = pd.read_csv("beams.csv")
    table.loc[500, "y"] += 1e-6
    table.to_csv("other.csv", index=False)
    fit("other", "--draws", 50, data="other.csv")
    fit("map", "--method", "map")
    for folders, message in (
        (("given", "other"), "different data: they differ in y"),
        (("given", "map"), "map cannot be ranked"),
        (("given", "absent"), "absent holds no result"),
        (("given",), "two fits or more"),
    ):
        status, out, err = command("compare", *folders)
        assert (status, out) == (2, "")
        assert message in err
