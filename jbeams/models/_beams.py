"""BEAMS: the mean of one population, from a sample that another contaminates."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jbeams.densities import normal_logpdf
from jbeams.models._catalogue import Catalogue, Column
from jbeams.models._contract import Data, Model, Parameters, Priors

_SPECIES = ("a", "b")


class Beams(Model):
    """Two normal species, with a given probability that each object is of the first.

    Kunz, Bassett & Hlozek (2007), eqs. 13 and 14.
    """

    name = "beams"

    weights: Literal["given"] = "given"
    species: Literal[2] = 2

    def columns(self) -> Sequence[Column]:
        return [
            Column("y", shiftable=True),
            Column("y_err", required=False, above=0),
            Column("prob", within=(0, 1)),
            Column("confirmed", kind="flag", required=False),
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        y = catalogue["y"]
        if "y_err" not in catalogue:
            catalogue.reject(
                np.full(y.size, np.ptp(y) == 0),
                ["y"],
                "is the only value, so no width can be fitted.",
            )
        prob = np.where(catalogue.get("confirmed", 0), 1.0, catalogue["prob"])
        objects = {role: catalogue[role] for role in ("y", "y_err") if role in catalogue}
        with np.errstate(divide="ignore"):
            return Data(objects | {"log_weight_a": np.log(prob), "log_weight_b": np.log1p(-prob)})

    def priors(self, data: Data) -> Priors:
        """Flat in the means and in the logarithms of the widths, on the scale of the data."""
        y = data["y"]
        span = np.ptp(y) + (10 * np.median(data["y_err"]) if "y_err" in data else 0)
        narrowest = min(_centre_and_spread(data, species)[1] or span for species in _SPECIES)
        mean = dist.Uniform(y.min() - span, y.max() + span)
        width = dist.LogUniform(1e-4 * narrowest, 10 * span)
        return {
            "mu_a": mean,
            "sigma_a": 0.0 if "y_err" in data else width,
            "mu_b": mean,
            "sigma_b": width,
        }

    def guess(self, data: Data) -> Mapping[str, float]:
        guess = {}
        for species in _SPECIES:
            guess[f"mu_{species}"], guess[f"sigma_{species}"] = _centre_and_spread(data, species)
        return guess

    def log_terms(self, parameters: Parameters, data: Data) -> Array:
        terms = [
            data[f"log_weight_{species}"]
            + normal_logpdf(data["y"], *_normal(parameters, data, species))
            for species in _SPECIES
        ]
        return jnp.stack(terms, axis=-1)

    def species_names(self, data: Data) -> Sequence[str]:
        return _SPECIES

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        species_key, noise_key = jax.random.split(key)
        is_a = jax.random.bernoulli(species_key, jnp.exp(data["log_weight_a"]))
        noise = jax.random.normal(noise_key, is_a.shape)
        a, b = (mean + sd * noise for mean, sd in (_normal(parameters, data, s) for s in _SPECIES))
        return {"y": jnp.where(is_a, a, b)}


def _centre_and_spread(data: Data, species: str) -> tuple[float, float]:
    """Rough and robust, from the objects that most surely belong to the species."""
    weights = np.exp(4 * data[f"log_weight_{species}"]) + 1e-12
    low, middle, high = np.quantile(
        data["y"], [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf"
    )
    return middle, (high - low) / 1.35


def _normal(parameters: Parameters, data: Data, species: str) -> tuple[Array, Array]:
    """The mean and standard deviation of a species' measured values."""
    sd = parameters[f"sigma_{species}"]
    return parameters[f"mu_{species}"], jnp.sqrt(
        sd**2 + data["y_err"] ** 2
    ) if "y_err" in data else sd
