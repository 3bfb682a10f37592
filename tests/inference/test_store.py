"""Programs on disk: found again by another process, and never mistaken for each other."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jbeams import models
from jbeams.analysis._posterior import Posterior
from jbeams.inference import _programs, _store
from jbeams.inference._nuts import advance
from tests.study.test_study import Mean
from tests.support import analysed, beams_table

KEY_OF_A_POSTERIOR = """
from jbeams import models
from jbeams.inference import _store
from tests.support import analysed, beams_table
posterior = analysed(models.Beams(), beams_table()).posterior
print(_store._key(type(posterior).log_density, posterior))
"""


def doubled(values):
    return 2 * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(_store, "folder", lambda: tmp_path)
    monkeypatch.setattr(_store, "_KNOWN_CODE", {*_store._KNOWN_CODE, __name__.partition(".")[0]})
    return tmp_path


def test_a_stored_program_is_not_compiled_again_and_a_damaged_one_is(folder, compilations):
    def compiles():
        compilations.clear()
        assert _programs.compiled(doubled)(np.arange(3.0)).tolist() == [0, 2, 4]
        return any("doubled" in event["fun_name"] for event in compilations)

    assert [compiles(), compiles()] == [True, False]
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert [compiles(), compiles()] == [True, False]


def test_an_array_is_one_kind_of_argument_in_numpy_and_in_jax():
    program, values = _programs.compiled(doubled), np.ones(3, np.float32)
    assert program(values).tolist() == program(jax.device_put(values)).tolist() == [2, 2, 2]
    assert len(_programs._executables(program)) == 1


@pytest.fixture
def jaxs_entries():
    """Lists those of its own cache, which takes even the quickest program."""
    least = "jax_persistent_cache_min_compile_time_secs"
    usual = getattr(jax.config, least)
    jax.config.update(least, 0)
    yield lambda name: list(Path(jax.config.jax_compilation_cache_dir).glob(f"jit_{name}*-cache"))
    jax.config.update(least, usual)


def test_a_program_is_kept_whole_in_one_of_the_two_caches(folder, jaxs_entries, monkeypatch):
    def running_sums(values):
        return jax.numpy.cumsum(jax.numpy.sin(values))

    def entries_after_two_runs():
        for _ in range(2):
            assert _programs.compiled(running_sums)(np.zeros(99)).sum() == 0
        return len(jaxs_entries("running_sums")), len(list(folder.iterdir()))

    with monkeypatch.context() as patch:
        patch.setattr(_store, "_KNOWN_CODE", set())  # as for a model of the user's
        assert entries_after_two_runs() == (1, 0)
    assert entries_after_two_runs() == (1, 1)


def test_another_processor_does_not_load_it(folder, monkeypatch):
    _programs.compiled(doubled)(np.zeros(1))
    monkeypatch.setattr(_store, "processor", lambda: "another")
    _programs.compiled(doubled)(np.zeros(1))
    assert len(list(folder.iterdir())) == 2


def test_the_oldest_files_go_when_the_folder_is_full(folder, monkeypatch):
    program = _programs.compiled(doubled)
    program(np.zeros(1))
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(_store, "_MOST_BYTES", 1.5 * oldest.stat().st_size)
    program(np.zeros(2))
    assert len(list(folder.iterdir())) == 1
    assert not oldest.exists()


def test_whatever_changes_a_program_changes_its_key():
    def key(model, table=None, function=Posterior.log_density, **settings):
        table = beams_table() if table is None else table
        return _store._key(function, analysed(model, table, **settings).posterior)

    usual = models.Beams()
    keys = [
        key(usual),
        key(usual, beams_table(size=900)),
        key(usual, fix={"mu_b": 2}),
        key(usual, prior={"mu_b": "normal(0, 5)"}),
        key(models.Beams(weights="uncertain")),
        key(usual, function=Posterior.log_likelihood),
        *(key(usual, function=advance(block)._function) for block in (25, 250)),
    ]
    assert len(set(keys) - {None}) == len(keys)
    assert key(usual, beams_table(seed=1)) == keys[0]
    assert key(Mean()) is None
    assert key(usual, terms=[lambda parameters: parameters["mu_a"]]) is None


@pytest.mark.integration
def test_other_processes_find_the_same_key():
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", KEY_OF_A_POSTERIOR],
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    ]
    first, second = (process.communicate()[0].strip() for process in processes)
    assert first == second
    assert len(first) == 64


def test_an_option_that_this_jaxlib_lacks_does_no_harm():
    assert _programs.Program(doubled, {"xla_no_such_option": True})(np.ones(1)) == 2
