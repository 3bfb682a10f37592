"""From uniform numbers to draws of a prior, exactly, as nested samplers need it."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri

from jbeams._errors import InputError
from jbeams.analysis._priors.transformed import Bounded

_HALVINGS = 64
_REACH = 700.0  # of an unbounded coordinate


def from_levels(prior: dist.Distribution, levels: Array) -> Array:
    """`levels` have the shape of the prior's unbounded coordinates."""
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return from_levels(prior.base_dist, levels)
    if isinstance(prior, dist.Dirichlet):
        return _broken_stick(jnp.asarray(prior.concentration), levels)
    if isinstance(prior, dist.MultivariateNormal):
        return prior.loc + jnp.einsum("...ij,...j->...i", prior.scale_tril, ndtri(levels))
    if type(prior) in {dist.TransformedDistribution, Bounded}:
        return dist.transforms.ComposeTransform(prior.transforms)(
            from_levels(prior.base_dist, levels)
        )
    try:
        return prior.icdf(levels)
    except (NotImplementedError, ImportError):
        return _by_bisection(prior, levels)


def _broken_stick(concentration: Array, levels: Array) -> Array:
    """Each share of what is left follows a beta distribution."""
    later = jnp.cumsum(concentration[..., :0:-1], axis=-1)[..., ::-1]
    taken = _by_bisection(dist.Beta(concentration[..., :-1], later), levels)
    one = jnp.ones_like(taken[..., :1])
    left = jnp.concatenate([one, jnp.cumprod(1 - taken, axis=-1)], axis=-1)
    return left * jnp.concatenate([taken, one], axis=-1)


def _by_bisection(prior: dist.Distribution, levels: Array) -> Array:
    onto = dist.biject_to(prior.support)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = prior.cdf(onto(middle)) < jax.lax.stop_gradient(levels)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    reach = jnp.full_like(levels, 1e15 if prior.support is dist.constraints.real else _REACH)
    try:
        value = onto(jax.lax.fori_loop(0, 2 * _HALVINGS, halve, (-reach, reach))[0])
    except NotImplementedError:
        raise InputError(
            f"from_unit_cube needs the cdf of each prior, and {type(prior).__name__} has none. "
            "Give that parameter another prior."
        ) from None
    # This adds nothing but the derivative.
    slope = jnp.nan_to_num(jnp.exp(-prior.log_prob(value)), posinf=0)
    return value + (levels - jax.lax.stop_gradient(levels)) * slope
