"""No command replaces what is not its own, and a folder has one writer."""

import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import jbeams
from jbeams.results._checkpoint import SavedCheckpoint
from jbeams.study import _study
from tests.study.test_study import OWN
from tests.support import beams_table, wait_for

FIT = ("fit", "beams", "--method", "map", "--set", "starts=1")
STUDY = ("study", "fit", "--runs", "2")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    beams_table().to_csv(folder / "table.csv", index=False)
    fit = jbeams.fit(jbeams.models.Beams(), folder / "table.csv", method="map", starts=1)
    fit.save(folder / "fit", report=False)
    jbeams.study.run(OWN, 2, method="map", out=folder / "study")
    return folder


@pytest.fixture
def run(command, saved):
    shutil.copytree(saved, ".", dirs_exist_ok=True)
    return command


def assert_refused(run, *arguments):
    before = contents()
    status, _, err = run(*arguments)
    assert (status, contents()) == (2, before), err
    return err


@pytest.mark.parametrize(
    "own", ["table.csv", *(f"fit/{n}" for n in ("summary.json", "config.toml"))]
)
@pytest.mark.parametrize(
    "command_line",
    [
        (*FIT, "table.csv", "--overwrite"),
        (*STUDY, "--overwrite"),
        ("report", "fit"),
        ("export", "fit", "--latex", "--overwrite"),
    ],
    ids=lambda words: words[0],
)
def test_out_on_a_commands_own_input(run, command_line, own):
    assert_refused(run, *command_line, "--out", own)


def test_a_fit_and_a_study_never_replace_each_other(run):
    assert "holds a fit, which no study" in assert_refused(
        run, *STUDY, "--out", "fit", "--overwrite"
    )
    assert "holds a fit" in assert_refused(run, *STUDY, "--out", "fit", "--resume")
    assert "holds a study" in assert_refused(
        run, *FIT, "table.csv", "--out", "study", "--overwrite"
    )


@pytest.mark.parametrize(
    ("name", "command_line"),
    [
        *(
            (name, (*FIT, "table.csv", "--overwrite", "--out", "mine"))
            for name in ("config.toml", "summary.json", "objects.csv", "report.html")
        ),
        ("runs.csv", (*STUDY, "--overwrite", "--out", "mine")),
        ("survey.csv", ("demo", "--overwrite", "--out", "mine")),
        ("chain_1.txt", ("export", "fit", "--overwrite", "--out", "mine/chain")),
        ("chain.ranges", ("export", "fit", "--overwrite", "--out", "mine/chain")),
        ("mock.toml", ("simulate", "line", "--out", "mine/mock.csv")),
    ],
    ids=lambda each: each if isinstance(each, str) else each[0],
)
def test_a_file_of_the_users_with_a_name_that_jbeams_uses(run, name, command_line):
    Path("mine").mkdir()
    Path("mine", name).write_text("2 years of work\n")
    assert name in assert_refused(run, *command_line)


@pytest.mark.integration
def test_figures_pages_and_exports_replace_their_like_alone(run):
    again = [("report", "fit", "--figures", "pdf"), ("export", "fit", "--overwrite")]
    again += [("export", "fit", "--latex", "--out", "t.tex", "--overwrite")]
    again += [(*FIT, "table.csv", "--out", "fit", "--overwrite")]
    assert [run(*each)[0] for each in again[:3] + again] == [0] * 7
    Path("pdf/corner.pdf").write_bytes(b"%PDF /Producer (Matplotlib) /CreationDate (mine)")
    assert "corner.pdf" in run(*again[0])[2]
    assert b"mine" in Path("pdf/corner.pdf").read_bytes()


@pytest.mark.parametrize("arguments", [STUDY, ("predict", "fit", "1")], ids=lambda words: words[0])
def test_an_empty_config_is_damaged(run, arguments):
    Path("fit/config.toml").write_text("")
    assert "config.toml is damaged" in assert_refused(run, *arguments)


def test_two_studies_start_in_one_folder_at_once(tmp_path, monkeypatch):
    """The first to get the folder waits, before it has written anything, until the other ends."""
    one_has_ended, conducted = threading.Event(), _study._conducted
    monkeypatch.setattr(_study, "_conducted", lambda *a: one_has_ended.wait(20) and conducted(*a))

    def study(truth):
        try:
            return jbeams.study.run(OWN, 4, method="map", sim={"mean": truth}, out=tmp_path)
        except jbeams.InputError as error:
            return str(error)
        finally:
            one_has_ended.set()

    with ThreadPoolExecutor(2) as pool:
        refusal, done = sorted(pool.map(study, (1, 2)), key=lambda each: not isinstance(each, str))
    assert "Another fit or study is writing" in refusal
    pd.testing.assert_frame_equal(jbeams.load(tmp_path).runs, done.runs)
    assert {path.name for path in tmp_path.iterdir()} == {"runs.csv", "config.toml", "summary.json"}


def test_without_locks_a_batch_of_another_study_is_not_taken_up(tmp_path):
    rows = pd.DataFrame({"variant": 0, "run": [0, 1], "failure": ""})
    other = SavedCheckpoint(tmp_path, {"sim": 1})
    (tmp_path / "identity.step").unlink()
    ours = SavedCheckpoint(tmp_path, {"sim": 2})
    other.save_runs(rows)
    ours.save_runs(rows.assign(run=[2, 3]))
    (found,) = SavedCheckpoint(tmp_path, {"sim": 2}).load_runs()
    assert list(found["run"]) == [2, 3]


@pytest.mark.integration
def test_two_processes_do_not_share_a_folder_until_one_is_killed(run):
    study = ("study", "selected", "--method", "map", "--out", "shared", "--no-report", "--runs")
    arguments = [sys.executable, "-m", "jbeams", *study, "100000"]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        wait_for(Path("shared/.writing").exists)
        errors = [run(*study, 2, flag)[2] for flag in ("--overwrite", "--resume")]
        process.kill()
    assert all("Another fit or study is writing" in error for error in errors)
    assert run(*study, 2, "--overwrite")[0] == 0


@pytest.mark.integration
def test_a_cache_that_a_full_disk_has_damaged_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE")

    def simulate(most_bytes=-1):
        limit = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({most_bytes},) * 2)"
        arguments = [
            "-Bc",
            f"{limit}; import jbeams.__main__",
            "simulate",
            "line",
            "--out",
            "m.csv",
        ]
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert "cache" not in done.stderr
        return {path: path.stat().st_size for path in tmp_path.glob("cache/*/*-cache")}

    simulate(most_bytes=8000)
    whole = simulate()
    largest = max(whole, key=whole.get)
    assert whole[largest] > 8000
    largest.write_bytes(largest.read_bytes()[:8000])
    assert simulate()[largest] > 8000
