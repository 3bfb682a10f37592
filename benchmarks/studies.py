"""Effective draws of mu_a per second on the catalogues of Kunz et al. (2007).

    python benchmarks/studies.py

jbeams fits 1,000 in a fresh process, with start-up and compilation counted. The peers' cost is the
same for each catalogue, so they fit fewer, on every core, and their start-up is left out.
"""

import json
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import emcee
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_value
from timing import measure, show

from jbeams.inference._mixing import bulk_ess

RUNS, WALKERS, BURN_IN, STEPS = 1000, 32, 200, 1200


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


def plain_model(y, prob):
    mu_a, mu_b = (numpyro.sample(name, dist.Uniform(-20, 20)) for name in ("mu_a", "mu_b"))
    sigma_b = numpyro.sample("sigma_b", dist.LogUniform(1e-3, 100))
    as_a = jnp.log(prob) + dist.Normal(mu_a, 0.1).log_prob(y)
    as_b = jnp.log1p(-prob) + dist.Normal(mu_b, sigma_b).log_prob(y)
    numpyro.factor("y", jnp.logaddexp(as_a, as_b))


def by_numpyro(seed):
    numpyro.enable_x64()
    start = init_to_value(values={"mu_a": 0.0, "mu_b": 2.0, "sigma_b": 2.0})
    kernel = NUTS(plain_model, init_strategy=start)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed), *catalogue(np.random.default_rng(seed)))
    return np.asarray(mcmc.get_samples()["mu_a"])[None]


def peer(pool, fit, count):
    start = time.perf_counter()
    chains = list(pool.map(fit, range(count)))
    seconds = time.perf_counter() - start
    ess = np.median([bulk_ess(each[..., None])[0] for each in chains])
    return {"runs": count, "wall s": seconds, "ESS": ess}


def ours(runs, seed):
    with tempfile.TemporaryDirectory() as out:
        options = ["--runs", runs, "--seed", seed, "--out", out, "--no-report"]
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
    """Over emcee, and over the loop of NumPyro fits."""
    cores, rows = len(os.sched_getaffinity(0)), {}
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        peer(pool, by_numpyro, 2 * cores)
        for repeat in range(repeats):
            rows["jbeams", repeat] = ours(RUNS, repeat)
            rows["emcee", repeat] = peer(pool, by_emcee, 12 * cores)
            rows["NumPyro", repeat] = peer(pool, by_numpyro, 4 * cores)
    rows["jbeams, fewer runs", 0] = ours(RUNS // 10, 0)
    table = pd.DataFrame(rows).T.sort_index()
    rate = table["runs"] * table["ESS"] / table["wall s"]
    show(table.assign(**{"ESS/s": rate}))
    return (rate["jbeams"] / rate["emcee"]).to_numpy(), (
        rate["jbeams"] / rate["NumPyro"]
    ).to_numpy()


if __name__ == "__main__":
    print(*ratios())
