"""A model, its priors and its data as one pytree: the argument of every compiled function."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.inference._lbfgs import Objective, Vector
from jbeams.inference._space import Space, static
from jbeams.inference._systematics import COEFFICIENTS, Shifts
from jbeams.mixture import log_likelihoods
from jbeams.models._contract import Data, Model, Parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    space: Space
    data: Data
    shifts: Shifts | None
    model: Model = static()

    def log_terms(self, parameters: Parameters) -> Array:
        data = self.data
        if self.shifts is not None:
            data = self.shifts.apply(parameters[COEFFICIENTS], data)
        return self.model.log_terms(parameters, data)

    def log_likelihood(self, parameters: Parameters) -> Array:
        return log_likelihoods(self.log_terms(parameters)).sum()

    def quantities(self, position: Array) -> dict[str, Array]:
        """The parameters, and what the model derives from them."""
        parameters, _ = self.space.constrain(position)
        return parameters | dict(self.model.derived(parameters))


@jax.jit
def potential_and_gradient(position: Array, posterior: Posterior) -> tuple[Array, Array]:
    """Minus the log-posterior. It is infinite where the model or its gradient is undefined."""

    def potential(position: Array) -> Array:
        parameters, log_prior = posterior.space.constrain(position)
        return -log_prior - posterior.log_likelihood(parameters)

    value, gradient = jax.value_and_grad(potential)(position)
    defined = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(defined, value, jnp.inf), jnp.where(defined, gradient, 0)


@jax.custom_vjp
def potential(position: Array, posterior: Posterior) -> Array:
    """For optax and NumPyro to differentiate: the model is traced once for all of them."""
    return potential_and_gradient(position, posterior)[0]


potential.defvjp(potential_and_gradient, lambda gradient, cotangent: (cotangent * gradient, None))


def compiled_potential(posterior: Posterior) -> Objective:
    """`potential_and_gradient` for loops in Python, on NumPy arrays."""
    leaves, form = jax.tree.flatten(posterior)  # once: it takes as long as a small gradient

    def objective(position: Vector) -> tuple[float, Vector]:
        value, gradient = _from_leaves(position, leaves, form)
        return float(value), np.asarray(gradient)

    return objective


@functools.partial(jax.jit, static_argnames="form")
def _from_leaves(position: Array, leaves: list[Array], form: Any) -> tuple[Array, Array]:
    return potential_and_gradient(position, jax.tree.unflatten(form, leaves))
