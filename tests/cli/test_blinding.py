import json
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

import jbeams
from jbeams.analysis._blinding import Phrase
from jbeams.models import Hubble
from jbeams.study._scenarios import HubbleScenario
from tests.support import fit_quietly

PHRASE = "seven purple herons"
FIT = ("fit", "hubble", "mu.csv")


@pytest.fixture(autouse=True)
def distances(command):
    HubbleScenario(n=300, offset=0.731).catalogue(seed=0).to_csv("mu.csv", index=False)


def numbers_in(path):
    """All that a file holds, read in every way that applies."""
    if path.suffix == ".nc":
        groups = jbeams.load(path.parent)._tree.children.values()
        arrays = [v.values for group in groups for v in group.to_dataset().variables.values()]
        return np.concatenate([np.ravel(a) for a in arrays if a.dtype.kind == "f"])
    text = re.sub(r"base64,[^\"]*", "", path.read_text())
    return np.array(re.findall(r"-?\d+\.\d+(?:e[+-]?\d+)?", text), float)


@pytest.mark.with_report
@pytest.mark.integration
def test_nothing_that_a_blinded_run_writes_holds_a_true_value(command, monkeypatch):
    assert command(*FIT, "--out", "true", "--no-report")[0] == 0
    monkeypatch.setattr("jbeams.cli._fitting.discard_checkpoint", lambda folder: None)
    status, out, err = command(*FIT, "--out", "blind", "--blind", PHRASE)
    assert (status, "BLINDED" in out) == (0, True)
    assert command("export", "blind")[0] == 0
    Path("blind/said.txt").write_text(out + err)

    true, blind = jbeams.load("true"), jbeams.load("blind")
    draws, rows = true._tree["posterior"], true.summary().loc[["omega_m", "offset"]]
    moved = blind._tree["posterior"]["omega_m"] - draws["omega_m"]
    np.testing.assert_allclose(moved, Phrase(PHRASE).shift("omega_m", 0.1))
    located = rows[["mean", "q16", "median", "q84"]].to_numpy().ravel()
    secrets = np.r_[
        located, draws["omega_m"][0], draws["offset"][0], true._tree["sample_stats"]["lp"][0]
    ]

    files = [path for path in Path("blind").rglob("*") if path.is_file()]
    assert {".step", ".html", ".nc", ".ranges"} <= {path.suffix for path in files}
    for path in files:
        content = path.read_bytes()
        assert PHRASE.encode() not in content
        assert b"offset" not in content
        if path.suffix == ".step":
            assert b"NUMPY" not in content
        else:
            assert not np.isin(numbers_in(path), secrets).any()
    for text in (out, Path("blind/report.html").read_text()):
        (row,) = re.findall(r"^(?:<tr><td>| )omega_m.*", text, re.MULTILINE)
        assert f"{located[0]:.3f}" not in row
    assert not {"y", "fitted"} & set(blind._figure_data()["objects"])
    assert "loo" not in blind._tree


def test_the_same_phrase_gives_the_same_shifts_in_every_release():
    assert Phrase(PHRASE).shift("omega_m", 0.1) == pytest.approx(0.0715999735, abs=1e-9)
    assert Phrase(PHRASE + ".").shift("omega_m", 0.1) != Phrase(PHRASE).shift("omega_m", 0.1)


@pytest.mark.integration
def test_binned_distances_are_blinded_too(command):
    binned = (*FIT, "--method", "map", "--set", "cosmology=binned", "--set", "nodes=[0.4, 1.2]")
    command(*binned, "--out", "true")
    status, out, _ = command(*binned, "--out", "blind", "--blind", PHRASE, "--json")
    assert (status, json.loads(out)["blinded"]) == (0, True)
    true, blind = (jbeams.read(f"{name}/lcparam_full.txt")["mb"] for name in ("true", "blind"))
    assert np.abs(true - blind)[1:].min() > 0.005

    status, _, err = command(*FIT, "--config", "blind/config.toml")
    assert (status, "Give the phrase" in err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "beams", "beams.csv", "--blind", PHRASE), "nothing to blind"),
        ((*FIT, "--blind", PHRASE, "--evidence"), "would give a blinded result away"),
        ((*FIT, "--blind", " "), "needs a phrase"),
        ((*FIT, "--set", f"blind={PHRASE}"), "as --blind"),
    ],
)
def test_refusals(command, arguments, message):
    status, _, err = command(*arguments)
    assert (status, message in err, PHRASE in err) == (2, True, False)


def test_a_finished_fit_is_not_resumed_with_another_phrase(command):
    fit = (*FIT, "--method", "map", "--out", "blind", "--resume", "--blind")
    assert [command(*fit, PHRASE)[0] for _ in range(2)] == [0, 0]
    status, out, err = command(*fit, "another")
    assert (status, out, "differs in the phrase" in err) == (2, "", True)


def test_what_a_subclass_derives_from_the_cosmology_is_left_out():
    class WithDarkEnergy(Hubble):
        def derived(self, parameters):
            return {"dark": 1 - parameters["omega_m"], "wider": 2 * parameters["non_ia_sigma"]}

    result = fit_quietly(
        WithDarkEnergy(), jbeams.read("mu.csv"), method="map", starts=1, blind=PHRASE
    )
    assert "wider" in result.summary().index
    assert "dark" not in {*result.summary().index, *result.inference_data["posterior"]}
    assert any("Blinding leaves out dark" in warning for warning in result.warnings)


@pytest.mark.integration
def test_a_fit_of_blinded_distances_is_moved_and_marked(command):
    binned = (*FIT, "--method", "map", "--set", "cosmology=binned")
    found = {}
    for name, options in {"true": (), "blind": ("--blind", PHRASE)}.items():
        command(*binned, "--out", name, *options)
        files = (f"{name}/lcparam_full.txt", "--cov", f"{name}/mag_covmat.txt")
        found[name] = json.loads(command("fit", "hubble", *files, "--method", "map", "--json")[1])
    true, blind = (found[name]["parameters"]["omega_m"]["mean"] for name in found)
    assert abs(blind - true) > 0.01
    assert (found["blind"]["blinded"], "blinded" in found["true"]) == (True, False)


def test_no_phrase_leaves_the_distances_where_they_were():
    """The shifts of omega_m and w0 could cancel."""
    nodes, rng = (0.1, 0.3, 0.6, 1.2), np.random.default_rng(0)
    rule = Hubble(cosmology="binned", nodes=nodes).quantities()["distance_modulus"].blinding
    least = FlatLambdaCDM(70, 0.31).distmod(nodes) - FlatLambdaCDM(70, 0.3).distmod(nodes)
    for _ in range(200):
        shift = rule(lambda name, largest: rng.choice([-1, 1]) * rng.uniform(0.1, 1) * largest)
        assert abs(shift[-1] - shift[0]) > abs(least[-1] - least[0]).value


@pytest.mark.integration
def test_no_edge_of_the_draws_shows_where_a_shifted_prior_ends():
    settings = {"prior": {"omega_m": "uniform(0.36, 1)"}, "starts": 1, "blind": PHRASE}
    result = fit_quietly(Hubble(), jbeams.read("mu.csv"), **settings)
    draws, row = (
        result.inference_data["posterior"]["omega_m"].values.ravel(),
        result.summary().loc["omega_m"],
    )
    assert draws.min() < 0.36 + Phrase(PHRASE).shift("omega_m", 0.1) - row["sd"]
    assert abs(stats.skew(draws)) < 0.01
    assert (draws.mean(), row["median"]) == pytest.approx((row["mean"], row["mean"]))
    assert any("shown as normal" in warning for warning in result.warnings)
