"""The prior times all terms, as one pytree: the argument of every compiled function."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.analysis._joint_priors import JointNormal
from jbeams.analysis._transform import Transform
from jbeams.inference._programs import compiled
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._pytrees import pytree
from jbeams.likelihood._term import MeasuredTerm


@pytree
class Posterior:
    """`log_allowed` is of the share of the prior that lies under the model's ceilings."""

    transform: Transform
    likelihood: Likelihood
    joint: JointNormal | None = None
    terms: tuple[MeasuredTerm, ...] = ()
    log_allowed: Any = None

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def data(self) -> Data:
        return self.likelihood.data

    def but(self, **changes: Any) -> "Posterior":
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def without_data(self) -> "Posterior":
        """Drops the catalogue, so that `quantities` needs no new program for another."""
        return Posterior(self.transform, Likelihood(Data({}), self.model))

    def log_others(self, parameters: Parameters) -> Array:
        """Returns all factors but the catalogue's and the priors of single parameters."""
        total = jnp.zeros(()) if self.joint is None else self.joint.log_density(parameters)
        known = self.with_derived(parameters) if self.terms else {}
        return sum((term.log_likelihood(known) for term in self.terms), total)

    def log_likelihood(self, parameters: Parameters) -> Array:
        total = self.likelihood.total(parameters) + self.log_others(parameters)
        if (coupling := self.transform.coupling) is None:
            return total
        return jnp.where(coupling.holds(parameters), total - self.log_allowed, -jnp.inf)

    def log_density(self, position: Array) -> Array:
        parameters, log_prior = self.transform.constrain(position)
        return log_prior + self.log_likelihood(parameters)

    def log_densities(self, positions: Array, side_by_side: int | None) -> Array:
        """Returns each row's log-density. The priors are cheap, and take all rows at once."""
        parameters, log_priors = jax.vmap(self.transform.constrain)(positions)
        return log_priors + jax.lax.map(self.log_likelihood, parameters, batch_size=side_by_side)

    def with_derived(self, parameters: Parameters) -> dict[str, Array]:
        return {**parameters, **self.model.derived(parameters)}


@compiled
def log_likelihood_at(position: Array, posterior: Posterior) -> tuple[Array]:
    return (posterior.log_likelihood(posterior.transform.constrain(position)[0]),)


def quantities(position: Array, posterior: Posterior) -> dict[str, Array]:
    """Returns the parameters, and what the model derives from them."""
    return posterior.with_derived(posterior.transform.constrain(position)[0])
