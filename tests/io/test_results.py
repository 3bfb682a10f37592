import errno
import json
from pathlib import Path

import pandas as pd
import pytest

import jbeams
from jbeams.inference._arviz import arviz
from tests.support import beams_table


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    first, second = (
        jbeams.fit(jbeams.models.Beams(), beams_table(s), method="map") for s in (0, 1)
    )
    first.save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jbeams.InputError, match="already holds"):
        second.save(tmp_path)

    def full_disk(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", full_disk)
        with pytest.raises(OSError, match="No space"):
            second.save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before

    second.save(tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path)["summary.json"] != before["summary.json"]


def test_a_stored_result_of_format_1_still_opens():
    """The folder was written by release 0.1.0. Never make it again."""
    folder = Path(__file__).with_name("format_1")
    summary = json.loads((folder / "summary.json").read_text())
    draws = arviz.from_netcdf(folder / "posterior.nc").posterior["mu_a"]
    assert float(draws.mean()) == pytest.approx(summary["parameters"]["mu_a"]["mean"])
    with pytest.warns(jbeams.FitWarning):  # it has few draws, to stay small
        table = jbeams.compare({"one": folder, "same": folder})
    assert table.loc["one", "log_evidence"] == summary["log_evidence"]["value"]
    assert table.loc["same", "d_elpd_loo"] == 0
