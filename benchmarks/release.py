"""Today's code against the first release, in fresh processes that take turns.

The release is unpacked from git, and runs on the same packages.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import measure, one_core, show

COMMIT = "3cc3139"
ROOT = Path(__file__).resolve().parent.parent
ESS_DRAWS = 1500  # for each chain: the default stops at convergence, short of an ESS of 5,000
SURVEYS = 40


class Rivals:
    def __init__(self, scratch):
        self.scratch = Path(scratch)
        archive = self.scratch / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, COMMIT, "jbeams"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(self.scratch / "released", filter="data")
        self.paths = {"released": self.scratch / "released", "today": ROOT}

    def environment(self, version, cache=None):
        """With the compiled programs in the folder `cache`; by default a new one."""
        return {
            "PYTHONPATH": str(self.paths[version]),
            "PYTHONSAFEPATH": "1",
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": str(cache or tempfile.mkdtemp(dir=self.scratch)),
        }

    def command(self, version, *arguments, cache=None):
        """Its cost, and its summary."""
        out = Path(tempfile.mkdtemp(dir=self.scratch))
        cost = measure(
            ["-m", "jbeams", *arguments, "--out", out],
            environment=self.environment(version, cache),
            statuses=(0, 3),
        )
        return cost, json.loads((out / "summary.json").read_text())

    def union3(self, folder, repeats):
        """Ratios of wall time, and of effective draws per core-second."""
        fit = ["fit", "unity-dust", folder / "union3.csv"]
        fit += ["--systematics", folder / "union3_systematics.csv.gz"]
        reference = pd.DataFrame(json.loads((folder / "reference.json").read_text())["parameters"])
        kinds = {"released": [], "today": [], "today, longer": ["--draws", ESS_DRAWS]}
        rows = {}
        for seed in range(repeats):
            for kind, options in kinds.items():
                cost, summary = self.command(kind.split(",")[0], *fit, *options, "--seed", seed)
                found = pd.DataFrame(summary["parameters"])[reference.columns]
                offsets = (found.loc["mean"] - reference.loc["mean"]) / reference.loc["sd"]
                rows[kind, seed] = cost | {
                    "converged": summary["diagnostics"]["converged"],
                    "ESS": found.loc["ess"].median(),
                    "omega_m": found.loc["mean", "omega_m"],
                    "worst offset": offsets.abs().max(),
                }
        table = _shown(rows)
        rate = table["ESS"] / table["core s"]
        return _over(table["wall s"]), (rate["today, longer"] / rate["released"]).to_numpy()

    def gradient(self, folder, rounds=15):
        """Both processes stay, and time a hundred gradients on one core whenever they are asked."""
        workers = {
            version: subprocess.Popen(
                [sys.executable, ROOT / "benchmarks/gradient_timer.py", folder],
                env=os.environ | self.environment(version),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                preexec_fn=lambda: os.sched_setaffinity(0, one_core()),
            )
            for version in self.paths
        }
        for worker in workers.values():
            worker.stdout.readline()
        rows = {}
        for turn in range(rounds):
            for version, worker in workers.items():
                print(file=worker.stdin, flush=True)
                rows[version, turn] = float(worker.stdout.readline())
        for worker in workers.values():
            worker.communicate()
        seconds = pd.Series(rows)
        show(1e3 * seconds.groupby(level=0).median().to_frame("ms a gradient"))
        return _over(seconds)

    def line(self, table, repeats):
        rows = {}
        for turn in range(-1, repeats):  # the first fills the caches
            for version in self.paths:
                cache = self.scratch / f"line-{version}"
                rows[version, turn] = self.command(version, "fit", "line", table, cache=cache)[0]
        return _over(_shown({key: row for key, row in rows.items() if key[1] >= 0})["wall s"])

    def surveys(self, repeats):
        """The release takes a quarter of an hour, so it runs once, amid our repeats."""
        turns = [("today", seed) for seed in range(repeats)]
        turns.insert(repeats // 2, ("released", 0))
        rows = {}
        for version, seed in turns:
            study = ["study", "photometric", "--runs", SURVEYS, "--seed", seed, "--no-report"]
            cost, summary = self.command(version, *study)
            omega_m = summary["parameters"]["omega_m"]
            figures = {key: omega_m[key] for key in ("ess", "bias", "bias_err", "pull_sd")}
            rows[version, seed] = cost | figures | {"failed": summary["failed"]}
        seconds = _shown(rows)["wall s"]
        return seconds["released", 0] / seconds["today"].to_numpy()


def longer_catalogue(repeats):
    """Time for 3 % more rows than any before, over that for as many as before, in one process."""
    import jbeams
    from jbeams.study._scenarios import BeamsScenario

    def seconds(count, seed):
        table, start = BeamsScenario(n=count).catalogue(seed), time.perf_counter()
        jbeams.fit(jbeams.models.Beams(), table)
        return time.perf_counter() - start

    ratios = []
    for count in 1000 * np.arange(1, repeats + 1):
        _, same, longer = seconds(count, 0), seconds(count, 1), seconds(round(1.03 * count), 2)
        ratios.append(longer / same)
    return ratios


def _shown(rows):
    show(table := pd.DataFrame(rows).T.infer_objects().sort_index())
    return table


def _over(seconds):
    return (seconds["released"] / seconds["today"]).to_numpy()
