"""Checks a GPU against the CPU, and then times it. It runs from the source tree, without pytest.

    python -m tests.gpu [DATA_FOLDER]

Without a GPU, the CPU stands in for one, with the GPU's batching.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jbeams
from jbeams.inference import _device
from jbeams.study._scenarios import BeamsScenario

METHODS = ("map", "importance", "nuts")
FIELDS = ("mean", "sd", "ess")
RUNS, SIGMAS = 8, 4.5
ROUNDING = 1e-3  # of a standard deviation: where the search for a mode may stop
UNION3 = 0.334, 0.025  # omega_m (Rubin, Hoyt, Aldering & Perlmutter 2026)


def answers():
    """Returns the means, standard deviations and ESS of a fit and of a study, by each method."""
    found, table = {}, BeamsScenario().catalogue(0)
    for method in METHODS:
        fit = jbeams.fit(jbeams.models.Beams(), table, method=method).summary()
        width = RUNS if _device.is_accelerator() else None
        runs = jbeams.study.run("beams", RUNS, method=method, width=width).runs
        found[f"a fit by {method}"] = {field: list(fit[field]) for field in FIELDS}
        found[f"a study by {method}"] = {
            field: runs.filter(regex=rf"\.{field}$").to_numpy().ravel().tolist() for field in FIELDS
        }
    return found


def disagreement(ours, theirs):
    """Returns the greatest difference of a mean or a standard deviation, over what is allowed."""
    ess = np.array([ours["ess"] or np.nan, theirs["ess"] or np.nan])
    by_chance = np.nan_to_num(SIGMAS * np.sqrt(np.sum(1 / ess, axis=0)))
    misses = [np.subtract(ours[field], theirs[field]) for field in ("mean", "sd")]
    # A standard deviation gets twice as much, since squares mix slowly.
    allowed = np.outer([1, 2], (ROUNDING + by_chance) * np.array(theirs["sd"]))
    return float(np.nan_to_num(np.abs(misses) / allowed, nan=np.inf).max())


def compared():
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.gpu", "--answers"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as reference:
        ours, theirs = answers(), json.loads(reference.communicate()[0])
    for name in ours:
        share = disagreement(ours[name], theirs[name])
        yield f"{name}, against the CPU", share < 1, f"{share:.2g} of the difference allowed"


def a_study(scenario, runs, method, name, **settings):
    study = jbeams.study.run(scenario, runs, method=method, **settings)
    row, on_host = study.summary().loc[name], study._record["on_host"]
    honest = abs(row["bias"]) < row["mean_sd"] * (SIGMAS / np.sqrt(runs) + 0.2)
    return study.passed and honest, f"a bias of {row['bias']:.2g} in {name}; {on_host} on the host"


def a_fit(model, table, name, truth, margin=None, **settings):
    result = jbeams.fit(model, table, **settings)
    mean, sd = result.summary().loc[name, ["mean", "sd"]]
    right = abs(mean - truth) < (margin or SIGMAS * sd)
    return result.converged and right, f"{name} = {mean:.4f} +/- {sd:.4f}"


def union3(folder):
    table, systematics = (
        jbeams.read(folder / name) for name in ("union3.csv", "union3_systematics.csv.gz")
    )
    model, (truth, sd) = jbeams.models.UnityDust(), UNION3
    return a_fit(model, table, "omega_m", truth, sd / 5, systematics=systematics)


def timed(data, has_gpu):
    many, surveys = (4096, 32) if has_gpu else (128, 2)
    million = BeamsScenario(n=10**6).catalogue(0)
    work = {
        f"{many} beams runs by NUTS": lambda: a_study("beams", many, "nuts", "mu_a"),
        f"{surveys} photometric runs by map": lambda: a_study(
            "photometric", surveys, "map", "omega_m"
        ),
        "10^6 objects by importance sampling": lambda: a_fit(
            jbeams.models.Beams(), million, "mu_a", 0, method="importance"
        ),
    }
    if (data / "union3/union3.csv").exists():
        work["Union3 by NUTS"] = lambda: union3(data / "union3")
    else:
        print(f"Union3 is left out, since {data} does not have it.")
    for name, task in work.items():
        start = time.perf_counter()
        passed, words = task()
        yield name, passed, f"{time.perf_counter() - start:.0f} s with compiling; {words}"


def main(data):
    has_gpu, rows = _device.is_accelerator(), []
    _device.is_accelerator = lambda: True
    card = jax.devices()[0].device_kind if has_gpu else "No GPU: the CPU, with a GPU's batching"
    print(f"{card}; JAX {jax.__version__}", flush=True)
    for part in (compared(), timed(data, has_gpu)):
        for name, passed, words in part:
            print(f"{'ok    ' if passed else 'FAILED'} {name}: {words}", flush=True)
            rows.append(passed)
    return not all(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jbeams.FitWarning)  # the verdicts say what matters
    if sys.argv[1:] == ["--answers"]:
        json.dump(answers(), sys.stdout)
    else:
        sys.exit(main(Path(*sys.argv[1:])))
