import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import jbeams
from jbeams.inference import _nuts
from tests.support import beams_table, wait_for

FIT = ("fit", "beams", "beams.csv", "--no-report", "--set", "loo=false")


@pytest.fixture(autouse=True)
def _few_objects(command):
    beams_table(size=200).to_csv("beams.csv", index=False)


def assert_same(first, second):
    first, second = jbeams.load(first), jbeams.load(second)
    xr.testing.assert_identical(first._tree, second._tree)
    pd.testing.assert_frame_equal(first.membership, second.membership, check_exact=True)
    assert first._record == second._record


@pytest.mark.integration
def test_a_killed_fit_resumes_to_the_same_draws(command):
    fit = (*FIT, "--draws", "2000")
    assert command(*fit, "--out", "whole")[0] == 0
    arguments = [sys.executable, "-m", "jbeams", *fit, "--out", "killed"]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        wait_for(Path("killed/checkpoint/chains-3-0.step").exists)
        process.kill()
    with pytest.raises(jbeams.InputError, match="unfinished fit"):
        jbeams.load("killed")

    assert command(*fit, "--out", "killed", "--resume")[0] == 0
    assert_same("killed", "whole")
    assert not Path("killed/checkpoint").exists()


@pytest.fixture
def interrupted(command, monkeypatch):
    """A fit that stopped in the middle of its chains. Gives the blocks that have been run."""
    blocks = []

    def count():
        blocks.append(None)
        if len(blocks) == 100:
            raise KeyboardInterrupt

    monkeypatch.setattr(_nuts, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(_nuts, "stop_if_cancelled", count)
    status, _, err = command(*FIT)
    assert (status, "--resume --out jbeams-beams" in err) == (130, True)
    return blocks


@pytest.mark.integration
def test_a_chain_goes_on_from_its_middle(command, interrupted):
    before = len(interrupted)
    assert command(*FIT, "--resume")[0] == 0
    resumed = len(interrupted) - before
    assert command(*FIT, "--out", "whole")[0] == 0
    assert resumed <= len(interrupted) - before - resumed - 99
    assert_same("jbeams-beams", "whole")

    status, _, err = command(*FIT, "--out", "whole", "--resume")
    assert (status, "finished" in err, "Sampling" in err) == (0, True, False)
    assert "differs in seed" in command(*FIT, "--out", "whole", "--resume", "--seed", 1)[2]


def test_other_data_settings_or_code_are_refused(command, interrupted, monkeypatch):
    def refusal(*options):
        status, _, err = command(*FIT, "--out", "jbeams-beams", *options)
        assert status == 2
        return err

    assert "holds an unfinished fit" in refusal()
    assert "differs in seed" in refusal("--resume", "--seed", 1)
    with monkeypatch.context() as patch:  # whose positions may mean other parameters
        patch.setattr("jbeams._fit.code_digest", lambda: "other")
        assert "differs in the code of jbeams" in refusal("--resume")
    beams_table(seed=1, size=200).to_csv("beams.csv", index=False)
    assert "differs in the data" in refusal("--resume")
    assert command(*FIT, "--out", "jbeams-beams", "--overwrite")[0] == 0


def test_a_full_disk_costs_no_draw_and_leaves_no_part_of_a_file(command, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", full)
        status, _, err = command(*FIT, "--out", "result")
    assert (status, "No space left" in err, "--resume" in err) == (2, True, True)
    assert [path.name for path in Path("result").iterdir()] == ["checkpoint"]

    monkeypatch.setattr(_nuts, "stop_if_cancelled", lambda: pytest.fail("it sampled again"))
    assert command(*FIT, "--out", "result", "--resume")[0] == 0
    recorded = json.loads(Path("result/summary.json").read_text())["provenance"]
    assert recorded["inputs"]["data"] == {
        "file": "beams.csv",
        "sha256": jbeams.read("beams.csv").sha256(),
    }
    assert (recorded["seed"], recorded["versions"]["jbeams"]) == (0, jbeams.__version__)
