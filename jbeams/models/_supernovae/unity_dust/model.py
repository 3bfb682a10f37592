"""The `unity-dust` model, put together from its parts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams.likelihood._capabilities import Quantity
from jbeams.likelihood._contract import Data, Parameters, Priors, merged
from jbeams.models._supernovae.light_curves.cuts import Blend
from jbeams.models._supernovae.light_curves.model import SupernovaModel
from jbeams.models._supernovae.light_curves.table import MEASURED
from jbeams.models._supernovae.unity_dust import density, populations, priors, simulator
from jbeams.models._switch import switch
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_GROUP_REDSHIFTS = {"near": 0.0, "mid": 0.4, "far": 1.0}
_ENVIRONMENTS = [f"{group}_{mass}" for mass in ("high", "low") for group in _GROUP_REDSHIFTS]


class UnityDust(SupernovaModel):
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
        }
        labels = dict.fromkeys(("dust_mean", "slow_fraction"), _ENVIRONMENTS)
        return merged(data, Data(objects, labels={**labels, "scatter_share": MEASURED}))

    def guess(self, data: Data) -> Mapping[str, Any]:
        return {**super().guess(data), **priors.GUESS}

    def species_names(self) -> Sequence[str]:
        return ("ia", "ia") if self.outliers == "none" else ("ia", "ia", "outlier")

    def quantities(self) -> Mapping[str, Quantity]:
        main = ("beta_blue", "beta_red_low", "beta_red_high", "mass_step")
        return {**super().quantities(), **dict.fromkeys(main, Quantity(rank="main"))}

    def _grouped(self, data: Data, survey: Data) -> Data:
        return Data({"environment": _environments(data, survey)})

    def _ia_priors(self, data: Data) -> Priors:
        """A parameter that the table or the settings leave idle is fixed where it has no effect."""
        chosen = priors.supernova_priors(data) | self._dispersion_overrides(data)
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

    def _ia_weights(self, p: Parameters, data: Data) -> list[Array]:
        slow, wild = data["environment"] @ p["slow_fraction"], p["outlier_fraction"]
        return [(1 - wild) * (1 - slow), (1 - wild) * slow, wild][: len(self.species_names())]

    def _ia_terms(self, p: Parameters, data: Data, weights: Sequence[Array]) -> list[Array]:
        place = self._surroundings(p, data)
        both = populations.normal_supernovae(p, data, place)._replace(weight=jnp.stack(weights[:2]))
        terms = list(density.log_normal_term(both, place, data))
        if self.outliers == "none":
            return terms
        outliers = populations.outliers(p, place)._replace(weight=weights[2])
        return [*terms, density.log_outlier_term(outliers, place, data, p["outlier_sd_dust"])]

    def _ia_blends(self, p: Parameters, data: Data) -> list[Blend]:
        place = self._surroundings(p, data)
        kinds = populations.normal_supernovae(p, data, place), populations.outliers(p, place)
        return density.blends(*kinds, place, data, p["outlier_sd_dust"])[
            : len(self.species_names())
        ]

    def _ia_from_normals(self, p: Parameters, normals: Array, data: Data) -> list[Array]:
        drawn = simulator.from_normals(p, normals, data, self._surroundings(p, data))
        return drawn[: len(self.species_names())]

    def _ia_sampler(
        self, key: Array, p: Parameters, data: Data
    ) -> tuple[Array, Callable[[Array], Array]]:
        return simulator.sampler(key, p, data, self._surroundings(p, data))

    def _true_values(self, key: Array, p: Parameters, data: Data) -> dict[str, Array]:
        return simulator.draw_true_values(key, p, data, self._surroundings(p, data))

    def _surroundings(self, p: Parameters, data: Data) -> populations.Surroundings:
        return populations.surroundings(p, data, self._limit(p, data), self.host != "none")


def _environments(data: Data, survey: Data) -> NDArray[np.float64]:
    """Each object's share in each pairing of a group of samples with a class of host."""
    sample, high_mass = data["sample"], data["p_high_mass"]
    mean_z = np.bincount(survey["sample"], survey["z"]) / np.bincount(survey["sample"])
    nearest = np.abs(np.subtract.outer(mean_z, list(_GROUP_REDSHIFTS.values()))).argmin(axis=1)
    group = np.eye(len(_GROUP_REDSHIFTS))[nearest[sample]]
    return np.hstack([group * high_mass[:, None], group * (1 - high_mass[:, None])])
