"""A model of your own: the lifetime of a particle, from noisy decay times over a background.

The detector misses decays before t = 0.3, and its clock may be off by 0.02.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jbeams
from jbeams import densities


class Decay(jbeams.MixtureModel, jbeams.HasLatents, jbeams.HasResiduals):
    measured = "t"
    latent_normals = ("decay",)

    def species_names(self):
        return ["signal", "background"]

    def columns(self):
        own = [jbeams.Column("t", shiftable=True), jbeams.Column("t_err", above=0)]
        return [*own, *super().columns()]

    def priors(self, data):
        return {"lifetime": dist.LogUniform(0.1, 10), **super().priors(data)}

    def log_densities(self, parameters, data):
        t, lifetime = data["t"], parameters["lifetime"]
        signal = densities.normal_exponential_logpdf(t, 0, data["t_err"], lifetime)
        return jnp.stack([signal, densities.normal_logpdf(t, 5, 3)], axis=-1)

    # The four methods above are enough for a fit. This simulator adds selections and studies.
    def from_normals(self, parameters, normals, data):
        true = -parameters["lifetime"] * densities.log_cdf(normals["decay"])
        return [{"t": true + data["t_err"] * normals["t"]}, {"t": 5 + 3 * normals["t"]}]

    def draw_latents(self, key, parameters, data):
        error = data["t_err"]
        centre = data["t"] - error**2 / parameters["lifetime"]
        return {
            "true_t": centre + error * jax.random.truncated_normal(key, -centre / error, jnp.inf)
        }

    def residuals(self, parameters, data):
        mean = parameters["lifetime"]
        return {
            "fitted": mean,
            "residual": data["t"] - mean,
            "error": jnp.hypot(mean, data["t_err"]),
        }

    def residual_axes(self):
        return jbeams.Axes(y_label="decay time")


design = pd.DataFrame({"name": range(300), "t_err": np.linspace(0.1, 0.3, 300)})
survey = {
    "selection": {"lower": 0.3, "method": "fresh-draws", "injected": 15_000, "weights": "parent"},
    "systematics": pd.DataFrame({"name": design["name"], "systematic": "clock", "d_t": 0.02}),
}
simulation = jbeams.study.Simulation(Decay(), design, {"lifetime": 0.8, "fraction": 0.7}, **survey)
table = simulation.catalogue(seed=0)

result = jbeams.fit(Decay(), table, **survey, latents=True, method="map")
print(result.summary(), result.membership.head(), sep="\n")
print("true decay times:", result.inference_data["latent"]["true_t"].mean("draw").values[:5])
jbeams.report.data(result).savefig("decay.png")

study = jbeams.study.run(simulation, 30, method="map")
print(study.summary())
