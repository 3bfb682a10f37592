"""The share of detected supernovae that pass cuts on their measured x1 and c.

The population is taken as a sum of normals. Each goes through the magnitude limit and then the
cuts, and after each step counts as normal again (Mendell & Elston 1974).
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._tails import LOG_SQRT_2PI, cdf
from jbeams.models._capabilities import Range
from jbeams.models._contract import Data
from jbeams.models._supernovae.light_curves.contaminants import Cloud
from jbeams.models._supernovae.light_curves.limits import Limit
from jbeams.models._supernovae.light_curves.table import unknown_variance

_FAR = 5.0  # standard deviations, beyond which a difference of Φ loses its digits
_UNDETECTED = 1e-12


class Blend(NamedTuple):
    """A species. The arrays of its cloud broadcast to components × objects."""

    weights: Any
    cloud: Cloud
    limit: Limit | None


def log_kept_share(blend: Blend, ranges: Mapping[str, Range], data: Data) -> Array:
    (weights, (mean, cov), limit), means = blend, dict(zip("mxc", blend.cloud.mean, strict=True))
    moments = {"xx": cov.yy, "cc": cov.zz, "xc": cov.yz}
    if limit is not None:
        sharpness = jax.lax.rsqrt(limit.variance(cov))
        margin = (limit.edge - limit.value(mean)) * sharpness
        _, shift, narrowing = _truncated(None, margin)
        with_x = (cov.xy + limit.x1_slope * cov.yy + limit.c_slope * cov.yz) * sharpness
        with_c = (cov.xz + limit.x1_slope * cov.yz + limit.c_slope * cov.zz) * sharpness
        weights = weights * (cdf(margin) + _UNDETECTED)
        means |= {"x": mean[1] + with_x * shift, "c": mean[2] + with_c * shift}
        changes = {"xx": with_x**2, "cc": with_c**2, "xc": with_x * with_c}
        moments = {key: moments[key] - narrowing * change for key, change in changes.items()}
    kept = weights
    if "x1" in ranges:
        share, shift, narrowing, sharpness = _cut("x1", ranges, means["x"], moments["xx"], data)
        kept, with_c = kept * share, moments["xc"] * sharpness
        means["c"] = means["c"] + with_c * shift
        moments["cc"] = moments["cc"] - narrowing * with_c**2
    if "c" in ranges:
        kept = kept * _cut("c", ranges, means["c"], moments["cc"], data)[0]
    kept, weights = jnp.broadcast_arrays(jnp.atleast_2d(kept), weights)
    return jnp.log(sum(jnp.unstack(kept)) / sum(jnp.unstack(weights)))


def _cut(
    role: str, ranges: Mapping[str, Range], mean: Array, variance: Array, data: Data
) -> tuple[Array, ...]:
    """A row that lacks the value is never cut."""
    lower, upper, width = ranges[role]
    sharpness = jax.lax.rsqrt(variance + width**2)
    slack = (unknown_variance(data, role) > 0) * 2 * _FAR
    low = None if lower is None else (lower - mean) * sharpness - slack
    high = None if upper is None else (upper - mean) * sharpness + slack
    return *_truncated(low, high), sharpness


def _truncated(low: Array | None, high: Array | None) -> tuple[Array, Array, Array]:
    """A unit normal's mass in a range; its mean there; and 1 less its variance there."""
    beyond = 0 if low is None else jnp.maximum(low - _FAR, 0)
    beyond += 0 if high is None else jnp.minimum(high + _FAR, 0)
    mass, first, second = jnp.array(float(high is None)), jnp.zeros(()), jnp.zeros(())
    for sign, end in ((-1, low), (1, high)):
        if end is not None:
            at = end - beyond
            height = sign * jnp.exp(-0.5 * at**2) * math.exp(-LOG_SQRT_2PI)
            mass, first, second = mass + sign * cdf(at), first - height, second + at * height
    return mass, first / mass, (first / mass) ** 2 + second / mass
