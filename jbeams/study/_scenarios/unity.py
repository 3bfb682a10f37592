"""The simulated surveys of Rubin et al. (2015), §3."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray
from pydantic import Field, FiniteFloat
from scipy.special import ndtr

from jbeams._arrays import Floats
from jbeams.cosmology import distance_grid
from jbeams.cosmology._distances import moduli_in_numpy
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.models import Unity
from jbeams.models._supernovae.unity import SkewedPopulations
from jbeams.parts._light_curves import Scatter, external_variance
from jbeams.study._scenarios.base import Count, RedshiftScenario, Share
from jbeams.study._simulation import Design


class _Sample(NamedTuple):
    size: int
    z_range: tuple[float, float]
    half_complete_at: float
    zero_point_error: float


_SAMPLES = {
    "1": _Sample(250, (0.02, 0.05), 0.08, 0.01),
    "2": _Sample(250, (0.05, 0.4), 0.25, 0.01),
    "3": _Sample(250, (0.2, 1.0), 0.6, 0.01),
    "4": _Sample(50, (0.7, 1.4), 1.45, 0.02),
}
_ERRORS = {"mB_err": 0.05, "x1_err": 0.5, "c_err": 0.05}
_OUTLIER_SPREAD = (1.0, 2.0, 0.5)
_COLOR_WIDTH = 0.1  # of both the normal and the exponential part
_SOFTNESS = 0.2
_GRID = 400


class _PapersPopulations(SkewedPopulations):
    """They differ from those that are fitted in their colours and outliers, as the paper's did."""

    def sampler(self, key: Array) -> tuple[Array, Callable[[Array], Array]]:
        p, data, shape = self.p, self.data, self.magnitude.shape
        is_outlier = jax.random.uniform(key, shape) < p["outlier_fraction"]
        fading = p["step_ratio"] + (1 - p["step_ratio"]) * data["step_fading"]
        base = self.magnitude - p["mass_step"] * fading * data["p_high_mass"]

        def draw(key: Array) -> Array:
            normal_key, dust_key = jax.random.split(key)
            x, blue, *noise = jax.random.normal(normal_key, (5, *shape))
            c = _COLOR_WIDTH * (blue + jax.random.exponential(dust_key, shape) - 1)
            true = (base - p["alpha"] * x + p["beta"] * c, x, c)
            errors = (jnp.hypot(data["mB_err"], p["dispersion"]), data["x1_err"], data["c_err"])
            centres = (base, 0.0, 0.0)
            parts = zip(noise, true, errors, centres, _OUTLIER_SPREAD, strict=True)
            return jnp.stack(
                [jnp.where(is_outlier, o + s * n, t + e * n) for n, t, e, o, s in parts]
            )

        return is_outlier.astype(int), draw


class _Survey(Unity):
    def ia_populations(self, parameters: Parameters, data: Data) -> SkewedPopulations:
        return _PapersPopulations(**vars(super().ia_populations(parameters, data)))


class UnityScenario(RedshiftScenario):
    """`n` is shared among the four samples as in the paper.

    Attributes:
        abs_mag, alpha, beta, mass_step, outlier_fraction: The true value of the model's parameter.
        step_ratio: The true share of the host step that is left at high redshift. By default it is
            drawn for each catalogue.
        dispersion: The true unexplained scatter in mB.
    """

    model = Unity()

    n: Annotated[Count, Field(ge=32)] = 800
    omega_m: Share = 0.3
    w0: float = Field(default=-1.0, ge=-3, le=1)
    abs_mag: float = Field(default=-19.1, gt=-20, lt=-18)
    alpha: FiniteFloat = 0.13
    beta: FiniteFloat = 3.0
    mass_step: FiniteFloat = 0.08
    step_ratio: Share | None = None
    dispersion: Scatter = 0.1
    outlier_fraction: Share = 0.03

    def source(self) -> Model:
        return _Survey(cosmology=self._cosmology("flat-wcdm"))

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        straight = {
            **dict.fromkeys(("alpha_small", "alpha_large"), self.alpha),
            **dict.fromkeys(("beta_blue", "beta_red"), self.beta),
            **dict.fromkeys(("d_alpha", "d_beta"), 0.0),
        }
        return {"step_ratio": rng.uniform(), **straight, **super().truth(rng)}

    def systematics(self) -> pd.DataFrame:
        sample = np.repeat(list(_SAMPLES), self._counts)
        return pd.DataFrame(
            {
                "name": np.arange(1, self.n + 1),
                "systematic": [f"zero point {name}" for name in sample],
                "d_mB": [_SAMPLES[name].zero_point_error for name in sample],
            }
        )

    @property
    def _counts(self) -> NDArray[np.int_]:
        ends = np.cumsum([0, *(sample.size for sample in _SAMPLES.values())])
        return np.diff(ends * self.n // ends[-1])

    def _columns(self, rng: np.random.Generator) -> Design:
        limits = self.abs_mag + self._moduli([s.half_complete_at for s in _SAMPLES.values()])
        parts = zip(_SAMPLES.values(), limits, self._counts, strict=True)
        z, high = np.hstack([self._detected(*part, rng) for part in parts])
        return {
            "sample": np.repeat(list(_SAMPLES), self._counts),
            "z": z,
            "mB": 0.0,
            "x1": rng.normal(0, 1, self.n),  # true values, for a model without populations
            "c": rng.normal(0, 0.14, self.n),
            **_ERRORS,
            "mB_err": np.sqrt(_mB_variance(z)),
            "p_high_mass": high,
            "m_cut": np.repeat(limits, self._counts),
            "sigma_cut": _SOFTNESS,
        }

    def _detected(
        self, sample: _Sample, limit: float, count: int, rng: np.random.Generator
    ) -> Floats:
        """Returns the redshifts and classes of host of the supernovae that pass the limit.

        Their light curves are drawn later, given these and the detection. The step fades here as
        for the middle of its range, which matters only to the share of high-mass hosts.
        """
        grid, found = np.linspace(*sample.z_range, _GRID), np.empty((2, 0))
        moduli = self._moduli(grid)
        while found.shape[1] < count:
            low, high = sample.z_range
            z, host = rng.triangular(low, high, high, 4 * count), rng.integers(2, size=4 * count)
            ratio = 0.5 if self.step_ratio is None else self.step_ratio
            step = self.mass_step * (ratio + (1 - ratio) * 1.9 / (0.9 + 10 ** (0.95 * z)))
            dust = self.beta * _COLOR_WIDTH * (rng.exponential(size=z.size) - 1)
            mean = self.abs_mag + np.interp(z, grid, moduli) - step * host + dust
            widths = (self.alpha, self.beta * _COLOR_WIDTH, self.dispersion, _SOFTNESS)
            chance = ndtr((limit - mean) / np.sqrt(_mB_variance(z) + np.sum(np.square(widths))))
            found = np.hstack([found, np.array([z, host])[:, rng.uniform(size=z.size) < chance]])
        return found[:, np.argsort(found[0, :count])]

    def _moduli(self, z: Any) -> Floats:
        return moduli_in_numpy(distance_grid(z, nodes=40), self.omega_m, self.w0)


def _mB_variance(z: Floats) -> Floats:
    return _ERRORS["mB_err"] ** 2 + external_variance(z, lensing=0.093, peculiar_velocity=300.0)
