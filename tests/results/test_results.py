import errno
import json
import pickle
import shutil
from pathlib import Path

import getdist
import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams.inference._arviz import arviz
from tests.support import beams_table, fit_quietly


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    first, second = (
        jbeams.fit(jbeams.models.Beams(), beams_table(s), method="map") for s in (0, 1)
    )
    first.save(tmp_path, report=False)
    before = contents(tmp_path)
    with pytest.raises(jbeams.InputError, match="already holds"):
        second.save(tmp_path)

    def full_disk(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", full_disk)
        with pytest.raises(OSError, match="No space"):
            second.save(tmp_path, overwrite=True, report=False)
    assert contents(tmp_path) == before

    second.save(tmp_path, overwrite=True, report=False)
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path)["summary.json"] != before["summary.json"]


def test_a_stored_result_of_format_1_still_opens():
    """The folder was written by release 0.1.0. Never make it again."""
    folder = Path(__file__).with_name("format_1")
    summary = json.loads((folder / "summary.json").read_text())
    draws = arviz().from_netcdf(folder / "posterior.nc").posterior["mu_a"]
    assert float(draws.mean()) == pytest.approx(summary["parameters"]["mu_a"]["mean"])
    with pytest.warns(jbeams.FitWarning):  # it has few draws, to stay small
        table = jbeams.compare({"one": folder, "same": folder})
    assert table.loc["one", "log_evidence"] == summary["log_evidence"]["value"]
    assert table.loc["same", "d_elpd_loo"] == 0


@pytest.mark.parametrize("name", ["format_1", "format_1_report"])
def test_stored_results_load_whole_and_draw_their_report(name):
    """Each folder was written by a release. Never make one again."""
    folder = Path(__file__).with_name(name)
    result, summary = jbeams.load(folder), json.loads((folder / "summary.json").read_text())
    assert result.summary().loc["mu_a"].to_dict() == summary["parameters"]["mu_a"]
    assert len(result.membership) == summary["n_objects"]
    assert result.inference_data.posterior["mu_a"].size == 100
    page = result.report()
    assert "could not be drawn" not in page
    assert page.count("<img") == {"format_1": 2, "format_1_report": 6}[name]


def test_a_stored_study_loads_whole():
    study = jbeams.load(Path(__file__).with_name("format_1_study"))
    assert study.summary().loc["mu", "mean"] == pytest.approx(study.runs["mu.mean"].mean())


def test_a_result_comes_back_as_it_was_saved(tmp_path):
    names = ["007", "=1+1", "'=quoted", "-3", "a,b\nc", "NA", *map(str, range(1004))]
    result = fit_quietly(jbeams.models.Beams(), beams_table().assign(name=names), method="map")
    result.save(tmp_path, report=False)
    loaded = jbeams.load(tmp_path)
    assert list(loaded.membership.index) == names
    np.testing.assert_array_equal(loaded.membership, result.membership)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    assert pickle.loads(pickle.dumps(loaded))._tree.identical(result._tree)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda b: b.replace(b'"format": 1', b'"format": 2'), "Install a newer"),
        ("summary.json", lambda b: b[:100], r"summary\.json is damaged"),
        ("summary.json", lambda b: b"[]", r"summary\.json is damaged"),
        ("posterior.nc", lambda b: b[:3000], r"posterior\.nc is damaged"),
        (
            "objects.csv",
            lambda b: b[: b.index(b"\n", 200) + 1],
            r"objects\.csv is damaged.*of 40 rows",
        ),
        ("config.toml", lambda b: b[:14], r"config\.toml is damaged"),
    ],
)
def test_a_newer_format_is_told_from_damage(tmp_path, name, change, message):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "copy")
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.load(folder)


@pytest.mark.integration
def test_getdist_opens_the_export(command):
    command(
        "fit", "beams", "beams.csv", "--set", "weights=global", "--draws", 100, "--out", "result"
    )
    assert command("export", "result")[0] == 0
    assert "exists already" in command("export", "result")[2]
    samples = getdist.loadMCSamples(str(Path("result/getdist/chain").absolute()), no_cache=True)
    summary = jbeams.load("result").summary()
    assert samples.getParamNames().list() == list(summary.index)
    np.testing.assert_allclose(samples.getMeans(), summary["mean"])
    assert (samples.getLower("fraction"), samples.getUpper("fraction")) == (0, 1)
