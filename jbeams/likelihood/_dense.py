"""One normal species with a whole covariance between its objects.

A product with the N × N precision is slow. But the parameters move the mean in only a few dozen
directions, in which χ² is a small quadratic form. Each evaluation bounds what that leaves out, and
takes the whole product if it could matter.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jbeams._arrays import Floats
from jbeams.densities import normal_logpdf
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._mixture import NormalSpecies
from jbeams.likelihood._pytrees import pytree
from jbeams.likelihood._species import measured_roles
from jbeams.tables._covariance import inverse_from_root

MOST_LEFT_OUT = 1e-8
"""Of χ²."""


class Span(NamedTuple):
    """The directions in which the mean moves from its `centre`.

    Attributes:
        axes: As rows, each of unit χ².
        duals: The precision times each axis.
        stiffness: A bound on the precision's greatest eigenvalue.
        residual, pull: The data less the centre, and the precision times that.
    """

    centre: Array
    axes: Array
    duals: Array
    stiffness: Array
    residual: Array
    pull: Array


@pytree
class DenseNormal:
    """The covariance's Cholesky root and inverse, and each object's share of its log-normaliser."""

    root: Array
    precision: Any
    log_norm: Array
    span: Span | None = None

    @classmethod
    def of(cls, covariance: Floats) -> "DenseNormal":
        root = scipy.linalg.cholesky(covariance, lower=True)
        return cls(root, inverse_from_root(root), -np.log(np.diag(root)).mean() - LOG_SQRT_2PI)

    def spanning(self, means: Floats, model: Model, data: Data) -> "DenseNormal":
        """Finds the directions from examples of the mean, as rows.

        If they need nearly as many directions as there are examples, others would need more, and
        there is no span.
        """
        if len(means := means[np.isfinite(means).all(axis=1)]) == 0:
            return self
        root, precision, centre = np.asarray(self.root), np.asarray(self.precision), means[0]
        white = scipy.linalg.solve_triangular(root, (means - centre).T, lower=True)
        directions, sizes, _ = np.linalg.svd(white, full_matrices=False)
        needed = sizes**2 > MOST_LEFT_OUT / 1e6
        if needed.sum() > 0.75 * len(means):
            return self
        axes, stiffness = (root @ directions[:, needed]).T, np.abs(precision).sum(axis=1).max()
        measured = self._measured_from(centre, model, data)
        return replace(self, span=Span(centre, axes, axes @ precision, stiffness, *measured))

    def about(self, model: Model, data: Data) -> "DenseNormal":
        """Returns the same normal, made quick for these measurements."""
        if self.span is None:
            return self
        residual, pull = self._measured_from(self.span.centre, model, data)
        return replace(self, span=self.span._replace(residual=residual, pull=pull))

    def _measured_from(self, centre: Array, model: Model, data: Data) -> tuple[Array, Array]:
        residual = data[measured_roles(model)[0]] - centre
        return residual, self.precision @ residual

    def log_terms(self, model: Model, parameters: Parameters, data: Data) -> Array:
        """Correlated objects have no densities of their own, so they share the joint one evenly."""
        chi2, count = _chi2(self, residual_of(model, parameters, data)), data.n_objects
        return jnp.full((count, 1), self.log_norm - 0.5 * chi2 / count)

    def held_out(self, model: Model, parameters: Parameters, data: Data) -> Array:
        """Returns each object's log-density given the others."""
        variance = 1 / jnp.diag(self.precision)
        innovation = variance * _with_pull(self, residual_of(model, parameters, data))[1]
        return normal_logpdf(innovation, 0.0, jnp.sqrt(variance))

    def simulate(
        self, key: Array, model: Model, parameters: Parameters, data: Data
    ) -> dict[str, Array]:
        noise = self.root @ jax.random.normal(key, (data.n_objects,))
        return {measured_roles(model)[0]: normal_of(model, parameters, data)[0] + noise}


@jax.custom_jvp
def _chi2(dense: DenseNormal, residual: Array) -> Array:
    return _with_pull(dense, residual)[0]


@_chi2.defjvp
def _by_the_pull(primals: tuple[DenseNormal, Array], tangents: tuple[Any, Array]) -> Any:
    """JAX's own derivative of the choice below would copy the matrix, whichever way it goes."""
    chi2, pull = _with_pull(*primals)
    return chi2, 2 * pull @ tangents[1]


def _with_pull(dense: DenseNormal, residual: Array) -> tuple[Array, Array]:
    """Returns χ², and the precision times the residual."""

    def by_the_matrix() -> tuple[Array, Array]:
        pull = dense.precision @ residual
        return residual @ pull, pull

    if (span := dense.span) is None:
        return by_the_matrix()
    along = span.duals @ (move := residual - span.residual)
    across = move - along @ span.axes

    def in_the_span() -> tuple[Array, Array]:
        """This lacks only the χ² of the part across the span."""
        return (residual + move) @ span.pull + along @ along, span.pull + along @ span.duals

    is_close = span.stiffness * jnp.sum(across**2) < MOST_LEFT_OUT
    return jax.lax.cond(is_close, in_the_span, by_the_matrix)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def normal_of(model: Model, parameters: Parameters, data: Data) -> tuple[Array, Array]:
    """Returns the mean and the variance of the measured column."""
    assert isinstance(model, NormalSpecies)
    return model.normals(parameters, data, measured_roles(model)[0])[0]


def residual_of(model: Model, parameters: Parameters, data: Data) -> Array:
    return data[measured_roles(model)[0]] - normal_of(model, parameters, data)[0]
