"""The maximum of the likelihood within the priors' ranges, by which nested fits are compared."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Uniform

from jbeams._arrays import Vector
from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.analysis._layout import laid_out
from jbeams.analysis._transform import Transform
from jbeams.fitting._goodness import log_normaliser
from jbeams.fitting._search import (
    TELLING,
    can_integrate,
    misleading_rows,
    reach_of_coefficients,
    target_of,
)
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode, descend
from jbeams.inference._programs import compiled_quickly

MAXIMUM = "maximum"

_TOLERANCE = 1e-5


class Maximum(NamedTuple):
    """A `gaussian_prior`, and the priors of systematics and from simulations, stand for
    measurements. So their −χ²/2 are in the `log_likelihood`.

    Attributes:
        notes: For a summary. Either the coefficients of the systematics are `integrated` out, or
            that would have mattered to the rows that are `misleading`.
    """

    position: Vector
    log_likelihood: float
    notes: dict[str, Any]


@compiled_quickly
def _priors_at(position: Array, transform: Transform) -> tuple[Array, Array]:
    """Returns what the log-density has beyond that log-likelihood, and its gradient."""

    def beyond(position: Array) -> Array:
        parameters, log_prior = transform.constrain(position)
        return log_prior + sum(jnp.sum(parameters.get(n, 0.0) ** 2) for n in MEASURED_NORMALS) / 2

    return jax.value_and_grad(beyond)(position)


def compile_maximum(analysis: Analysis) -> None:
    transform = analysis.posterior.transform
    _priors_at(np.zeros(transform.size), transform)


def likeliest(analysis: Analysis, mode: Mode) -> Maximum:
    """Climbs from the mode to the likelihood's maximum, with the gradient that is compiled."""
    # Under a constant variance the coefficients have a constant volume, which no ratio shows.
    matters = reach_of_coefficients(analysis) > TELLING and log_normaliser(analysis) is None
    integrated = matters and can_integrate(analysis)
    posterior = laid_out(analysis.padded, analysis.summation).but(marginal=bool(integrated))
    whole = compiled_potential(posterior)
    priors = _priors_at.bound(posterior.transform)

    def objective(position: Vector) -> tuple[float, Vector]:
        (total, slope), (own, own_slope) = whole(position), jax.device_get(priors(position))
        defined = np.isfinite(total + own) and np.isfinite(own_slope).all()
        return (total + own, slope + own_slope) if defined else (np.inf, 0 * slope)

    end = descend(objective, mode.position, mode.basis, _TOLERANCE)
    constants = 0.0 if posterior.joint is None else float(posterior.joint.log_norm)
    constants -= 0.0 if posterior.log_allowed is None else float(posterior.log_allowed)
    notes: dict[str, Any] = {"integrated": True} if integrated else {}
    if matters and not integrated:
        target = replace(target_of(analysis), density=posterior)
        notes["misleading"] = misleading_rows(analysis, target, mode)
    return Maximum(end.position, -float(end.value) - constants, notes)


def best_fit(analysis: Analysis, mode: Mode, maximum: Maximum) -> Vector:
    """Returns where to take χ². A prior that is not flat counts, so that a conflict shows."""
    priors = analysis.parameters.free.items()
    flat = all(isinstance(p, Uniform) for name, p in priors if name not in MEASURED_NORMALS)
    return maximum.position if flat else mode.position
