"""What newcomers get wrong in a model of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.study import Simulation
from tests.support import SIGMAS, analysed

TABLE = {"t": [0.1, 0.5, 3.0]}


class Decay(jbeams.MixtureModel):
    def species_names(self):
        return ["signal", "background"]

    def columns(self):
        return [jbeams.Column("t", above=0), *super().columns()]

    def priors(self, data):
        return {"rate": dist.LogUniform(0.5, 10), **super().priors(data)}

    def log_densities(self, parameters, data):
        rates = jnp.stack([parameters["rate"], 0.1])
        return jnp.log(rates) - data["t"][:, None] * rates

    def simulate(self, key, parameters, data):
        kind_key, time_key = jax.random.split(key)
        is_signal = jax.random.uniform(kind_key, data["t"].shape) < parameters["fraction"]
        rate = jnp.where(is_signal, parameters["rate"], 0.1)
        return {"t": jax.random.exponential(time_key, rate.shape) / rate}


def test_a_study_needs_no_shiftable_column():
    simulation = Simulation(Decay(), {"name": np.arange(500)}, {"rate": 2, "fraction": 0.7})
    row = jbeams.study.run(simulation, 20, method="map").summary().loc["rate"]
    assert abs(row["bias"]) < SIGMAS * row["bias_err"]


def test_a_column_that_is_neither_given_nor_simulated_is_named():
    class Timed(Decay):
        def columns(self):
            return [jbeams.Column("start"), *super().columns()]

    with pytest.raises(jbeams.InputError, match="design lacks start"):
        Simulation(Timed(), {"name": np.arange(5)}, {"rate": 2, "fraction": 0.7}).catalogue()


def test_a_transposed_table_is_explained():
    class Transposed(Decay):
        def log_densities(self, parameters, data):
            return super().log_densities(parameters, data).T

    with pytest.raises(jbeams.InputError, match=r"log_densities gives shape \(2, 3\).*\(3, 2\)"):
        analysed(Transposed(), TABLE)


def test_priors_without_those_of_super_are_explained():
    class Forgetful(Decay):
        def priors(self, data):
            return {"rate": dist.LogUniform(0.5, 10)}

    with pytest.raises(jbeams.InputError, match=r"'fraction'.*result of super\(\)"):
        analysed(Forgetful(), TABLE)
