"""Cuts on one quantity in closed form, and selected normals as NumPyro distributions.

An object is detected if its value, plus normal noise of the cut's `width`, lies between `lower`
and `upper`. A width of zero is a step.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, MultivariateNormal, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from jbeams.densities import normal_logpdf
from jbeams.densities._tails import as_float, log_cdf, log_interval_mass

_NEWTON_STEPS = 6


def log_detection(
    value: ArrayLike,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    width: ArrayLike = 0.0,
) -> Array:
    """Returns log[Φ((value − lower) / width) − Φ((value − upper) / width)]. Steps keep edges."""
    value, step = as_float(value), jnp.equal(width, 0)
    smooth = log_interval_mass(lower, upper, value, jnp.where(step, 1, width))
    return jnp.where(step, jnp.where((value < lower) | (value > upper), -jnp.inf, 0), smooth)


def log_detected_share(
    mean: ArrayLike,
    sd: ArrayLike,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    width: ArrayLike = 0.0,
) -> Array:
    """Returns the log of the detected share of N(mean, sd) (Hinton et al. 2017, eqs. 8 and 17).

    `sd` includes any measurement error, since a survey selects on what it measures.
    """
    return log_interval_mass(lower, upper, as_float(mean), jnp.sqrt(sd**2 + width**2))


def detected_unit_normal(key: Array, lower: Array, upper: Array) -> Array:
    """Draws a unit normal between each pair of bounds. Inverting log Φ works in any tail."""
    mirrored = lower > -upper
    far, near = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    precision = jnp.finfo(far.dtype)
    share = jax.random.uniform(key, far.shape, far.dtype, precision.eps, 1 - precision.eps)
    # Φ(value) = Φ(near) − share × mass
    log_near = log_cdf(jnp.minimum(near, 40))
    mass = jnp.exp(log_interval_mass(far, near, 0.0, 1.0) - log_near)
    target = log_near + jnp.log1p(-share * jnp.minimum(mass, 1))
    value = jnp.where(target > -50, ndtri(jnp.exp(jnp.maximum(target, -50))), near)

    def newton(_: int, value: Array) -> Array:
        reached, slope = jax.jvp(log_cdf, (value,), (jnp.ones_like(value),))
        return value - (reached - target) / slope

    value = jnp.clip(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, value), far, near)
    return jnp.where(mirrored, -value, value)


_CUT = {
    "lower": constraints.less_than(float("inf")),
    "upper": constraints.greater_than(-float("inf")),
    "width": constraints.nonnegative,
}


class SelectedNormal(Distribution):
    """N(loc, scale) among the objects that pass a cut. See `log_detection` for the cut.

    With measurement errors, give `scale = hypot(intrinsic width, error)`. The declared support is
    the whole line, and `log_prob` is −∞ beyond a step: use this for observed values.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
        **_CUT,
    }
    support = constraints.real

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        *,
        lower: ArrayLike = -jnp.inf,
        upper: ArrayLike = jnp.inf,
        width: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        arguments = promote_shapes(*map(as_float, (loc, scale, lower, upper, width)))
        self.loc, self.scale, self.lower, self.upper, self.width = arguments
        shape = jnp.broadcast_shapes(*map(jnp.shape, arguments))
        super().__init__(shape, validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        cut = (self.lower, self.upper, self.width)
        return (
            normal_logpdf(value, self.loc, self.scale)
            + log_detection(value, *cut)
            - log_detected_share(self.loc, self.scale, *cut)
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """The value plus the cut's noise is a truncated normal. Given that, the value is normal."""
        shape, keys = self.shape(sample_shape), jax.random.split(key)
        total = jnp.sqrt(self.scale**2 + self.width**2)
        bounds = (jnp.broadcast_to((b - self.loc) / total, shape) for b in (self.lower, self.upper))
        noisy = detected_unit_normal(keys[0], *bounds)
        rest = jax.random.normal(keys[1], shape, noisy.dtype)
        value = self.loc + self.scale / total * (self.scale * noisy + self.width * rest)
        return jnp.where(self.width == 0, jnp.clip(value, self.lower, self.upper), value)


class SelectedMultivariateNormal(Distribution):
    """A multivariate normal among the objects whose `coefficients @ value` passes a cut.

    With measurement errors, add their covariance to `covariance_matrix`. See `SelectedNormal`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_definite,
        "coefficients": constraints.real_vector,
        **_CUT,
    }
    support = constraints.real_vector

    def __init__(
        self,
        loc: ArrayLike,
        covariance_matrix: ArrayLike,
        coefficients: ArrayLike,
        *,
        lower: ArrayLike = -jnp.inf,
        upper: ArrayLike = jnp.inf,
        width: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.coefficients = as_float(loc), as_float(coefficients)
        self.covariance_matrix = as_float(covariance_matrix)
        self.lower, self.upper, self.width = map(as_float, (lower, upper, width))
        shape = jnp.broadcast_shapes(
            self.loc.shape[:-1],
            self.coefficients.shape[:-1],
            self.covariance_matrix.shape[:-2],
            *map(jnp.shape, (lower, upper, width)),
        )
        super().__init__(shape, self.covariance_matrix.shape[-1:], validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        along, _ = self._along_cut()
        cut = (self.lower, self.upper, self.width)
        return (
            self._parent().log_prob(value)
            + log_detection(self._projected(value), *cut)
            - log_detected_share(along.loc, along.scale, *cut)
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the parent, and moves that along its regression on the selected quantity."""
        (along, slopes), keys = self._along_cut(), jax.random.split(key)
        free = self._parent().sample(keys[0], sample_shape)
        return (
            free + slopes * (along.sample(keys[1], sample_shape) - self._projected(free))[..., None]
        )

    def _parent(self) -> Distribution:
        return MultivariateNormal(jnp.broadcast_to(self.loc, self.shape()), self.covariance_matrix)

    def _projected(self, vector: ArrayLike) -> Array:
        return jnp.sum(self.coefficients * vector, axis=-1)

    def _along_cut(self) -> tuple[SelectedNormal, Array]:
        covariances = jnp.einsum("...ij,...j->...i", self.covariance_matrix, self.coefficients)
        variance = self._projected(covariances)
        along = SelectedNormal(
            self._projected(self.loc),
            jnp.sqrt(variance),
            lower=self.lower,
            upper=self.upper,
            width=self.width,
        )
        return along, covariances / variance[..., None]
