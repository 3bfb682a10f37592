"""jbeams as users get it: with only its own dependencies, away from the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_docs import environment, run_blocks  # noqa: F401

ROOT = Path(__file__).parent.parent.resolve()


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_and_from_git(tmp_path):
    def run(*arguments):
        subprocess.run(arguments, cwd=tmp_path, check=True)

    run(sys.executable, "-m", "venv", "env")
    pip, jbeams = (tmp_path / "env/bin" / name for name in ("pip", "jbeams"))
    run(pip, "wheel", "--quiet", "--no-deps", ROOT)
    sources = {"wheel": next(tmp_path.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for name, source in sources.items():
        run(pip, "install", "--quiet", "--no-compile", source)
        run(jbeams, "demo", "--out", name)
        page = (tmp_path / name / "report.html").read_text()
        assert (page.count("<img"), "could not be drawn" in page) == (6, False)
        run(pip, "uninstall", "--quiet", "--yes", "jbeams")


@pytest.mark.slow
def test_the_tutorials_run_from_a_wheel(tmp_path, environment):  # noqa: F811
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    tools = tmp_path / "env/bin"
    subprocess.run(
        [tools / "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True
    )
    subprocess.run(
        [tools / "pip", "install", "--quiet", "--no-compile", *tmp_path.glob("*.whl")], check=True
    )
    environment["PATH"] = os.pathsep.join([str(tools), os.defpath])
    for page in sorted(ROOT.glob("docs/tutorials/*.md")):
        (folder := tmp_path / page.stem).mkdir()
        run_blocks(page, folder, environment, tools / "python")
        for image in re.findall(r"images/(.*\.png)", page.read_text()):
            assert (folder / image).exists()
