"""Photometric redshifts in a simulated survey."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from jbeams.likelihood._species import measured_roles
from jbeams.parts._redshift_columns import USUAL_SLOPES
from jbeams.study._scenarios.cosmic import CosmicScenario
from jbeams.study._source import BIAS, Design

_USUAL_ERROR, _USUAL_WRONG_HOSTS = 0.04, 0.03
_WRONG_MEAN, _WRONG_SD = 0.6, 0.25
_SPECTRA_WITHIN = 0.1
_SPREAD = 0.3  # of the slopes, between objects


def _switched(value: Any) -> Any:
    return (_USUAL_ERROR if value else None) if isinstance(value, bool) else value or None


class RedshiftScenario(CosmicScenario):
    """A survey whose redshifts beyond z = 0.1 may be photometric.

    Attributes:
        photo_z: The error of those redshifts, divided by 1 + z. True stands for 0.04.
        wrong_host_fraction: The share of them that belong to a wrong host. By default 0.03.
    """

    photo_z: Annotated[Annotated[float, Field(gt=0, le=0.2)] | None, BeforeValidator(_switched)] = (
        None
    )
    wrong_host_fraction: float | None = Field(default=None, ge=0, le=0.3)

    @model_validator(mode="after")
    def _has_redshifts_to_mistake(self) -> Self:
        if self.wrong_host_fraction and self.photo_z is None:
            raise ValueError("Wrong hosts go with photometric redshifts: set sim.photo_z too")
        return self

    def design(self, rng: np.random.Generator) -> Design:
        design = super().design(rng)
        if self.photo_z is None:
            return design
        true = design["z"]
        far = true > _SPECTRA_WITHIN
        measured = np.where(far, -1.0, true)
        while (again := measured <= 0).any():
            right = rng.normal(true, self.photo_z * (1 + true))
            wrong = rng.normal(_WRONG_MEAN, _WRONG_SD, true.size)
            drawn = np.where(rng.uniform(size=true.size) < self._wrong_hosts, wrong, right)
            measured = np.where(again, drawn, measured)
        design |= {"true_z": true, "z": measured, "z_err": far * self.photo_z * (1 + measured)}
        for role in measured_roles(self.model):
            slope = USUAL_SLOPES[role] * rng.normal(1, _SPREAD, true.size)
            design |= {f"d{role}_dz": slope, BIAS + role: slope * (measured - true)}
        return design

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        own = {"fraction": self._wrong_hosts, "mean": _WRONG_MEAN, "sd": _WRONG_SD}
        return super().truth(rng) | {f"wrong_host_{k}": v for k, v in own.items() if self.photo_z}

    def fit_settings(self) -> dict[str, Any]:
        return {"photo_z": True} if self.photo_z else {}

    @property
    def _wrong_hosts(self) -> float:
        return _USUAL_WRONG_HOSTS if self.wrong_host_fraction is None else self.wrong_host_fraction
