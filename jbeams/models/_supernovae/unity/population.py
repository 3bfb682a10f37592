"""What the parameters say about each supernova, shared by the density and the simulator."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jbeams.densities._as_normals import half_normal
from jbeams.densities._orthant import Line, log_orthant
from jbeams.densities._tails import cdf
from jbeams.densities._trivariate import Covariance, Factors
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._supernovae.cuts import Blend
from jbeams.parts._light_curves import Cloud, measured_covariance
from jbeams.parts._magnitude_limits import Limit

# Rough slopes, which put unexplained scatter in x1 and c on the scale of magnitudes (eq. 6).
_SCALES = (1.0, 1 / 0.13, 1 / -3.0)


class BrokenLine(NamedTuple):
    """A line through the origin, bent by `change` of slope at `knee`."""

    slope: Array
    change: Array
    knee: Array

    def at(self, x: Array) -> Array:
        return self.slope * x + self.change / 2 * jnp.abs(x - self.knee)

    def straightened(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Roughly, its mean value and mean slope over a normal."""
        away, bend = mean - self.knee, self.change / 2
        folded = jnp.sqrt(away**2 + 2 / math.pi * sd**2)
        return self.slope * mean + bend * folded, self.slope + bend * away / folded

    def moments(self, mean: Array, sd: Array, sign: float | None = None) -> tuple[Array, Array]:
        """Its mean and variance over a normal: exact, or with the `sign` with which it enters mB,
        as in the paper.

        Eqs. B8 and B9 expand these about the knee. If the bend makes supernovae far from it
        brighter, they understate the detected share so much that a false mode outweighs the true
        one. There the moments are exact.
        """
        away, bend, mean_size = (mean - self.knee) / sd, self.change / 2, math.sqrt(2 / math.pi)
        lean = 2 * cdf(away) - 1
        folded = away * lean + mean_size * jnp.exp(-0.5 * away**2)
        exact = (lean, folded, 1 + away**2 - folded**2)
        expanded: tuple[ArrayLike, ...] = (away * mean_size, mean_size, 1 - mean_size**2)
        lean, folded, spread = (
            a if sign is None else jnp.where(sign * bend < 0, a, b)
            for a, b in zip(exact, expanded, strict=True)
        )
        variance = self.slope * (self.slope + 2 * bend * lean) + bend**2 * spread
        return self.slope * mean + bend * sd * folded, sd**2 * jnp.maximum(variance, 0)


def standardisation(p: Parameters, broken: bool) -> tuple[BrokenLine, BrokenLine]:
    """What x1 takes from mB, and what colour adds to it."""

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
        """Eq. B10, which takes the magnitudes for normal."""
        alpha = self.alpha._replace(slope=self.alpha.slope - limit.x1_slope)
        beta = self.beta._replace(slope=self.beta.slope + limit.c_slope)
        (brighter, by_shape), (fainter, by_color) = (
            alpha.moments(self.x1_mean, self.x1_sd, sign=-1),
            beta.moments(self.c_mean, self.c_sd, sign=1),
        )
        mean = self.magnitude - self.step / 2 - brighter + fainter
        spread = by_shape + by_color + (self.step / 2) ** 2
        return cdf((limit.edge - mean) * jax.lax.rsqrt(limit.variance(self.cov) + spread))

    def exact_share(self, limit: Limit) -> Array:
        """With the colours' own skew and bend, by an integral on each side of the knee. What x1
        adds is small, and is taken for normal."""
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
        """The measurements as one normal, without the skew and the knees."""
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
    """Where each object lies among its sample's evenly spaced nodes (§2.5, footnote 19)."""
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
