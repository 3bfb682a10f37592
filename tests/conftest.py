import gc
import os
from pathlib import Path

import jax
import pytest

from jbeams.cli import main
from jbeams.inference import _workers
from jbeams.inference._processor import processor
from tests import public
from tests.support import beams_table

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow the lowering of a program
jax.config.update("jax_cpu_enable_async_dispatch", False)

# Compiling is most of the tests' time. Subprocesses inherit these flags.
_LEVEL = os.environ.get("JBEAMS_TEST_OPTIMISATION", "0")  # longer fits repay 1
_QUICK = [f"--xla_backend_optimization_level={_LEVEL}", "--xla_llvm_disable_expensive_passes=true"]
_QUICK += ["--xla_cpu_parallel_codegen_split_count=1"]  # the workers keep every core busy
_QUICK += ["--xla_disable_hlo_passes=while-loop-invariant-code-motion"] * (_LEVEL == "0")
_QUICK += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
if "optimization_level" not in (_GIVEN := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = " ".join([*_GIVEN.split(), *_QUICK])

# Every core has a worker, so XLA's threads would only spin. The longer tests keep two of ours.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    _CORES = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {_CORES[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % len(_CORES)]})
    if _LEVEL != "0":
        _workers._usable_cores = lambda: 2

gc.set_threshold(200_000)  # as the command does

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Workers and subprocesses share their compiled programs, and leave the user's home alone."""
    own = tmp_path_factory.getbasetemp()
    of_the_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    folder = os.environ.get("JBEAMS_TEST_CACHE", str(of_the_run / "compiled"))
    folder = str(Path(folder, processor()))  # as a command would have it
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.04)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        patch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "-1")
        patch.setenv("JBEAMS_PROGRAM_CACHE", "")  # or commands would not use that cache
        yield


@pytest.fixture
def float64():
    """For tests of building blocks. Fits run without it, as they do for users."""
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def public_data():
    usual = "../shared/data" if (ROOT / "../shared/data").is_dir() else ".test-data"
    return public.Folder(ROOT / os.environ.get("JBEAMS_TEST_DATA", usual))  # tests change folder


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, request):
    """Runs jbeams in a scratch folder with beams.csv; gives status, output and error output."""
    monkeypatch.chdir(tmp_path)
    if "with_report" not in request.keywords:  # it takes longer than most fits here
        for step in ("prepare_report", "draw_report"):
            monkeypatch.setattr(f"jbeams.cli._output.{step}", lambda *arguments: True)
    beams_table().to_csv("beams.csv", index=False)

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
