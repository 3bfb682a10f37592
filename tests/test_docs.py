"""Runs the code blocks of each page, in order, in a folder of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jbeams
from jbeams.analysis._inputs import FILE_KEYS
from jbeams.models._registry import MODELS
from jbeams.study._scenarios import SCENARIOS
from jbeams.study._settings import StudySettings
from jbeams.tables._releases import MIRROR, RELEASES
from tests.support import serving

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# A SLURM that runs its jobs here.
SLURM = {"sbatch": 'setsid bash "$1" >/dev/null 2>&1 & echo $!', "scancel": 'kill -- "-$1"'}
ON_LOCALHOST = {
    "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": str(
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    ),
    "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": "['--host', '127.0.0.1', '--no-dashboard']",
    "no_proxy": "127.0.0.1",
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def test_links_and_make_targets_exist():
    targets = re.search(r"\.PHONY:((?:.*\\\n)*.*)", (ROOT / "Makefile").read_text())[1].split()
    for page in PAGES:
        text = page.read_text()
        assert set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)) <= set(targets)
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / (path or page.name)
            assert linked.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [re.sub("[,']", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.integration
def test_the_site_builds_with_every_public_name_and_setting(tmp_path):
    """The build is strict, so a warning or a broken link fails it."""
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    python, settings = (
        (tmp_path / f"reference/{n}.html").read_text() for n in ("python", "settings")
    )
    for name in jbeams.__all__:
        inner = getattr(getattr(jbeams, name), "__all__", None)
        for public in [f"{name}.{each}" for each in inner] if inner else [name]:
            assert f'id="jbeams.{public}"' in python
    keys = {*FILE_KEYS, *(f"sim.{key}" for kind in SCENARIOS.values() for key in kind.model_fields)}
    for kind in (StudySettings, *MODELS.values()):
        keys |= {key for key, field in kind.model_fields.items() if not field.exclude}
    assert {key for key in keys if f"<code>{key}</code>" not in settings} == {"selection"}
    assert "<math" in (tmp_path / "ideas.html").read_text()


@pytest.fixture
def environment(tmp_path, public_data):
    tools, mirror = tmp_path / "bin", tmp_path / "mirror"
    tools.mkdir()
    for name, script in SLURM.items():
        (tools / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tools / name).chmod(0o755)
    (mirror / RELEASES["union3"].folder).mkdir(parents=True)
    for name in RELEASES["union3"].files:
        shutil.copy(public_data / "union3" / name, mirror / RELEASES["union3"].folder)
    shutil.copytree(public_data / "probes/bao/desi_bao_dr2", mirror / RELEASES["desi-dr2"].folder)
    shutil.copytree(public_data / "union3/release", mirror / RELEASES["union3.1"].folder)
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
    with serving(mirror) as address:
        yield os.environ | ON_LOCALHOST | {"PATH": path, MIRROR: address}


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.stem)
def test_the_blocks_run(page, tmp_path, environment):
    run_blocks(page, tmp_path, environment, sys.executable)


def run_blocks(page, folder, environment, interpreter):
    def run(*arguments):
        with subprocess.Popen(
            arguments, cwd=folder, env=environment, start_new_session=True
        ) as process:
            try:
                assert process.wait(600) == 0, arguments[-1]
            except BaseException:
                subprocess.call(["pkill", f"-{signal.SIGKILL:d}", "-g", str(process.pid)])
                raise

    python = []
    for language, code in blocks(page):
        if language == "toml":
            (folder / code.split()[1]).write_text(code)
        elif language == "python":
            python.append(code)
        else:
            assert language == "sh"
            run("bash", "-ec", re.sub(r"^make .*", "", code, flags=re.MULTILINE))
    if python:
        run(interpreter, "-c", "\n".join(python))
