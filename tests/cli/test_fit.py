import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jbeams.inference._arviz import arviz
from jbeams.results._display import rounded

FIT = ("fit", "beams", "beams.csv")


@pytest.mark.with_report
@pytest.mark.integration
def test_the_result_files_keep_their_format(command):
    status, out, err = command(*FIT, "--out", "deep/result", "--json")
    folder = Path("deep/result")
    assert status == 0, err
    assert {p.name for p in folder.iterdir()} == {
        "summary.json",
        "posterior.nc",
        "objects.csv",
        "config.toml",
        "report.html",
    }

    summary = json.loads(out)
    assert summary == json.loads((folder / "summary.json").read_text())
    header = {"format": 1, "model": "beams", "method": "nuts", "n_objects": 1010, "warnings": []}
    assert header.items() <= summary.items()
    assert {"converged": True, "divergences": 0}.items() <= summary["diagnostics"].items()
    assert list(summary["parameters"]) == ["mu_a", "sigma_a", "mu_b", "sigma_b"]
    mu_a = summary["parameters"]["mu_a"]
    assert list(mu_a) == ["mean", "sd", "q16", "median", "q84", "ess", "rhat"]

    stored = arviz().from_netcdf(folder / "posterior.nc")
    assert stored.posterior.attrs["format"] == 1
    assert stored.sample_stats["diverging"].shape == (4, 1000)
    assert float(stored.posterior["mu_a"].mean()) == pytest.approx(mu_a["mean"])
    assert float(arviz().ess(stored)["mu_a"]) == pytest.approx(mu_a["ess"])

    objects = pd.read_csv(folder / "objects.csv")
    assert list(objects) == ["name", "p_a", "p_b", "residual", "pull"]
    assert list(objects["name"]) == list(range(1, 1011))
    np.testing.assert_array_equal(objects["p_a"][:10], 1)


def test_map_has_no_ess_or_rhat(command):
    status, out, _ = command(*FIT, "--method", "map", "--json")
    mu_a = json.loads(out)["parameters"]["mu_a"]
    assert (status, mu_a["ess"], mu_a["rhat"]) == (0, None, None)


@pytest.mark.integration
def test_the_saved_config_repeats_the_run(command, monkeypatch):
    table = pd.read_csv("beams.csv").rename(columns={"y": "dm"})
    table.rename_axis("name").to_csv("beams.csv")
    Path("shifts.csv").write_text("name,systematic,d_y\n0,zero point,0.1\n")
    Path("mine.toml").write_text(
        "seed = 1\nchains = 3\ndraws = 20\nstarts = 1\n"
        'systematics = "shifts.csv"\n[fix]\nmu_b = 9\n'
    )
    settings = ["columns.y=dm", "fix.mu_b=2", "prior.mu_a=normal(0, 1)", "cuts.y=[-inf, 6]"]
    options = [word for setting in settings for word in ("--set", setting)]
    _, first, err = command(
        *FIT, "--config", "mine.toml", *options, "--seed", 7, "--out", "a", "--json"
    )
    assert "dm as y" in err
    assert "cuts.y = [-inf, 6] removed" in json.loads(first)["notes"][1]

    config = tomllib.loads(Path("a/config.toml").read_text())
    assert (config["seed"], config["chains"], config["fix"]) == (7, 3, {"mu_b": 2})
    assert (config["format"], config["weights"], config["warmup"]) == (1, "given", 300)
    monkeypatch.chdir("a")
    assert command("fit", "beams", "../beams.csv", "--config", "config.toml", "--json")[1] == first


def test_an_unconverged_fit_is_saved_and_gives_status_3(command):
    status, out, err = command(*FIT, "--draws", 20, "--out", "short")
    assert status == 3
    assert "mu_a" in out
    assert "Not converged after 20 draws" in err
    assert json.loads(Path("short/summary.json").read_text())["diagnostics"]["converged"] is False


def test_no_result_is_overwritten_unasked(command):
    quick = (*FIT, "--method", "map")
    assert [command(*quick)[0] for _ in range(2)] == [0, 0]
    assert Path("jbeams-beams-2/summary.json").exists()
    status, _, err = command(*quick, "--out", "jbeams-beams")
    assert status == 2
    assert "Finding the mode" not in err
    assert command(*quick, "--out", "jbeams-beams", "--overwrite")[0] == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("m,prob\n1,1\n", "bad.csv: column 'y' is missing; the header has m, prob"),
        ("y,prob\n1,1\n\nabc,1\n", "bad.csv, row 2 (line 4), column y: 'abc' is not a finite"),
        ("y,y_err,prob\n1,-0.1,1\n", "bad.csv, row 1 (line 2), column y_err: '-0.1' must be above"),
        ("name,y,prob\nA,1,1\nB,2,70\n", "row 2 (line 3), object B, column prob: '70' must lie"),
    ],
)
def test_bad_data_give_status_2_and_the_place(command, content, message):
    Path("bad.csv").write_text(content)
    status, out, err = command("fit", "beams", "bad.csv", "--out", "result")
    assert (status, out) == (2, "")
    assert message in err
    assert not Path("result").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "beam", "beams.csv"), "Did you mean 'beams'"),
        (("fit", "beams", "absent.csv"), "absent.csv cannot be read"),
        (("fit", "beams"), "DATA"),
        (("fit", "unity-dust", "beams.csv", "--set", "cosmolgy=lcdm"), "Did you mean 'cosmology'"),
        (("fit", "unity-dust", "beams.csv", "--set", "cosmology=open"), "'flat-wcdm'"),
        ((*FIT, "--set", "priors.mu_a=normal(0, 1)"), "Did you mean 'prior'"),
        ((*FIT, "--set", "seed"), "KEY=VALUE"),
        ((*FIT, "--set", "seed=1", "--set", "seed.x=1"), "seed is one value"),
        ((*FIT, "--set", "model=unity-dust"), "are for the model 'unity-dust'"),
        ((*FIT, "--config", "beams.csv"), "not valid TOML"),
        ((*FIT, "--chains", "many"), "many"),
        ((*FIT, "--draws", "0"), "draws = 0"),
        ((*FIT, "--out", "beams.csv/result"), "cannot hold a result"),
        (("fti",), "fit"),
    ],
)
def test_bad_arguments_give_status_2(command, arguments, message):
    status, out, err = command(*arguments)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.integration
def test_progress_bars_appear_on_a_terminal_only(command, monkeypatch, terminal):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TERM", "xterm")
    _, out, err = command(*FIT, "--json")
    assert "Sampling" in err
    assert ("100%" in err) == terminal
    assert json.loads(out)["model"] == "beams"


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (0.33412, 0.0249, "0.334"),
        (1234.5, 230, "1234"),
        (2.3456e-9, 4e-11, "2.346e-09"),
        (7, 0, "7"),
    ],
)
def test_numbers_are_printed_to_their_error(value, sd, text):
    assert rounded(value, sd) == text


def test_the_settings_of_a_sampled_fit_serve_for_its_mode(command):
    Path("sampled.toml").write_text('method = "nuts"\nloo = true\nstarts = 1')
    again = ("fit", "beams", "beams.csv", "--config", "sampled.toml", "--method", "map")
    assert command(*again)[0] == 0
    assert "need draws" in command(*again, "--set", "loo=true")[2]
