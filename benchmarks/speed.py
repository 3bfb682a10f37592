"""The speed of whole commands, against the last release and against emcee.

python benchmarks/speed.py DATA_FOLDER [--repeats N] [GROUP]...
"""

import argparse
import platform
import tempfile
import time
from pathlib import Path

import emcee_baseline
import jax
import numpy as np
import pandas as pd
from release import VERSIONS, Rivals
from timing import measure, one_core, processor, show

import jbeams
from jbeams.study._scenarios import BeamsScenario

STUDIES = {
    "map": ("beams", 10_000, "map", "mu_a"),
    "importance": ("beams", 10_000, "importance", "mu_a"),
    "nuts": ("beams", 1000, "nuts", "mu_a"),
    "surveys": ("photometric", 40, "nuts", "omega_m"),
    "photo-z": ("photometric", 10, "map", "omega_m", "--set", "sim.photo_z=0.04"),
}
FITS = {
    "union3": "unity-dust @union3/union3.csv --systematics @union3/union3_systematics.csv.gz",
    "line": "line @hogg/table1.csv",
    "pantheon": "hubble @pantheon_plus/Pantheon+SH0ES.dat --set cuts.z=[0.01,3] "
    "--cov @pantheon_plus/Pantheon+SH0ES_STAT+SYS.cov",
    "des": "unity-dust @des_dovekie/DES-Dovekie_Metadata.csv --set columns.prob=PROB_SNNV19",
    "cuts": "unity-dust @pantheon_plus/SIM_0001.FITRES.gz --method map --set cuts.z=[0.01,3] "
    "--set cuts.c=[-0.3,0.3] --set cuts.x1=[-3,3]",
    "union21": "unity @union21/union21.csv",
}
"""@ marks a file of the data folder, which may be gzipped there."""
ALSO_WARM, QUICK = {"union3", "line"}, {"line", "pantheon"}
GROUPS = [*STUDIES, *FITS, "gradient", "rows"]
QUICK_REPEATS = 5


def study(rivals, group, repeats):
    scenario, runs, method, name, *settings = STUDIES[group]

    def once(version, seed):
        options = ["--runs", runs, "--method", method, "--seed", seed, "--no-report", *settings]
        cost, summary = rivals.command(version, "study", scenario, *options)
        found = {key: summary["parameters"][name][key] for key in ("ess", "pull_sd")}
        return cost | found | {key: summary.get(key) for key in ("failed", "on_host")}

    table, label = rivals.in_turns(once, repeats), f"{runs:,} {scenario} runs by {method}"
    label = " ".join([label, *settings[1::2]])
    if scenario != "beams" or method == "map":
        return speed_and_memory(label, table)
    rates = runs * table["ess"] / table["wall s"]
    return speed_and_memory(f"{label}, per effective draw", table, 1 / rates) | {
        f"{label}: ESS a second over emcee's": rates["today"] / emcee_baseline.ess_per_second()
    }


def fits(rivals, label, arguments, repeats):
    """Each version fills an empty cache, and for some groups then fits from it."""
    posteriors = {}

    def once(version, seed):
        cache = rivals.scratch / f"{label}-{version}-{seed}"
        cost, summary = rivals.command(version, "fit", *arguments, "--seed", seed, cache=cache)
        rows = posteriors[version, seed] = pd.DataFrame(summary["parameters"]).T.astype(float)
        found = {"least ESS": rows["ess"].min(), **rows.iloc[0][["mean", "sd"]]}
        return cost | found | {"draws": summary["diagnostics"].get("draws")}

    found = {}
    for cache in ["empty", *["warm"] * (label in ALSO_WARM)]:
        found |= speed_and_memory(f"{label}, {cache} cache", rivals.in_turns(once, repeats))
    gaps = [gaps_between(*(posteriors[each, seed] for each in VERSIONS)) for seed in range(repeats)]
    return found | {f"{label}: {key}": [own[key] for own in gaps] for key in gaps[0]}


def gaps_between(first, second):
    """Returns how far two summaries differ at most. Only draws have a Monte Carlo error."""
    shift, widening = (first["mean"] - second["mean"]) / first["sd"], first["sd"] / second["sd"]
    error = np.sqrt(1 / first["ess"] + 1 / second["ess"])
    unit = "sd" if error.isna().all() else "Monte Carlo errors"
    return {
        f"largest shift of a mean, in {unit}": (shift / error.fillna(1)).abs().max(),
        "largest ratio of two sd": np.exp(np.log(widening).abs().max()),
    }


def gradient(rivals, data):
    def once(version, _):
        script, out = Path(__file__).with_name("gradient.py"), rivals.scratch / "seconds"
        measure([script, data / "union3", out], one_core(), rivals.importing(version))
        return {"ms": 1e3 * float(out.read_text())}

    times = rivals.in_turns(once, 3)["ms"]
    return {"Union3's gradient: times as fast as the release": times["released"] / times["today"]}


def speed_and_memory(label, table, seconds=None):
    seconds, peak = table["wall s"] if seconds is None else seconds, table["peak GB"]
    return {
        f"{label}: times as fast as the release": seconds["released"] / seconds["today"],
        f"{label}: peak memory over the release's": peak["today"] / peak["released"],
    }


def longer_catalogue():
    """Time for 3 % more rows than any before, over that for as many as before, in one process."""

    def seconds(count, seed):
        table, start = BeamsScenario(n=count).catalogue(seed), time.perf_counter()
        jbeams.fit(jbeams.models.Beams(), table)
        return time.perf_counter() - start

    ratios = []
    for count in 1000 * np.arange(1, QUICK_REPEATS + 1):
        _, same, longer = seconds(count, 0), seconds(count, 1), seconds(round(1.03 * count), 2)
        ratios.append(longer / same)
    return {"3 % more rows: time over that for the same number": ratios}


def found_in(data, word):
    if not word.startswith("@"):
        return word
    return packed if (packed := data / f"{word[1:]}.gz").exists() else data / word[1:]


def ratios_of(group, rivals, data, repeats):
    if group in FITS:
        arguments = [found_in(data, word) for word in FITS[group].split()]
        return fits(rivals, group, arguments, QUICK_REPEATS if group in QUICK else repeats)
    if group == "gradient":
        return gradient(rivals, data)
    return longer_catalogue() if group == "rows" else study(rivals, group, repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=", ".join(GROUPS))
    parser.add_argument("--repeats", type=int, default=1, help="of the groups that take minutes")
    options, rows = parser.parse_intermixed_args(), {}
    if unknown := {*options.groups} - {*GROUPS}:
        parser.error(f"There is no group {', '.join(unknown)}.")
    with tempfile.TemporaryDirectory() as scratch:
        rivals = Rivals(scratch)
        for group in options.groups:
            print(group, flush=True)
            rows |= ratios_of(group, rivals, options.data.resolve(), options.repeats)
    table = [(np.median(r), min(r), max(r), len(r)) for r in rows.values()]
    print(f"{processor()}; Python {platform.python_version()}; JAX {jax.__version__}")
    show(pd.DataFrame(table, list(rows), ["median", "least", "most", "repeats"]))
