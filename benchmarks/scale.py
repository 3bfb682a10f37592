"""Time and memory against the number of objects: of a gradient, and of a whole command.

    python benchmarks/scale.py [CASE]...

Each fit is a fresh process that reads a CSV file, and draws its report.
"""

import itertools
import json
import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from timing import in_turns, measure, show

from jbeams import cli
from jbeams._fit import analysis_of
from jbeams.analysis._posterior import Posterior
from jbeams.fitting._search import target_of
from jbeams.inference._density import compiled_potential, potential_and_gradient
from jbeams.inference._nuts import Chains
from jbeams.models import Beams
from jbeams.study._scenarios import BeamsScenario

FITS = {
    "beams": ("beams", "beams", "mu_a", [10**3, 10**4, 10**5, 10**6, 2 * 10**6], []),
    "hubble": ("hubble", "hubble", "omega_m", [2 * 10**6], []),
    "dust-map": ("photometric", "unity-dust", "omega_m", [10**6], ["--method", "map"]),
    "dust": ("photometric", "unity-dust", "omega_m", [10**3, 10**4, 10**5], []),
}
SEEDS = {"dust": 3}


def gradient(count):
    with jax.enable_x64():
        posterior = target_of(analysis_of(Beams(), BeamsScenario(n=count).catalogue(0))).sampled
        position = posterior.transform.locate({"mu_a": 0.0, "mu_b": 2.0, "sigma_b": 2.0})
        compiled = jax.jit(potential_and_gradient).lower(position, posterior).compile()
        seconds = np.median(in_turns({"": lambda: compiled(position, posterior)})[""])
    memory = compiled.memory_analysis()
    return {
        "ms": 1e3 * seconds,
        "ns each": 1e9 * seconds / count,
        "data MB": memory.argument_size_in_bytes / 1e6,
        "working MB": memory.temp_size_in_bytes / 1e6,
    }


def fit(scenario, model, parameter, count, seed, options):
    with tempfile.TemporaryDirectory() as out:
        table = Path(out, "mock.csv")
        settings = ["--set", f"sim.n={count}", "--seed", seed]
        measure(["-m", "jbeams", "simulate", scenario, "--out", table, *settings])
        command = [__file__, "fit", model, table, "--out", out, *options]
        cost = measure(command, environment={"GRADIENTS": f"{out}/count"}, statuses=(0, 3))
        summary = json.loads(Path(out, "summary.json").read_text())
        return cost | {
            "gradients": float(Path(out, "count").read_text()),
            "converged": summary["diagnostics"]["converged"],
            **{key: summary["parameters"][parameter][key] for key in ("mean", "sd")},
            "report MB": Path(out, "report.html").stat().st_size / 1e6,
        }


def counting_gradients(arguments):
    """The command, which then writes how many gradients it took. One of a part of the catalogue
    counts as that share of one."""
    taken, plain, run = [], compiled_potential.dispatch(object), Chains.run

    @compiled_potential.register
    def counted(posterior: Posterior):
        objective, rows = plain(posterior), posterior.data.n_objects
        return lambda position: taken.append((rows, 1)) or objective(position)

    def counted_run(*arguments, **options):
        draws, log_steps = run(*arguments, **options)
        taken.append((taken[-1][0], draws["n_steps"].sum()))
        return draws, log_steps

    Chains.run = counted_run
    status, (rows, counts) = cli.main(arguments), np.transpose(taken)
    Path(os.environ["GRADIENTS"]).write_text(str(rows @ counts / rows.max()))
    return status


def main(cases):
    rows = {}
    for case in (case for case in cases if case in FITS):
        *names, counts, options = FITS[case]
        for count, seed in itertools.product(counts, range(SEEDS.get(case, 1))):
            rows[case, count, seed] = fit(*names, count, seed, options)
            print(case, count, seed, rows[case, count, seed], file=sys.stderr)
    if rows:
        show(pd.DataFrame(rows).T.infer_objects())
    if "gradient" in cases:
        show(pd.DataFrame({10**power: gradient(10**power) for power in range(3, 8)}).T)


if __name__ == "__main__":
    if sys.argv[1:2] == ["fit"]:
        sys.exit(counting_gradients(sys.argv[1:]))
    main(sys.argv[1:] or [*FITS, "gradient"])
