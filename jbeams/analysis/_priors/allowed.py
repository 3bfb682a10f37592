"""The share of a prior that lies under the model's ceilings."""

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Uniform
from scipy.special import softmax

from jbeams._errors import InputError, listing
from jbeams.analysis._priors.joint_prior import GaussianPrior, weighted_draws
from jbeams.analysis._priors.parameters import Resolved, shape_of
from jbeams.analysis._priors.transform import Transform
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Parameters

_DRAWS = 2**16


def log_allowed_share(
    transform: Transform, resolved: Resolved, joint: GaussianPrior | None
) -> np.float64 | None:
    """By Monte Carlo: to 0.002 for a share of three quarters. None without ceilings."""
    if (coupling := transform.coupling) is None:
        return None
    rng, drawn = np.random.default_rng(0), {}
    # NumPy draws the usual priors long before JAX could compile that.
    for name, prior in resolved.free.items():
        if type(prior) is Uniform and not shape_of(prior):
            drawn[name] = rng.uniform(prior.low, prior.high, _DRAWS)
    if joint is not None:
        points, log_weights = weighted_draws(joint, resolved)
        chosen = rng.choice(points, _DRAWS, p=softmax(log_weights))
        drawn |= dict(zip(joint.parameters, chosen.T, strict=True))
    keys = rng.integers(2**32, size=(_DRAWS, 2), dtype=np.uint32)
    if not (share := np.mean(np.asarray(_hold(keys, drawn, transform)))):
        raise InputError(
            f"The settings fix and prior leave no room for {listing(coupling.capped)} below the "
            "bounds that the other parameters set, as in w0 + wa < 0. Choose other values."
        )
    return np.log(share)


@compiled_quickly
def _hold(keys: Array, drawn: Parameters, transform: Transform) -> Array:
    def of_one(key: Array, own: Parameters) -> Array:
        assert transform.coupling is not None
        return transform.coupling.holds({**transform.draw(jax.random.wrap_key_data(key)), **own})

    return jax.vmap(of_one)(keys, drawn)
