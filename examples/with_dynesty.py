"""The evidence by nested sampling, with a likelihood term of your own beside the catalogue."""

import dynesty
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jbeams

jax.config.update("jax_enable_x64", True)


def another_survey(parameters):
    return jax.scipy.stats.norm.logpdf(101, parameters["mu"], 3)


everything = np.random.default_rng(0).normal(100, 10, 300)
table = {"y": everything[everything > 95]}
settings = {
    "selection": {"lower": 95},
    "terms": [another_survey],
    "prior": {"mu": "uniform(80, 120)", "sigma": "uniform(5, 20)"},
}
posterior = jbeams.build_posterior(jbeams.models.Selected(), table, **settings)

# dynesty works with flat arrays, and jbeams with parameters by name.
_, by_name = ravel_pytree(posterior.from_unit_cube(np.full(posterior.size, 0.5)))
from_cube = jax.jit(lambda u: ravel_pytree(posterior.from_unit_cube(u))[0])
log_likelihood = jax.jit(lambda values: posterior.log_likelihood(by_name(values)))

sampler = dynesty.NestedSampler(
    lambda values: float(log_likelihood(values)),
    lambda u: np.array(from_cube(u)),
    posterior.size,
    rstate=np.random.default_rng(0),
)
sampler.run_nested(print_progress=False)
nested = sampler.results["logz"][-1], sampler.results["logzerr"][-1]
bridged = jbeams.fit(jbeams.models.Selected(), table, evidence=True, **settings).log_evidence
print("log evidence by nested sampling: {:.2f} +/- {:.2f}".format(*nested))
print("by jbeams's bridge sampling:     {:.2f} +/- {:.2f}".format(*bridged))
