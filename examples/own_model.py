"""A model of your own: decay times over a flat background, in a window of length 10."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jbeams


class Decay(jbeams.MixtureModel):
    def species_names(self):
        return ["signal", "background"]

    def columns(self):
        return [jbeams.Column("t", within=(0, 10)), *super().columns()]

    def priors(self, data):
        return {"lifetime": dist.LogUniform(0.1, 10), **super().priors(data)}

    def log_densities(self, parameters, data):
        lifetime = parameters["lifetime"]
        signal = -data["t"] / lifetime - jnp.log(-lifetime * jnp.expm1(-10 / lifetime))
        return jnp.stack([signal, jnp.full_like(signal, -jnp.log(10))], axis=-1)


rng = np.random.default_rng(0)
table = {"t": np.r_[rng.exponential(0.8, 700) % 10, rng.uniform(0, 10, 300)]}

print(jbeams.fit(Decay(), table, method="map").summary())
result = jbeams.fit(Decay(), table, evidence=True)
print(result.summary(), result.membership.head(), result.log_evidence, sep="\n")
