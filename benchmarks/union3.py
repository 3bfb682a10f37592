"""Effective draws per core-second on Union3: jbeams against sampling the latent values.

    python benchmarks/union3.py FOLDER_WITH_UNION3

Each fit is a fresh process on one core, so start-up, compilation, optimisation and warm-up all
count.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import NUMPYRO_ALLOCATOR, measure, one_core, show

from jbeams.inference._convergence import bulk_ess


def run_jbeams(table, systematics, scratch, seed, cores):
    out = scratch / f"jbeams-{seed}"
    command = ["-m", "jbeams", "fit", "unity-dust", table, "--systematics", systematics]
    cost = measure([*command, "--seed", seed, "--draws", 1500, "--out", out, "--no-report"], cores)
    summary = json.loads((out / "summary.json").read_text())
    steps = summary["diagnostics"]["mean_steps"]
    return cost | {"steps": steps}, pd.DataFrame(summary["parameters"]).T


def run_baseline(table, systematics, scratch, cores, names):
    script, out = Path(__file__).with_name("latent_baseline.py"), scratch / "baseline.npz"
    cost = measure([script, table, systematics, out], cores, NUMPYRO_ALLOCATOR)
    with np.load(out) as stored:
        draws, steps = np.column_stack([stored[name] for name in names]), stored["num_steps"].mean()
    ess = bulk_ess(draws[None])
    summary = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), "ess": ess}
    return cost | {"steps": steps}, pd.DataFrame(summary, names)


def ratios(folder, repeats=3):
    files = Path(folder, "union3.csv"), Path(folder, "union3_systematics.csv.gz")
    reference = json.loads(Path(folder, "reference.json").read_text())["parameters"]
    reference, names = pd.DataFrame(reference).T, list(reference)
    with tempfile.TemporaryDirectory() as scratch:
        runs = {"baseline": run_baseline(*files, Path(scratch), one_core(), names)}
        for seed in range(repeats):
            runs[f"jbeams, seed {seed}"] = run_jbeams(*files, Path(scratch), seed, one_core())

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
    show(table.assign(ratio=rate / rate["baseline"]))
    print("worst offset: of a mean from reference.json, in its standard deviations")
    return rate.drop("baseline").to_numpy() / rate["baseline"]


if __name__ == "__main__":
    ratios(sys.argv[1])
