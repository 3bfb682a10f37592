"""Effective draws per core-second for the slopes of `unity` on Union2.1.

    python benchmarks/union21.py UNION21.csv

The peer has the same posterior, but samples each supernova's true x1 and c with NumPyro's default
NUTS, in four chains as jbeams does. Each fit is a fresh process on one core, with compilation
and warm-up counted.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import log_ndtr
from numpyro.infer import MCMC, NUTS, init_to_value
from timing import NUMPYRO_ALLOCATOR, measure, one_core, show

import jbeams
from jbeams._fit import analysis_of
from jbeams.densities._trivariate import normal3_logpdf
from jbeams.inference._convergence import bulk_ess

SLOPES = ["alpha_small", "alpha_large", "beta_blue", "beta_red"]


def latent_model(analysis):
    unity, data = analysis.posterior.model, analysis.posterior.data
    free = {name: numpyro.sample(name, prior) for name, prior in analysis.parameters.free.items()}
    p = analysis.posterior.transform.complete(free)
    ia = unity.ia_populations(p, data)
    population, limit = ia.normal, ia.limit
    x1 = numpyro.sample("true_x1", dist.Normal(population.x1_mean, population.x1_sd))
    location, scale, skew = population.c_form
    c = numpyro.sample("true_c", dist.Normal(location, scale))
    numpyro.factor("skew", log_ndtr(skew * (c - location) / scale))

    true_mB = population.host_magnitude - population.alpha.at(x1) + population.beta.at(c)
    residual = (data["mB"] - true_mB, data["x1"] - x1, data["c"] - c)
    selection = limit.log_detection(data) - jnp.log(0.01 + population.detected_share(limit))
    normal = normal3_logpdf(residual, population.cov) + selection
    outlier = sum(dist.Normal().log_prob(part) for part in residual)
    fraction = p["outlier_fraction"]
    numpyro.factor(
        "fits", jnp.logaddexp(normal + jnp.log1p(-fraction), outlier + jnp.log(fraction))
    )


def sample_latents(catalogue, out):
    numpyro.enable_x64()
    analysis = analysis_of(jbeams.models.Unity(), jbeams.read(catalogue))
    transform, data = analysis.posterior.transform, analysis.data
    start, _ = transform.constrain(transform.quantile(np.full(transform.size, 0.5)))
    guess = analysis.posterior.model.guess(data)
    start = {name: jnp.full_like(v, guess.get(name, v)) for name, v in start.items()}
    start |= {"true_x1": data["x1"], "true_c": data["c"]}
    kernel = NUTS(lambda: latent_model(analysis), init_strategy=init_to_value(values=start))
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), extra_fields=("num_steps",))
    draws = np.stack([mcmc.get_samples(group_by_chain=True)[name] for name in SLOPES], axis=-1)
    found = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), "ess": bulk_ess(draws)}
    pd.DataFrame(found, SLOPES).to_json(out)
    print(f"{mcmc.get_extra_fields()['num_steps'].mean():.0f} steps a draw", file=sys.stderr)


def main(catalogue):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "latent.json")
        costs = {"latent": measure([__file__, catalogue, out], one_core(), NUMPYRO_ALLOCATOR)}
        fits = {"latent": pd.read_json(out)}
        show(fits["latent"].assign(**costs["latent"]))
        fit = ["-m", "jbeams", "fit", "unity", catalogue, "--out", scratch, "--no-report"]
        costs["jbeams"] = measure(fit, one_core())
        summary = pd.DataFrame(json.loads(Path(scratch, "summary.json").read_text())["parameters"])
    show(summary.T.loc[["omega_m", "beta_blue", "beta_red", "d_alpha", "outlier_fraction"]])
    fits["jbeams"] = summary.T.loc[SLOPES, ["mean", "sd", "ess"]]
    rates = {name: fit["ess"] / costs[name]["core s"] for name, fit in fits.items()}
    show(pd.DataFrame(costs).T)
    ratio = (rates["jbeams"] / rates["latent"]).to_frame()
    show(pd.concat(fits | {"ratio": ratio}, axis=1))


if __name__ == "__main__":
    (sample_latents if sys.argv[2:] else main)(*sys.argv[1:])
