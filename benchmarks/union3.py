"""Effective draws per core-second on Union3: jbeams against sampling the latent values.

    python benchmarks/union3.py FOLDER_WITH_UNION3

Each fit is a fresh process on one core, so start-up, compilation, optimisation and warm-up all
count. A last fit uses every core, for the time that a user waits. Linux only.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jbeams.inference._arviz import bulk_ess

# Without these, glibc's heap fragments under the baseline's one long loop, to over 20 GB.
BASELINE_ALLOCATOR = {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"}


def measure(arguments, cores, environment=None):
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        env=os.environ | (environment or {}),
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{process.args} ended with status {process.returncode}")
    return {
        "cores": len(cores),
        "wall s": time.perf_counter() - start,
        "core s": usage.ru_utime + usage.ru_stime,
        "peak GB": usage.ru_maxrss * 1024 / 1e9,
    }


def run_jbeams(table, systematics, scratch, seed, cores):
    out = scratch / f"jbeams-{seed}"
    command = ["-m", "jbeams", "fit", "unity-dust", table, "--systematics", systematics]
    cost = measure([*command, "--seed", seed, "--out", out], cores)
    summary = json.loads((out / "summary.json").read_text())
    steps = summary["diagnostics"]["mean_steps"]
    return cost | {"steps": steps}, pd.DataFrame(summary["parameters"]).T


def run_baseline(table, systematics, scratch, cores, names):
    script, out = Path(__file__).with_name("latent_baseline.py"), scratch / "baseline.npz"
    cost = measure([script, table, systematics, out], cores, BASELINE_ALLOCATOR)
    with np.load(out) as stored:
        draws, steps = np.column_stack([stored[name] for name in names]), stored["num_steps"].mean()
    ess = bulk_ess(draws[None])
    summary = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), "ess": ess}
    return cost | {"steps": steps}, pd.DataFrame(summary, names)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="one-core fits by jbeams")
    options = parser.parse_args()
    files = options.folder / "union3.csv", options.folder / "union3_systematics.csv.gz"
    reference = json.loads((options.folder / "reference.json").read_text())["parameters"]
    reference, names = pd.DataFrame(reference).T, list(reference)
    all_cores = os.sched_getaffinity(0)
    one_core = {max(all_cores)}

    with tempfile.TemporaryDirectory() as scratch:
        runs = {"baseline": run_baseline(*files, Path(scratch), one_core, names)}
        for seed, cores in enumerate([*[one_core] * options.repeats, all_cores]):
            runs[f"jbeams, seed {seed}"] = run_jbeams(*files, Path(scratch), seed, cores)

    rows = {}
    for label, (cost, summary) in runs.items():
        summary = summary.loc[names]
        rows[label] = cost | {
            "median ESS": summary["ess"].median(),
            "least ESS": summary["ess"].min(),
            "omega_m": summary.loc["omega_m", "mean"],
            "its sd": summary.loc["omega_m", "sd"],
            "worst offset": ((summary["mean"] - reference["mean"]) / reference["sd"]).abs().max(),
        }
    table = pd.DataFrame(rows).T
    rate = table["median ESS"] / table["core s"]
    print(table.assign(ratio=rate / rate["baseline"]).to_string(float_format="{:.4g}".format))
    print("ratio: median ESS per core-second, over the baseline's")
    print("worst offset: of a mean from reference.json, in its standard deviations")


if __name__ == "__main__":
    main()
