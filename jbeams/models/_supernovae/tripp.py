"""The usual χ² of standardised supernova distances."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from jax import Array

from jbeams.likelihood._contract import Data, Guess, Parameters, Priors, merged
from jbeams.likelihood._parts import Part
from jbeams.models._supernovae.base import LightCurveModel
from jbeams.parts._light_curves import (
    MEASURED,
    STEP_MASS,
    UNKNOWN,
    Cloud,
    Scatter,
    measured_covariance,
)
from jbeams.tables._catalogue import Catalogue

_GUESS = {"alpha": 0.14, "beta": 3.0, "mass_step": 0.0, "abs_mag": -19.1}
_TREND_TERMS = 3
_AMPLE_SCATTER = 0.2


class Tripp(LightCurveModel):
    """exp(−χ²/2), with the χ² of Rubin et al. (2015), eq. 2. It has no selection and no outliers.

    Attributes:
        sigma_int: Unexplained scatter in mB. By default, what brings χ² down to the degrees of
            freedom; that is zero for errors that include it.
    """

    name = "tripp"
    independent_rows = True
    is_density = False

    sigma_int: Scatter | None = None

    def parts(self) -> Mapping[str, Part]:
        return self._parts_with(light_curves=self._light_curves)

    def prepare(self, catalogue: Catalogue) -> Data:
        for role in MEASURED:
            remedy = "Fill it in, or fit unity, which integrates it out."
            catalogue.reject(np.isnan(catalogue[role]), [role], f"is missing. {remedy}")
        data = super().prepare(catalogue)
        if "mass" not in data:
            return data
        step = np.where(data["mass_err"] < UNKNOWN, data["mass"] > STEP_MASS, 0.5)
        return merged(data, Data({"p_high_mass": step}))

    def priors(self, data: Data) -> Priors:
        return {
            **super().priors(data),
            "alpha": dist.Uniform(-0.5, 1.0),
            "beta": dist.Uniform(-2.0, 8.0),
            "abs_mag": dist.Uniform(-22.0, -16.0),
            "mass_step": dist.Uniform(-0.5, 0.5) if np.ptp(data["p_high_mass"]) else 0.0,
        }

    def guess(self, data: Data) -> Guess:
        return {**super().guess(data), **_GUESS}

    def species_names(self) -> Sequence[str]:
        return ("ia",)

    def log_terms(self, parameters: Parameters, data: Data) -> Array:
        diagram = self.residuals(parameters, data)
        return -0.5 * (diagram["residual"] / diagram["error"])[:, None] ** 2

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """The x1 and c of `data` serve as the true ones."""
        magnitude = _magnitude(parameters, data) + self._survey.moduli(parameters, data)
        cloud = Cloud.of((magnitude, data["x1"], data["c"]), (self.sigma_int or 0.0, 0, 0), data)
        return dict(zip(MEASURED, cloud.draw(key), strict=True))

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        fitted = self._survey.moduli(parameters, data)
        return {
            "fitted": fitted,
            "residual": data["mB"] - _magnitude(parameters, data) - fitted,
            "error": jnp.sqrt(_variance(parameters, data, self.sigma_int or 0.0)),
        }

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        model = super().for_catalogue(catalogue)
        if self.sigma_int is not None:
            return model
        if (sigma_int := _unexplained(model.prepare(catalogue))) > _AMPLE_SCATTER:
            catalogue.warn(
                f"It takes sigma_int = {sigma_int:g} to bring chi2 down to the degrees of freedom, "
                "where type Ia supernovae need about 0.1. Look for outliers, or errors that are "
                "too small."
            )
        return model.model_copy(update={"sigma_int": sigma_int})


def _magnitude(p: Mapping[str, Any], data: Data) -> Any:
    standardising = p["beta"] * data["c"] - p["alpha"] * data["x1"]
    return p["abs_mag"] + standardising - p["mass_step"] * data["p_high_mass"]


def _variance(p: Mapping[str, Any], data: Data, sigma_int: float) -> Any:
    cov, alpha, beta = measured_covariance(data), p["alpha"], p["beta"]
    return (
        cov.xx
        + alpha * (2 * cov.xy + alpha * cov.yy - 2 * beta * cov.yz)
        + beta * (beta * cov.zz - 2 * cov.xz)
        + sigma_int**2
    )


def _unexplained(data: Data) -> float:
    """A quadratic in log(1 + z) stands in for the cosmology, so all of them get the same value."""
    trend = np.vander(np.log1p(data["z"]), _TREND_TERMS)[:, :-1]
    if "calibrates" in data:
        trend = np.column_stack([trend, data["calibrates"]])
    start = np.r_[list(_GUESS.values()), np.zeros(trend.shape[1])]
    freedom = data["z"].size - start.size

    def pulls(numbers: np.ndarray, sigma_int: float) -> np.ndarray:
        p = dict(zip(_GUESS, numbers, strict=False))
        expected = _magnitude(p, data) + data["rough_modulus"] + trend @ numbers[len(p) :]
        return (data["mB"] - expected) / np.sqrt(_variance(p, data, sigma_int))

    def excess(sigma_int: float) -> float:
        return 2 * scipy.optimize.least_squares(pulls, start, args=(sigma_int,)).cost - freedom

    if freedom < 1 or excess(0.0) <= 0:
        return 0.0
    ample = np.linalg.norm(data["mB"] - _magnitude(_GUESS, data) - data["rough_modulus"])
    return round(scipy.optimize.brentq(excess, 0.0, ample, xtol=1e-5), 4)
