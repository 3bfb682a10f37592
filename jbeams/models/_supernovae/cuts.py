"""The share of detected supernovae that pass cuts on their measured x1 and c.

The population is taken as a sum of normals. Each goes through the magnitude limit and then the
cuts, and after each step counts as normal again (Mendell & Elston 1974).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._fusion import stored
from jbeams.densities._tails import LOG_SQRT_2PI, cdf
from jbeams.likelihood._capabilities import Range
from jbeams.likelihood._contract import Data
from jbeams.parts._light_curves import Cloud, unknown_variance
from jbeams.parts._magnitude_limits import Limit

_FAR = 5.0  # standard deviations, beyond which a difference of Φ loses its digits
_NEVER = 10.0  # and beyond which no object is detected


class Blend(NamedTuple):
    """A species. The arrays of its cloud broadcast to components × objects."""

    weights: Any
    cloud: Cloud
    limit: Limit | None


def log_kept_share(blend: Blend, ranges: Mapping[str, Range], data: Data) -> Array:
    weights, (mean, cov), limit = blend
    means = {"x": mean[1], "c": mean[2]}
    moments = {"xx": cov.yy, "cc": cov.zz, "xc": cov.yz}
    if limit is not None:
        sharpness = jax.lax.rsqrt(limit.variance(cov))
        margin = (limit.edge - limit.value(mean)) * sharpness
        detected, shift, narrowing = _truncated(None, margin)
        with_x = (cov.xy + limit.x1_slope * cov.yy + limit.c_slope * cov.yz) * sharpness
        with_c = (cov.xz + limit.x1_slope * cov.yz + limit.c_slope * cov.zz) * sharpness
        weights = weights * detected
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
    return jnp.log(kept.sum(axis=0) / weights.sum(axis=0))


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


@jax.custom_jvp
def _truncated(low: Array | None, high: Array | None) -> tuple[Array, ...]:
    """Returns a unit normal's mass in a range; its mean there; and 1 less its variance there."""
    return _with_ends(low, high)[0]


def _with_ends(low: Array | None, high: Array | None) -> tuple[tuple[Array, ...], list[Any]]:
    """Also returns each end, and the signed density there over the mass."""
    beyond = 0 if low is None else jnp.maximum(low - _FAR, 0)
    beyond += 0 if high is None else jnp.minimum(high + (_NEVER if low is None else _FAR), 0)
    ends = [(sign, end - beyond) for sign, end in ((-1, low), (1, high)) if end is not None]
    ends = [(sign, stored(at, at)) for sign, at in ends]
    mass = sum((sign * cdf(at) for sign, at in ends), jnp.array(float(high is None)))
    hazards = [(at, sign * jnp.exp(-0.5 * at**2 - LOG_SQRT_2PI) / mass) for sign, at in ends]
    mean = -sum((hazard for _, hazard in hazards), jnp.zeros(()))
    return (mass, mean, mean**2 + sum(at * hazard for at, hazard in hazards)), hazards


@_truncated.defjvp
def _by_the_ends(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    (mass, mean, narrowing), hazards = _with_ends(*primals)
    changes: list[Any] = [0, 0, 0]
    for (at, hazard), move in zip(hazards, jax.tree.leaves(tangents), strict=True):
        slopes = (mass, at - mean, 1 - narrowing - (at - mean) ** 2)
        pairs = zip(changes, stored([hazard * slope for slope in slopes], hazard), strict=True)
        changes = [change + slope * move for change, slope in pairs]
    return (mass, mean, narrowing), tuple(changes)
