"""The `unity-dust` model, with the priors of the Union3.1 analysis."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jbeams._arrays import Floats
from jbeams.likelihood._capabilities import Quantity
from jbeams.likelihood._contract import Data, Parameters, Priors, merged
from jbeams.models._common import switch
from jbeams.models._supernovae.dust_populations import DustyPopulations
from jbeams.models._supernovae.populations import PopulationModel, uniform_in_angle
from jbeams.parts._light_curves import MEASURED
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_GROUP_REDSHIFTS = {"near": 0.0, "mid": 0.4, "far": 1.0}
_ENVIRONMENTS = [f"{group}_{mass}" for mass in ("high", "low") for group in _GROUP_REDSHIFTS]

# Close enough to every known survey to keep the blue and red slopes from changing places.
_GUESS = {
    "abs_mag": -19.2,
    "fast_offset": 0.1,
    "mass_step": 0.0,
    "alpha_fast": 0.2,
    "alpha_slow": 0.15,
    "beta_blue": 2.0,
    "beta_red_low": 4.0,
    "beta_red_high": 3.5,
    "x1_mean_fast": -1.0,
    "x1_mean_slow": 0.5,
    "x1_sd_fast": 0.8,
    "x1_sd_slow": 0.6,
    "c_mean_fast": -0.06,
    "c_mean_slow": -0.06,
    "c_sd_fast": 0.05,
    "c_sd_slow": 0.05,
    "dust_mean": 0.08,
    "sigma_int": 0.08,
}


class UnityDust(PopulationModel):
    """Cosmology from light-curve fits, by the model of the Union3.1 analysis (UNITY 1.8).

    It extends Rubin et al. (2015) with fast and slow decliners and exponential dust.

    Attributes:
        outliers: Whether some type Ia supernovae are outliers, of fitted widths.
    """

    name = "unity-dust"
    independent_rows = True

    outliers: Annotated[Literal["none", "fitted"], switch("fitted")] = "fitted"

    def columns(self) -> Sequence[Column]:
        return [*super().columns(), Column("in_cluster", kind="flag", required=False)]

    def prepare(self, catalogue: Catalogue) -> Data:
        data = super().prepare(catalogue)
        objects = {
            "in_cluster": catalogue.get("in_cluster", np.zeros_like(data["z"])),
            "step_fading": 1.9 / (1 + 0.9 * 10 ** (0.95 * data["z"])),
            "environment": _environments(data, data),
        }
        labels = dict.fromkeys(("dust_mean", "slow_fraction"), _ENVIRONMENTS)
        return merged(data, Data(objects, labels={**labels, "scatter_share": MEASURED}))

    def guess(self, data: Data) -> Mapping[str, Any]:
        return {**super().guess(data), **_GUESS}

    def ridge_parameter(self) -> str:
        """Scatter in x1 or c looks like a wider population with a shallower slope."""
        return super().ridge_parameter() or "scatter_share"

    def species_names(self) -> Sequence[str]:
        return ("ia", "ia") if self.outliers == "none" else ("ia", "ia", "outlier")

    def quantities(self) -> Mapping[str, Quantity]:
        main = ("beta_blue", "beta_red_low", "beta_red_high", "mass_step")
        return {**super().quantities(), **dict.fromkeys(main, Quantity(rank="main"))}

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        own = super().prepare_injections(injections, data)
        return own.with_objects({"environment": _environments(own, data)})

    def ia_populations(self, parameters: Parameters, data: Data) -> DustyPopulations:
        placed = self._placed(parameters, data)
        return DustyPopulations(*placed, self.host != "none", self.outliers != "none")

    def priors(self, data: Data) -> Priors:
        """A parameter that the table or the settings leave idle is fixed where it has no effect."""
        chosen = self._among_all_priors(_supernova_priors(data), data)
        if self.dispersion == "none":
            chosen["sigma_int_fast"] = 0.0
        if self.outliers == "none":
            chosen |= {name: float("_sd_" in name) for name in chosen if "outlier_" in name}
        if "mass" not in data or not self._has_hosts(data):
            chosen["step_mass"] = 10.0
        if self.host == "constant" or not self._has_hosts(data):
            chosen |= {"step_ratio": 1.0, "step_ratio_cluster": 1.0}
        if not self._has_hosts(data):
            chosen |= {"mass_step": 0.0, "beta_red_high": 0.0}
        return chosen


def _environments(data: Data, survey: Data) -> Floats:
    """Returns each object's share in each pairing of a group of samples with a class of host."""
    sample, high_mass = data["sample"], data["p_high_mass"]
    mean_z = np.bincount(survey["sample"], survey["z"]) / np.bincount(survey["sample"])
    nearest = np.abs(np.subtract.outer(mean_z, list(_GROUP_REDSHIFTS.values()))).argmin(axis=1)
    group = np.eye(len(_GROUP_REDSHIFTS))[nearest[sample]]
    return np.hstack([group * high_mass[:, None], group * (1 - high_mass[:, None])])


