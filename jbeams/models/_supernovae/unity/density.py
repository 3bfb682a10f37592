"""The density of (mB, x1, c), with the true x1 and c integrated out.

In each quadrant about the knees the integrand is a Gaussian times the skew normal's Φ. The true x1
goes in closed form, and the true colour by quadrature.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities import log_cdf
from jbeams.densities._fusion import repeated, stored
from jbeams.densities._orthant import Line, Orthant, log_orthant, rough_log_orthant
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.densities._trivariate import Covariance, Factors, Vector, normal3_logpdf
from jbeams.mixture import log_likelihoods
from jbeams.models._supernovae.unity.population import Population

_X1_SIDES, _COLOR_SIDES = (-1.0, -1.0, 1.0, 1.0), (-1.0, 1.0, -1.0, 1.0)
_GRID = 2001  # points on which a true colour is drawn
_GRID_REACH = 7.0


class _Residuals(NamedTuple):
    """Three vectors: the data less the populations' centre (r), and what a unit of true x1 (a) and
    of true colour (e) adds. Only their parts in mB, given x1 and c, depend on the slopes.

    The parts in x1 and c are kept as the `products` of `_pairs`, and r's own in `log_norm`.
    """

    log_norm: Array
    products: tuple[Array, ...]
    mB: Vector
    mB_precision: Array

    @classmethod
    def of(cls, seen: Vector, p: Population, cov: Covariance) -> "_Residuals":
        """For the mean slopes."""
        (location, scale, _), zero = p.c_form, jnp.zeros(())
        factors = Factors.of(Covariance(cov.yy, cov.zz, cov.xx, cov.yz, cov.xy, cov.xz))
        centre = p.host_magnitude - p.alpha.slope * p.x1_mean + p.beta.slope * location
        r = factors.decorrelate((seen[1] - p.x1_mean, seen[2] - location, seen[0] - centre))
        a = factors.decorrelate((p.x1_sd, zero, -p.alpha.slope * p.x1_sd))
        e = factors.decorrelate((zero, scale, p.beta.slope * scale))
        first, second, third = factors.precisions
        chi2, *products = (
            u[0] * v[0] * first + u[1] * v[1] * second for u, v in ((r, r), *_pairs(r, a, e))
        )
        log_norm = 0.5 * (jnp.log(factors.inverse_determinant) - chi2) - 3 * LOG_SQRT_2PI
        return cls(log_norm, tuple(products), (r[2], a[2], e[2]), third)


def _pairs(r: Any, a: Any, e: Any) -> tuple[tuple[Any, Any], ...]:
    return (a, a), (a, e), (e, e), (a, r), (e, r)


class _Gaussian(NamedTuple):
    """The integrand for straight lines and no skew, which has the integral exp(`log_mass`).

    In the populations' units, colour is `color.at(t)` for a unit normal t, and x1 is normal about
    `shape.at(t)` with `shape_sd`.
    """

    log_mass: Array
    color: Line
    shape: Line
    shape_sd: Array

    @classmethod
    def of(cls, residuals: _Residuals) -> "_Gaussian":
        log_norm, products, mB, precision = residuals
        shape_weight, coupling, color_weight, shape_pull, color_pull = (
            product + u * v * precision
            for product, (u, v) in zip(products, _pairs(*mB), strict=True)
        )
        shape_variance = 1 / (1 + shape_weight)
        color_variance = 1 / (1 + color_weight - coupling**2 * shape_variance)
        color_pull -= coupling * shape_pull * shape_variance
        color = Line(color_pull * color_variance, jnp.sqrt(color_variance))
        chi2 = mB[0] ** 2 * precision - shape_pull**2 * shape_variance - color_pull * color.offset
        return cls(
            log_norm + 0.5 * (jnp.log(shape_variance * color_variance) - chi2),
            color,
            Line(
                (shape_pull - coupling * color.offset) * shape_variance,
                -coupling * color.slope * shape_variance,
            ),
            jnp.sqrt(shape_variance),
        )


def log_density(seen: Vector, population: Population, cov: Covariance, broken: bool) -> Array:
    """`cov` may have leading axes before that of the objects."""
    if broken:
        return _Quadrants.of(seen, population, cov).log_total(log_orthant)
    whole, skew = _Gaussian.of(_Residuals.of(seen, population, cov)), population.c_form[2]
    lean = skew * whole.color.offset * jax.lax.rsqrt(1 + (skew * whole.color.slope) ** 2)
    return whole.log_mass + math.log(2) + log_cdf(lean)


def rough_log_density(seen: Vector, population: Population) -> Array:
    """For broken lines, without quadrature."""
    return _Quadrants.of(seen, population, population.cov).log_total(rough_log_orthant)


def blurred_log_density(seen: Vector, p: Population, cov: Covariance) -> Array:
    """A normal, which is close if `cov` is wide enough to hide the skew and the knees."""
    (m, x, c), whole = p.straightened(cov)
    return normal3_logpdf((seen[0] - m, seen[1] - x, seen[2] - c), whole)


class _Quadrants(NamedTuple):
    """Along a leading axis of four. In each, t is mirrored so as to run upwards from `start`."""

    gaussian: _Gaussian
    sides: tuple[Array, Array]
    start: Array
    skew: Line
    inside: Line

    @classmethod
    def of(cls, seen: Vector, p: Population, cov: Covariance) -> "_Quadrants":
        location, scale, skew = p.c_form
        knees = (p.alpha.knee - p.x1_mean) / p.x1_sd, (p.beta.knee - location) / scale
        bends = -p.alpha.change / 2 * p.x1_sd, p.beta.change / 2 * scale
        finite = jnp.broadcast_to(seen[0], cov.xx.shape)
        straight, (x1_knee, color_knee), bends, skew, finite = jax.tree.map(
            lambda values: repeated(values, 4),
            (*stored((_Residuals.of(seen, p, cov), knees, bends, skew), finite), finite),
        )
        x1_side, color_side = (
            jnp.array(signs).reshape(4, *[1] * cov.xx.ndim) for signs in (_X1_SIDES, _COLOR_SIDES)
        )
        (r, a, e), x1_bend, color_bend = straight.mB, x1_side * bends[0], color_side * bends[1]
        bent = (r + x1_bend * x1_knee + color_bend * color_knee, a + x1_bend, e + color_bend)
        gaussian = stored(_Gaussian.of(straight._replace(mB=bent)), finite)
        color, shape, steep = gaussian.color, gaussian.shape, x1_side / gaussian.shape_sd
        return cls(
            gaussian,
            (x1_side, color_side),
            color_side * (color_knee - color.offset) / color.slope,
            Line(skew * color.offset, color_side * skew * color.slope),
            Line(steep * (shape.offset - x1_knee), steep * color_side * shape.slope),
        )

    def log_masses(self, orthant: Orthant = log_orthant) -> Array:
        return self.gaussian.log_mass + math.log(2) + orthant(self.start, self.skew, self.inside)

    def log_total(self, orthant: Orthant) -> Array:
        return log_likelihoods(jnp.moveaxis(self.log_masses(orthant), 0, -1))


def draw_true_values(key: Array, seen: Vector, population: Population) -> dict[str, Array]:
    """The true x1 and c of each object, given its measurements, as a normal supernova."""
    quadrant_key, node_key, jitter_key, shape_key = jax.random.split(key, 4)
    quadrants = _Quadrants.of(seen, population, population.cov)
    chosen = jax.random.categorical(quadrant_key, quadrants.log_masses(), axis=0)
    gaussian, sides, start, skew, inside = jax.tree.map(
        lambda values: jnp.choose(chosen, values, mode="clip"), quadrants
    )
    # The skew pulls the peak from zero towards its own step, and no further.
    pulled = -jnp.minimum(skew.offset, 0) * skew.slope / (1 + skew.slope**2)
    low = jnp.maximum(jnp.minimum(pulled, 0) - _GRID_REACH, start)
    cell = (jnp.maximum(jnp.maximum(pulled, 0), start) + _GRID_REACH - low) / _GRID
    grid = low + cell * (jnp.arange(_GRID)[:, None] + 0.5)
    log_weights = log_cdf(skew.at(grid)) + log_cdf(inside.at(grid)) - grid**2 / 2
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights, axis=0), axis=0)
    node = jnp.sum(cumulative < jax.random.uniform(node_key, low.shape), axis=0)
    t = low + cell * (node + jax.random.uniform(jitter_key, low.shape))

    noise = jax.random.truncated_normal(shape_key, -inside.at(t), jnp.inf)
    shape = gaussian.shape.at(sides[1] * t) + sides[0] * gaussian.shape_sd * noise
    location, scale, _ = population.c_form
    return {
        "x1": population.x1_mean + population.x1_sd * shape,
        "c": location + scale * gaussian.color.at(sides[1] * t),
    }
