"""A model of supernova distances from public parts. It gives the answers of `hubble`."""

import numpy as np
import numpyro.distributions as dist

import jbeams
from jbeams import parts


class Candles(jbeams.NormalSpecies, jbeams.Composite):
    measured = "mu"
    survey: parts.Survey = parts.Survey()

    def species_names(self):
        return ["ia"]

    def columns(self):
        own = [jbeams.Column("mu", shiftable=True), jbeams.Column("mu_err", above=0)]
        return [*own, *super().columns()]

    def priors(self, data):
        return {**super().priors(data), "abs_mag": dist.Uniform(-24, -14)}

    def normals(self, parameters, data, role):
        mean = parameters["abs_mag"] + self.survey.moduli(parameters, data)
        return [(mean, data["mu_err"] ** 2)]


if __name__ == "__main__":
    survey = parts.Survey(cosmology=parts.Cosmology(family="flat-wcdm"))
    design = {"z": np.linspace(0.02, 1, 300), "mu_err": np.full(300, 0.15)}
    truth = {"omega_m": 0.31, "w0": -1.0, "abs_mag": -19.3}
    table = jbeams.study.Simulation(Candles(survey=survey), design, truth).catalogue(seed=1)

    result = jbeams.fit(Candles(survey=survey), table, cmb=True, method="map")
    print(result.summary())
    print(jbeams.study.run(result, 30, truth={"wa": 0.3}).summary())