def _normal_on(mean: ArrayLike, sd: float, low: float, high: float) -> dist.Distribution:
    return dist.TruncatedNormal(mean, sd, low=low, high=high)


def _supernova_priors(data: Data) -> dict[str, dist.Distribution | float]:
    samples, environments = data["m_cut"].shape, data["environment"].shape[1:]
    log_outlier_fraction = _normal_on(math.log(0.02), 0.5, math.log(0.001), math.log(0.1))
    return {
        "abs_mag": dist.Normal(-19.0, 0.5),
        "fast_offset": dist.Uniform(-1.0, 1.0),
        "alpha_fast": uniform_in_angle(0, 0.35),
        "alpha_slow": uniform_in_angle(0, 0.35),
        "beta_blue": uniform_in_angle(-1.4, 1.4),
        "beta_red_low": uniform_in_angle(0, 1.4),
        "beta_red_high": uniform_in_angle(0, 1.4),
        "mass_step": dist.Normal(0.0, 0.2),
        "step_mass": dist.Uniform(9.5, 10.5),
        "step_ratio": dist.Uniform(0.0, 1.0),
        "step_ratio_cluster": dist.Uniform(0.0, 1.0),
        "x1_mean_fast": _normal_on(-1.0, 2.0, -5.0, -0.5),
        "x1_mean_slow": _normal_on(1.0, 2.0, -0.5, 5.0),
        "x1_sd_fast": _normal_on(1.0, 2.0, 0.1, 2.0),
        "x1_sd_slow": _normal_on(1.0, 2.0, 0.1, 2.0),
        "c_mean_fast": _normal_on(-0.1, 0.2, -0.5, 0.5),
        "c_mean_slow": _normal_on(-0.1, 0.2, -0.5, 0.5),
        "c_sd_fast": _normal_on(0.1, 0.2, 0.01, 0.2),
        "c_sd_slow": _normal_on(0.1, 0.2, 0.01, 0.2),
        "sigma_int_fast": dist.Uniform(0.01, 0.1),
        "outlier_fraction": dist.TransformedDistribution(
            log_outlier_fraction, dist.transforms.ExpTransform()
        ),
        "outlier_sd_mB": _normal_on(0.5, 0.5, 0.2, 2.0),
        "outlier_sd_x1": _normal_on(3.0, 3.0, 1.0, 10.0),
        "outlier_sd_c": _normal_on(0.5, 0.5, 0.1, 1.0),
        "outlier_sd_dust": _normal_on(10.0, 3.0, 1.0, 10.0),
        "scatter_share": dist.Dirichlet(np.ones(3)),
        "dust_mean": _normal_on(np.full(environments, 0.1), 0.2, 0.01, 0.2),
        "slow_fraction": dist.Uniform(np.full(environments, 0.01), 0.99),
        "sigma_int": dist.Uniform(np.full(samples, 0.01), 0.3),
    }
