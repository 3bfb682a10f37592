"""Runs the code blocks of a page of the manual, in order, in a folder of its own."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest

import jbeams
from jbeams.cli import main
from jbeams.tables._releases import MIRROR, RELEASES
from tests.support import serving

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# A SLURM that runs its jobs here. It reads a job before it returns, as Dask then deletes the file.
SLURM = {
    "sbatch": 'job=$(<"$1"); setsid bash -c "$job" >/dev/null 2>&1 & echo $!',
    "scancel": 'kill -- "-$1"',
}
ON_LOCALHOST = {
    "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": str(
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    ),
    "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": "['--host', '127.0.0.1', '--no-dashboard']",
    "no_proxy": "127.0.0.1",
}
PUBLISHED = {
    "union3": "union3",
    "union3.1": "union3/release",
    "desi-dr2": "probes/bao/desi_bao_dr2",
}
# In CI. `make test-docs` runs these commands as they stand.
QUICKER = {"jbeams fit unity-dust union3.1/": ["--method", "map", "--set", "starts=1"]}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def environment(tmp_path, public_data, page):
    """With a mirror of what the `page` fetches."""
    tools, mirror = tmp_path / "bin", tmp_path / "mirror"
    tools.mkdir()
    mirror.mkdir()
    for name, script in SLURM.items():
        (tools / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tools / name).chmod(0o755)
    for name in re.findall(r"^jbeams fetch (\S+)", page.read_text(), re.MULTILINE):
        folder = mirror / RELEASES[name].folder
        shutil.copytree(public_data / PUBLISHED[name], folder, dirs_exist_ok=True)
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
    with serving(mirror) as address:
        yield ON_LOCALHOST | {"PATH": path, MIRROR: address}


def run_afresh(page, folder, environment, interpreter):
    """As a reader does, with a new process for each command."""
    for language, code in _programs(page, folder):
        program = ("bash", "-ec") if language == "sh" else (interpreter, "-c")
        _run(*program, code, cwd=folder, env=os.environ | environment)


def run_here(page, folder, environment):
    """In this process as far as possible, which saves most of the importing and compiling."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jbeams.FitWarning)
        patch.chdir(folder)
        patch.setattr("jbeams.cli._output.draw_report", lambda *arguments: True)  # of each fit
        for name, value in environment.items():
            patch.setenv(name, value)
        for language, code in _programs(page, folder, with_clusters=False):
            if language == "sh":
                _run_commands(code)
            else:
                try:
                    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
                finally:
                    jax.config.update("jax_enable_x64", False)


def _programs(page, folder, with_clusters=True):
    """The blocks of Python are one program, which comes last. A block of TOML is a file."""
    python = []
    for language, code in blocks(page):
        if "dask" in code and not with_clusters:  # each worker imports and compiles anew
            continue
        if language == "toml":
            (folder / code.split()[1]).write_text(code)
        elif language == "python":
            python.append(code)
        else:
            assert language == "sh"
            yield language, re.sub(r"^make .*", "", code, flags=re.MULTILINE)
    if python:
        yield "python", "\n".join(python)


def _run_commands(code):
    if re.search(r"[&$|]", code):
        _run("bash", "-ec", code)
        return
    for line in filter(None, code.replace("\\\n", "").splitlines()):
        quicker = next((more for start, more in QUICKER.items() if line.startswith(start)), [])
        if line.startswith("jbeams "):
            assert main(shlex.split(line, comments=True)[1:] + quicker) == 0, line
        else:
            _run("bash", "-ec", line)


def _run(*arguments, **options):
    with subprocess.Popen(arguments, start_new_session=True, **options) as process:
        try:
            assert process.wait(600) == 0, arguments[-1]
        except BaseException:
            subprocess.call(["pkill", f"-{signal.SIGKILL:d}", "-g", str(process.pid)])
            raise
