"""The densities inside a NumPyro model: a sample seen only above 85, with a few wild values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

from jbeams import densities, mixture


def model(y):
    mean = numpyro.sample("mean", dist.Uniform(50, 150))
    sd = numpyro.sample("sd", dist.LogUniform(3, 30))
    wild = numpyro.sample("wild", dist.Beta(1, 9))
    species = [
        densities.truncated_normal_logpdf(y, mean, sd, lower=85),
        densities.truncated_normal_logpdf(y, mean, 100, lower=85),
    ]
    each = mixture.log_likelihoods(jnp.stack(species, axis=-1), jnp.array([1 - wild, wild]))
    numpyro.factor("catalogue", each.sum())


rng = np.random.default_rng(0)
y = np.r_[rng.normal(100, 10, 500), rng.normal(100, 100, 40)]

mcmc = MCMC(
    NUTS(model, init_strategy=init_to_median), num_warmup=500, num_samples=1000, progress_bar=False
)
mcmc.run(jax.random.key(0), y[y > 85])
mcmc.print_summary()
