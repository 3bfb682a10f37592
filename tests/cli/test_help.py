import os
import subprocess
import sys
from pathlib import Path

import pytest

from jbeams.cli._app import app
from jbeams.models._registry import MODELS

COMMANDS = [name for name in app if not name.startswith("-")]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(command, name):
    status, out, _ = command(name, "--help")
    assert (status, f"Example: jbeams {name}" in " ".join(out.split())) == (0, True)


@pytest.mark.parametrize("arguments", [("fit", "--help"), ("--version",), ("fetch",)])
def test_these_do_not_wait_for_jax(arguments):
    arguments = [sys.executable, "-X", "importtime", "-m", "jbeams", *arguments]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert run.stdout
    assert "jax" not in [line.split()[-1] for line in run.stderr.splitlines()]


@pytest.mark.parametrize("name", MODELS)
def test_every_setting_is_listed_and_explained(command, name):
    status, out, _ = command("settings", name)
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line.strip()}
    assert (status, rows["max_draws"][0]) == (0, "10000")
    assert all(len(rows[key]) > 2 for key in MODELS[name]().model_dump())


def test_compiled_programs_are_kept_in_the_users_cache(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    arguments = [sys.executable, "-m", "jbeams", "simulate", "line", "--out", tmp_path / "mock.csv"]
    subprocess.run(arguments, env=environment, check=True)
    assert list(tmp_path.glob("**/jbeams/*/jit_*"))


@pytest.mark.slow
def test_another_process_lowers_the_same_program():
    """Or the cache would never be hit."""
    code = (
        "from tests.support import *; from jbeams.inference._density import *\n"
        "prior = {'mu_a': 'truncated_normal(0, 1, -2, 2)'}\n"
        "posterior = analysed(jbeams.models.Beams(), beams_table(), prior=prior).posterior\n"
        "with jax.enable_x64():\n"
        "    print(jax.jit(potential_and_gradient).lower(np.zeros(4), posterior).as_text())"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    )
    assert first == second
