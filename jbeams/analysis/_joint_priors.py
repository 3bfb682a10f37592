"""Priors that join parameters: a normal on several at once, and the ceilings of a model."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
import scipy
from jax import Array
from numpyro.distributions import Uniform
from pydantic import FiniteFloat
from scipy import special
from scipy.special import softmax

from jbeams._errors import InputError, listing, suggestion
from jbeams.analysis._parameters import Resolved, log_prior_of, shape_of
from jbeams.analysis._transform import Transform
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._pytrees import pytree, static

_POINTS = 2**16


class GaussianPrior(pydantic.BaseModel):
    """The setting `gaussian_prior`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    parameters: tuple[str, ...] = pydantic.Field(min_length=1)
    mean: tuple[FiniteFloat, ...]
    cov: tuple[tuple[FiniteFloat, ...], ...]

    @pydantic.model_validator(mode="after")
    def _is_a_normal(self) -> Self:
        size = len(set(self.parameters))
        if {len(part) for part in (self.parameters, self.mean, self.cov, *self.cov)} != {size}:
            raise ValueError("name each parameter once, with a mean and a row and column of cov")
        cov = np.array(self.cov)
        if not np.allclose(cov, cov.T, rtol=1e-3, atol=0) or np.linalg.eigvalsh(cov)[0] <= 0:
            raise ValueError("cov must be symmetric and positive definite")
        return self


@pytree
class JointNormal:
    """Its product with the priors of the single parameters has the integral 1."""

    mean: Array
    whitening: Array
    log_norm: Array
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, prior: GaussianPrior, resolved: Resolved) -> "JointNormal":
        known = resolved.free | resolved.fixed
        scalars = [name for name, value in known.items() if not shape_of(value) and "[" not in name]
        for name in prior.parameters:
            if name not in scalars:
                raise InputError(
                    f"Setting gaussian_prior.parameters: the model has no single parameter "
                    f"'{name}'. {suggestion(name, scalars)}"
                )
        whitening = np.linalg.inv(np.linalg.cholesky(prior.cov))
        log_weights = weighted_draws(prior, resolved)[1]
        log_mass = special.logsumexp(log_weights) - np.log(log_weights.size)
        log_norm = np.sum(np.log(np.diag(whitening)) - LOG_SQRT_2PI) - log_mass
        return cls(
            jnp.array(prior.mean), jnp.array(whitening), jnp.array(log_norm), prior.parameters
        )

    def log_density(self, parameters: Parameters) -> Array:
        pulls = self.whitening @ (jnp.stack([parameters[name] for name in self.names]) - self.mean)
        return self.log_norm - 0.5 * pulls @ pulls


def weighted_draws(prior: GaussianPrior, resolved: Resolved) -> tuple[np.ndarray, np.ndarray]:
    """Returns points that stand for the product of the normal and the single priors, and
    log-weights whose exponentials average to its integral.

    Half come from either factor, so the weights are bounded whichever of them is the narrower.
    """
    mean, cov, names = np.array(prior.mean), np.array(prior.cov), prior.parameters
    free = np.array([name in resolved.free for name in names])
    points = np.tile([float(resolved.fixed.get(name, 0)) for name in names], (2 * _POINTS, 1))
    normal = scipy.stats.multivariate_normal(
        mean, scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    )
    if not free.any():
        return points[:1], np.atleast_1d(normal.logpdf(points[0]))
    precision = np.linalg.inv(cov)
    root = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(free, free)]))
    centre = mean[free] - root @ root.T @ precision[np.ix_(free, ~free)] @ (points[0] - mean)[~free]
    levels = scipy.stats.qmc.Sobol(free.sum(), seed=0).random(_POINTS) + 2.0**-32
    singles = [resolved.free[name] for name in names if name in resolved.free]
    own = [single.sample(jax.random.key(i), (_POINTS,)) for i, single in enumerate(singles)]
    points[:, free] = np.vstack([centre + special.ndtri(levels) @ root.T, np.transpose(own)])
    log_singles = sum(map(np.asarray, map(log_prior_of, singles, points[:, free].T)))
    pulls = np.linalg.solve(root, (points[:, free] - centre).T)
    log_given_fixed = scipy.stats.norm.logpdf(pulls).sum(axis=0) - np.log(np.diag(root)).sum()
    log_proposal = np.logaddexp(log_singles, log_given_fixed) - np.log(2)
    return points, log_singles + normal.logpdf(points) - log_proposal


def log_allowed_share(
    transform: Transform, resolved: Resolved, joint: GaussianPrior | None
) -> np.float64 | None:
    """Returns the log of the prior's share under the ceilings, by Monte Carlo to about 0.002. It is
    None without ceilings."""
    if (coupling := transform.coupling) is None:
        return None
    rng, drawn = np.random.default_rng(0), {}
    # NumPy draws the usual priors long before JAX could compile that.
    for name, prior in resolved.free.items():
        if type(prior) is Uniform and not shape_of(prior):
            drawn[name] = rng.uniform(prior.low, prior.high, _POINTS)
    if joint is not None:
        points, log_weights = weighted_draws(joint, resolved)
        chosen = rng.choice(points, _POINTS, p=softmax(log_weights))
        drawn |= dict(zip(joint.parameters, chosen.T, strict=True))
    keys = rng.integers(2**32, size=(_POINTS, 2), dtype=np.uint32)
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
