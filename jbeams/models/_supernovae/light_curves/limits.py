"""The soft plane in (mB, x1, c) by which a survey selects (Rubin et al. 2015, eq. B2)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jbeams.densities import log_cdf
from jbeams.densities._trivariate import Covariance, Vector
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._supernovae.light_curves.table import M_CUT_RANGE, MEASURED

# Keeps an object that the model could never have detected from dominating the likelihood.
DETECTION_FLOOR = 1e-4
_MAX_ATTEMPTS = 100_000  # ten times what that floor needs


class Limit(NamedTuple):
    """An object is detected if `value` of it, plus normal noise of `softness`, is below `edge`."""

    edge: Array
    softness: Array
    x1_slope: Array
    c_slope: Array

    @classmethod
    def of(cls, p: Parameters, data: Data) -> "Limit":
        p = data.shared.get("learned", p)
        edge = p["m_cut"][data["sample"]] - data["cut_offset"]
        return cls(edge, p["sigma_cut"][data["sample"]], data["cut_x1"], data["cut_color"])

    def value(self, point: Vector | Array) -> Array:
        return point[0] + self.x1_slope * point[1] + self.c_slope * point[2]

    def variance(self, cov: Covariance) -> Array:
        """Of the value of a point with this covariance, with the noise."""
        a, b = self.x1_slope, self.c_slope
        return (
            cov.xx
            + a * (2 * cov.xy + a * cov.yy + 2 * b * cov.yz)
            + b * (2 * cov.xz + b * cov.zz)
            + self.softness**2
        )

    def log_detection(self, data: Data) -> Array:
        return log_cdf((self.edge - self.value(observed(data))) / self.softness)


def observed(data: Data) -> Vector:
    m, x, c = (data[role] for role in MEASURED)
    return m, x, c


def fitted_limits(data: Data) -> dict[str, Any]:
    """Priors about the table's values, or about the guesses that stand in for them."""
    return {
        "m_cut": dist.TruncatedNormal(data["m_cut"], 0.5, low=M_CUT_RANGE[0], high=M_CUT_RANGE[1]),
        "sigma_cut": dist.TruncatedNormal(data["sigma_cut"], 0.25, low=0.1, high=3.0),
    }


def until_detected(
    key: Array, draw: Callable[[Array], Array], limit: Limit | None, exempt: Array, attempts: Any
) -> Array:
    """The first draw of (mB, x1, c) for each object that is detected, or `exempt` from the limit.

    One that never is comes back as NaN, which a fit refuses.
    """
    if limit is None:
        return draw(key)
    most = _MAX_ATTEMPTS if attempts is None else attempts

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, kept = state
        draw_key, noise_key = jax.random.split(jax.random.fold_in(key, count))
        trial = draw(draw_key)
        edge = limit.edge + limit.softness * jax.random.normal(noise_key, exempt.shape)
        detected = exempt | (limit.value(trial) < edge)
        return count + 1, jnp.where(jnp.isnan(kept) & detected[None], trial, kept)

    return jax.lax.while_loop(
        lambda state: (state[0] < most) & jnp.isnan(state[1]).any(),
        attempt,
        (jnp.array(0), jnp.full((3, *exempt.shape), jnp.nan)),
    )[1]
