"""One normal species with a covariance, as a single multivariate normal."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jbeams.densities import normal_logpdf
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._mixture import NormalSpecies
from jbeams.likelihood._species import measured_roles
from jbeams.mixture._rules import Floats


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseNormal:
    """The covariance's Cholesky root and inverse, and each object's share of its log-normaliser."""

    root: Array
    precision: Array
    log_norm: Array

    @classmethod
    def of(cls, covariance: Floats) -> "DenseNormal":
        root = scipy.linalg.cholesky(covariance, lower=True)
        precision = scipy.linalg.cho_solve((root, True), np.eye(len(root)))
        return cls(root, precision, -np.log(np.diag(root)).mean() - LOG_SQRT_2PI)

    def log_terms(self, model: Model, parameters: Parameters, data: Data) -> Array:
        """Correlated objects have no densities of their own, but these add up to the joint one."""
        residual = _residual(model, parameters, data)
        return (self.log_norm - 0.5 * residual * (self.precision @ residual))[:, None]

    def held_out(self, model: Model, parameters: Parameters, data: Data) -> Array:
        """Each object's log-density given the others."""
        variance = 1 / jnp.diag(self.precision)
        surprise = variance * (self.precision @ _residual(model, parameters, data))
        return normal_logpdf(surprise, 0.0, jnp.sqrt(variance))

    def simulate(
        self, key: Array, model: Model, parameters: Parameters, data: Data
    ) -> dict[str, Array]:
        noise = self.root @ jax.random.normal(key, (data.n_objects,))
        return {measured_roles(model)[0]: _normal(model, parameters, data)[0] + noise}


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _normal(model: Model, parameters: Parameters, data: Data) -> tuple[Array, Array]:
    assert isinstance(model, NormalSpecies)
    return model.normals(parameters, data, measured_roles(model)[0])[0]


def _residual(model: Model, parameters: Parameters, data: Data) -> Array:
    return data[measured_roles(model)[0]] - _normal(model, parameters, data)[0]
