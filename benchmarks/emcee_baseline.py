"""Effective draws of mu_a per second by emcee, on the catalogues of Kunz et al. (2007).

Its cost is the same for each catalogue, so it fits only a few, on every core. Its start-up is left
out.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import emcee
import numpy as np

from jbeams.inference._convergence import bulk_ess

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


def ess_per_second():
    cores = len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(by_emcee, range(2 * cores)))
        start = time.perf_counter()
        chains = list(pool.map(by_emcee, range(12 * cores)))
        seconds = time.perf_counter() - start
    rate = sum(bulk_ess(each[..., None])[0] for each in chains) / seconds
    print(f"emcee: {rate:.0f} effective draws a second", flush=True)
    return rate
