"""Effective draws of mu_a per second on the catalogues of Kunz et al. (2007).

    python benchmarks/studies.py

jbeams fits them in a fresh process, with start-up and compilation counted. emcee's cost is the
same for each catalogue, so it fits fewer, on every core, and its start-up is left out.
"""

import json
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import emcee
import numpy as np
import pandas as pd
from timing import measure, show

from jbeams.inference._mixing import bulk_ess

RUNS = {"nuts": 1000, "importance": 10_000}
WALKERS, BURN_IN, STEPS = 32, 200, 1200


def catalogue(rng):
    prob = np.r_[np.ones(10), np.sqrt(rng.uniform(size=1000))]
    is_a = rng.uniform(size=prob.size) < prob
    return np.where(is_a, rng.normal(0, 0.1, prob.size), rng.normal(2, 2, prob.size)), prob


def by_emcee(seed):
    y, prob = catalogue(rng := np.random.default_rng(seed))

    def log_posterior(walkers):
        mu_a, mu_b, log_sigma = walkers.T[..., None]
        as_a = prob / 0.1 * np.exp(-0.5 * ((y - mu_a) / 0.1) ** 2)
        as_b = (1 - prob) * np.exp(-0.5 * ((y - mu_b) * np.exp(-log_sigma)) ** 2 - log_sigma)
        return np.log(as_a + as_b).sum(axis=1)

    sampler = emcee.EnsembleSampler(WALKERS, 3, log_posterior, vectorize=True)
    sampler.run_mcmc(rng.normal([0, 2, np.log(2)], [0.004, 0.1, 0.04], (WALKERS, 3)), STEPS)
    return sampler.get_chain(discard=BURN_IN)[..., 0].T


def peer(pool, fit, count):
    start = time.perf_counter()
    chains = list(pool.map(fit, range(count)))
    seconds = time.perf_counter() - start
    ess = np.median([bulk_ess(each[..., None])[0] for each in chains])
    return {"runs": count, "wall s": seconds, "ESS": ess}


def ours(method, seed):
    runs = RUNS[method]
    with tempfile.TemporaryDirectory() as out:
        options = ["--runs", runs, "--method", method, "--seed", seed, "--out", out, "--no-report"]
        cost = measure(["-m", "jbeams", "study", "beams", *options])
        summary = json.loads(Path(out, "summary.json").read_text())
    mu_a = summary["parameters"]["mu_a"]
    checks = {"failed": summary["failed"], **{key: mu_a[key] for key in ("pull_sd", "coverage68")}}
    return {
        "runs": runs,
        "wall s": cost["wall s"],
        "ESS": mu_a["ess"],
        "peak GB": cost["peak GB"],
    } | checks


def ratios(repeats=3):
    """Over emcee, for each method."""
    cores, rows = len(os.sched_getaffinity(0)), {}
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        peer(pool, by_emcee, 2 * cores)
        for repeat in range(repeats):
            rows["emcee", repeat] = peer(pool, by_emcee, 12 * cores)
            rows |= {(method, repeat): ours(method, repeat) for method in RUNS}
    table = pd.DataFrame(rows).T.sort_index()
    rate = table["runs"] * table["ESS"] / table["wall s"]
    show(table.assign(**{"ESS/s": rate}))
    return [(rate[method] / rate["emcee"]).to_numpy() for method in RUNS]


if __name__ == "__main__":
    print(*ratios())
