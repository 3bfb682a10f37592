"""Mixtures in which every species is normal in one measured column."""

import abc
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities import normal_logpdf
from jbeams.models._contract import Data, Parameters
from jbeams.models._mixture import MixtureModel

Normal = tuple[Array, Array]


class NormalSpecies(MixtureModel):
    @abc.abstractmethod
    def _normals(self, parameters: Parameters, data: Data) -> Sequence[Normal]:
        """The mean and standard deviation of each species' measured values."""

    def log_densities(self, parameters: Parameters, data: Data) -> Array:
        normals = self._normals(parameters, data)
        return jnp.stack(
            [normal_logpdf(data[self.measured], *normal) for normal in normals], axis=-1
        )

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Also gives `true_species`, as an index."""
        species_key, noise_key = jax.random.split(key)
        normals = list(self._normals(parameters, data))
        if self._has_catch_all(data):
            normals.append(self._catch_all(parameters))
        noise = jax.random.normal(noise_key, data[self.measured].shape)
        weights = [jnp.broadcast_to(w, noise.shape) for w in self._log_weights(parameters, data)]
        species = jax.random.categorical(species_key, jnp.stack(weights, axis=-1))
        values = jnp.choose(species, [mean + sd * noise for mean, sd in normals], mode="clip")
        return {self.measured: values, "true_species": species}
