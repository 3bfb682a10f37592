"""UNITY's supernovae at given parameters, and their density with the true x1 and c integrated out.

In each quadrant about the knees the integrand is a Gaussian times the skew normal's Φ. The true x1
goes in closed form, and the true colour by quadrature.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jbeams.densities import log_cdf
from jbeams.densities._as_normals import half_normal
from jbeams.densities._fusion import repeated, stored
from jbeams.densities._orthant import Line, Orthant, log_orthant, rough_log_orthant
from jbeams.densities._tails import LOG_SQRT_2PI, cdf
from jbeams.densities._trivariate import Covariance, Factors, Vector, normal3_logpdf
from jbeams.likelihood._contract import Data, Parameters
from jbeams.mixture import log_likelihoods
from jbeams.models._supernovae.cuts import Blend
from jbeams.parts._light_curves import Cloud, measured_covariance
from jbeams.parts._magnitude_limits import Limit

# Rough slopes, which put unexplained scatter in x1 and c on the scale of magnitudes (eq. 6).
_SCALES = (1.0, 1 / 0.13, 1 / -3.0)
_PASSAGE = 0.03  # magnitudes that a bend adds at one standard deviation


class BrokenLine(NamedTuple):
    """A line through the origin, bent by `change` of slope at `knee`."""

    slope: Array
    change: Array
    knee: Array

    def at(self, x: Array) -> Array:
        return self.slope * x + self.change / 2 * jnp.abs(x - self.knee)

    def straightened(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Returns roughly its mean value and mean slope over a normal."""
        away, bend = mean - self.knee, self.change / 2
        folded = jnp.sqrt(away**2 + 2 / math.pi * sd**2)
        return self.slope * mean + bend * folded, self.slope + bend * away / folded

    def moments(self, mean: Array, sd: Array, sign: float | None = None) -> tuple[Array, Array]:
        """Returns its mean and variance over a normal: exact, or with the `sign` with which it
        enters mB, as in the paper.

        Eqs. B8 and B9 expand these about the knee. If the bend makes supernovae far from it
        brighter, they understate the detected share so much that a false mode outweighs the true
        one. There the moments are exact. They pass gradually into the paper's, since a sudden
        switch would be a crease on which modes come to lie.
        """
        away, bend, mean_size = (mean - self.knee) / sd, self.change / 2, math.sqrt(2 / math.pi)
        lean = 2 * cdf(away) - 1
        folded = away * lean + mean_size * jnp.exp(-0.5 * away**2)
        exact = (lean, folded, 1 + away**2 - folded**2)
        expanded: tuple[Any, ...] = (away * mean_size, mean_size, 1 - mean_size**2)
        kept = 1.0 if sign is None else (1 - jnp.clip(sign * bend * sd / _PASSAGE, 0, 1)) ** 2
        lean, folded, spread = (b + kept * (a - b) for a, b in zip(exact, expanded, strict=True))
        variance = self.slope * (self.slope + 2 * bend * lean) + bend**2 * spread
        return self.slope * mean + bend * sd * folded, sd**2 * jnp.maximum(variance, 0)


def standardisation(p: Parameters, broken: bool) -> tuple[BrokenLine, BrokenLine]:
    """Returns what x1 takes from mB, and what colour adds to it."""

    def line(name: str, below: str, above: str, knee: str) -> BrokenLine:
        if not broken:
            return BrokenLine(p[name], jnp.zeros(()), jnp.zeros(()))
        low, high = p[f"{name}_{below}"], p[f"{name}_{above}"]
        return BrokenLine((low + high) / 2, high - low, p[knee])

    return line("alpha", "small", "large", "x1_break"), line("beta", "blue", "red", "c_break")


class Population(NamedTuple):
    """Normal x1 and skew-normal colour; mB = magnitude − step × P(high mass) − alpha + beta."""

    magnitude: Array
    step: Array
    p_high_mass: Array
    alpha: BrokenLine
    beta: BrokenLine
    x1_mean: Array
    x1_sd: Array
    c_mean: Array
    c_sd: Array
    skew: Array
    cov: Covariance
    """Of the measurement and the unexplained scatter."""

    @classmethod
    def of(cls, p: Parameters, data: Data, magnitude: Array, broken: bool) -> "Population":
        def along_redshift(name: str) -> Array:
            values, share = p[name], data["node_share"]
            return values[data["node_below"]] * (1 - share) + values[data["node_above"]] * share

        fading = p["step_ratio"] + (1 - p["step_ratio"]) * data["step_fading"]
        alpha, beta = standardisation(p, broken)
        return cls(
            magnitude=magnitude,
            step=p["mass_step"] * fading,
            p_high_mass=data["p_high_mass"],
            alpha=alpha,
            beta=beta,
            x1_mean=along_redshift("x1_mean"),
            x1_sd=p["x1_sd"][data["sample"]],
            c_mean=along_redshift("c_mean"),
            c_sd=p["c_sd"][data["sample"]],
            skew=along_redshift("c_skew"),
            cov=_total_covariance(p, data),
        )

    @property
    def host_magnitude(self) -> Array:
        return self.magnitude - self.step * self.p_high_mass

    @property
    def c_form(self) -> tuple[Array, Array, Array]:
        """The location, scale and shape of the skew normal."""
        lean = self.skew * math.sqrt(2 / math.pi)
        scale = self.c_sd * jax.lax.rsqrt(1 - lean**2)
        return self.c_mean - scale * lean, scale, self.skew * jax.lax.rsqrt(1 - self.skew**2)

    def detected_share(self, limit: Limit) -> Array:
        """Returns the detected share by eq. B10, which takes the magnitudes for normal."""
        alpha = self.alpha._replace(slope=self.alpha.slope - limit.x1_slope)
        beta = self.beta._replace(slope=self.beta.slope + limit.c_slope)
        (brighter, by_shape) = alpha.moments(self.x1_mean, self.x1_sd, sign=-1)
        (fainter, by_color) = beta.moments(self.c_mean, self.c_sd, sign=1)
        mean = self.magnitude - self.step / 2 - brighter + fainter
        spread = by_shape + by_color + (self.step / 2) ** 2
        return cdf((limit.edge - mean) * jax.lax.rsqrt(limit.variance(self.cov) + spread))

    def exact_share(self, limit: Limit) -> Array:
        """Returns the detected share with the colours' own skew and bend, by an integral on each
        side of the knee. What x1 adds is small, and is taken for normal."""
        alpha = self.alpha._replace(slope=self.alpha.slope - limit.x1_slope)
        brighter, by_shape = alpha.moments(self.x1_mean, self.x1_sd)
        sharpness = jax.lax.rsqrt(limit.variance(self.cov) + by_shape)
        (location, scale, skew), side = self.c_form, jnp.array([[-1.0], [1.0]])
        bend = side * self.beta.change / 2
        slope = self.beta.slope + limit.c_slope + bend
        at_location = slope * location - bend * self.beta.knee
        margin = limit.edge - self.host_magnitude + brighter - at_location
        start, *lines = jnp.broadcast_arrays(
            side * (self.beta.knee - location) / scale,
            jnp.zeros(()),
            side * skew,
            margin * sharpness,
            -side * slope * scale * sharpness,
        )
        blue, red = jnp.exp(log_orthant(start, Line(*lines[:2]), Line(*lines[2:])))
        return 2 * (blue + red)

    def straightened(self, cov: Covariance) -> Cloud:
        """Returns the measurements as one normal, without the skew and the knees."""
        brighter, alpha = self.alpha.straightened(self.x1_mean, self.x1_sd)
        fainter, beta = self.beta.straightened(self.c_mean, self.c_sd)
        x, c = self.x1_sd**2, self.c_sd**2
        spread = (alpha**2 * x + beta**2 * c, x, c, -alpha * x, beta * c, jnp.zeros(()))
        return Cloud(
            (self.host_magnitude - brighter + fainter, self.x1_mean, self.c_mean),
            Covariance(*(error + own for error, own in zip(cov, spread, strict=True))),
        )

    def blend(self, cov: Covariance, limit: Limit | None) -> Blend:
        """A skew normal is a normal plus a multiple of a half-normal."""
        (location, scale, _), half, skew = self.c_form, half_normal(), self.skew[None]
        parts = self._replace(
            c_mean=location + scale * skew * half.mean,
            c_sd=scale * jnp.sqrt(1 - skew**2 * (1 - half.sd**2)),
        )
        return Blend(half.weight, parts.straightened(cov), limit)

    def at(self, normals: Array, cov: Covariance) -> Array:
        latent, noise = normals
        location, scale, _ = self.c_form
        x = self.x1_mean + self.x1_sd * latent[0]
        c = location + scale * (
            self.skew * jnp.abs(latent[1]) + jnp.sqrt(1 - self.skew**2) * latent[2]
        )
        true = (self.host_magnitude - self.alpha.at(x) + self.beta.at(c), x, c)
        return jnp.stack(true) + jnp.stack(Factors.of(cov).correlate(noise))


def x1_color_correlation(p: Parameters) -> Array:
    first, second = p["corr_mB_x1"], p["corr_mB_c"]
    return first * second + p["partial_corr_x1_c"] * jnp.sqrt((1 - first**2) * (1 - second**2))


def _total_covariance(p: Parameters, data: Data) -> Covariance:
    m, x, c = jnp.sqrt(p["scatter_share"]) * jnp.array(_SCALES)
    correlated = (m * x * p["corr_mB_x1"], m * c * p["corr_mB_c"], x * c * x1_color_correlation(p))
    variance = p["sigma_int"][data["sample"]] ** 2
    pairs = zip(measured_covariance(data), (m * m, x * x, c * c, *correlated), strict=True)
    return Covariance(*(measured + variance * unit for measured, unit in pairs))


def splines(data: Data, survey: Data, drift: bool) -> Data:
    """Returns where each object lies among its sample's evenly spaced nodes (§2.5, footnote 19)."""
    sample, by_sample = data["sample"], pd.Series(survey["z"]).groupby(survey["sample"])
    low, span = by_sample.min().to_numpy(), (by_sample.max() - by_sample.min()).to_numpy()
    counts = np.where(drift & (span > 0), 2 + np.digitize(by_sample.size(), [30, 40]), 1)
    place = (data["z"] - low[sample]) * ((counts - 1) / np.where(span > 0, span, 1))[sample]
    last = (counts - 1)[sample]
    place = place.clip(0, last)  # injections may reach further than the survey
    below = place.astype(int)
    first = (np.cumsum(counts) - counts)[sample]
    labels = [
        f"{name},{node + 1}" if drift else name
        for name, count in zip(survey.labels["sample"], counts, strict=True)
        for node in range(count)
    ]
    return Data(
        {
            "node_below": first + below,
            "node_above": first + np.minimum(below + 1, last),
            "node_share": place - below,
        },
        {"node_sample": np.repeat(np.arange(counts.size), counts)},
        dict.fromkeys(("x1_mean", "c_mean", "c_skew"), labels),
    )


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
    return _Quadrants.of(seen, population, population.cov).log_total(rough_log_orthant)


def blurred_log_density(seen: Vector, p: Population, cov: Covariance) -> Array:
    """Returns a normal, which is close if `cov` is wide enough to hide the skew and the knees."""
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
    """Returns the true x1 and c of each object, given its measurements, as a normal supernova."""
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
