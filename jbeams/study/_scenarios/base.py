"""What the named set-ups have in common: their fields, a cosmology and photometric redshifts."""

import abc
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import pydantic
from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from jbeams._errors import InputError
from jbeams.cosmology import distance_grid, distance_modulus
from jbeams.likelihood._contract import Model
from jbeams.likelihood._species import measured_roles
from jbeams.parts._cosmology import LCDM, Family
from jbeams.parts._redshift_columns import USUAL_SLOPES
from jbeams.study._simulation import BIAS, Design, Simulation

Count = Annotated[int, Field(ge=2, le=10**8)]
Width = Annotated[FiniteFloat, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Shift = Annotated[float, Field(ge=-1, le=1)]


class Scenario(pydantic.BaseModel, abc.ABC):
    """A built-in simulation. Its fields are the `sim.` settings.

    Attributes:
        n: The number of objects that are detected.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    model: ClassVar[Model]
    """Of the kind that fits the catalogues by default."""

    n: Count

    @abc.abstractmethod
    def _columns(self, rng: np.random.Generator) -> Design:
        """Arrays, or one value for all objects."""

    def design(self, rng: np.random.Generator) -> Design:
        columns = {"name": np.arange(1, self.n + 1), **self._columns(rng)}
        return {name: np.broadcast_to(values, self.n) for name, values in columns.items()}

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def for_terms(self, needed: Collection[str]) -> Self:
        return self

    def source(self) -> Model:
        """Returns what simulates, unless a model is being calibrated: that one does so itself."""
        return self.model

    def fit_settings(self) -> dict[str, Any]:
        """Returns what a fit needs beyond its defaults."""
        return {}

    def systematics(self) -> pd.DataFrame | None:
        return None

    def simulation(self) -> Simulation:
        return Simulation(
            self.source(),
            self.design,
            self.truth,
            selection=self.fit_settings().get("selection"),
            systematics=self.systematics(),
        )

    def settled(self, seed: int) -> dict[str, Any]:
        """Returns the fields, with any that `catalogue` draws for this seed."""
        truth = self.simulation()._drawn(np.random.default_rng(seed))[1]
        drawn = {key: values.tolist() for key, values in truth.items()}
        given = {key: drawn.get(key) if value is None else value for key, value in self}
        return {key: value for key, value in given.items() if value is not None}

    def catalogue(self, seed: int) -> pd.DataFrame:
        return self.simulation().catalogue(seed)


def classified(
    mean: float, shift: float, confirmed: np.ndarray, rng: np.random.Generator
) -> Design:
    """Draws probabilities from a power law on [0, 1]. A mean of ⅔ gives the density 2P."""
    true = np.where(confirmed, 1.0, rng.power(mean / (1 - mean), confirmed.size))
    return {"true_prob": true, "prob": np.where(confirmed, 1.0, (true + shift).clip(0, 1))}


_NODES = 5000  # to interpolate between, since a distance of its own costs each object 500 bytes


class CosmicScenario(Scenario):
    """Subclasses have `omega_m` and `w0`.

    Attributes:
        omega_m: The true density of matter.
        w0: Dark energy's true equation of state today.
        wa: The true change of that with the scale factor. By default 0.
        omega_k: The true curvature. By default 0.
        h0: The true Hubble constant, in km/s/Mpc. If only a probe needs it, 68 by default.
        omega_b_h2: The true density of baryons, for the CMB or BBN. By default 0.0223.
        h_rd: The true h times the sound horizon, in Mpc, for BAO alone. By default 101.
    """

    wa: float | None = Field(default=None, ge=-3, le=2)
    omega_k: float | None = Field(default=None, ge=-0.3, le=0.3)
    h0: float | None = Field(default=None, gt=20, lt=100)
    omega_b_h2: float | None = Field(default=None, gt=0.005, lt=0.1)
    h_rd: float | None = Field(default=None, gt=10, lt=1000)

    def for_terms(self, needed: Collection[str]) -> Self:
        if not (wanted := {*needed} & {"h0", "h_rd", "omega_b_h2"}):
            return self
        usual = LCDM | ({"h0": 68.0} if "h0" in wanted else {})
        if "omega_b_h2" not in wanted:
            usual["h_rd"] = 101.0
        elif self.h_rd is None:
            usual |= {"h0": 68.0, "omega_b_h2": 0.0223}
        else:
            raise InputError("With the CMB or BBN, h_rd follows from the rest. Drop sim.h_rd.")
        return self.model_copy(update={k: v for k, v in usual.items() if getattr(self, k) is None})

    def truth(self, rng: np.random.Generator) -> dict[str, Any]:
        return (LCDM if self._is_general else {}) | super().truth(rng)

    def catalogue(self, seed: int) -> pd.DataFrame:
        """Adds `true_mu` and any `true_z`, so that the table can serve as `simulations`."""
        table, truth = super().catalogue(seed), LCDM | self.model_dump(exclude_none=True)
        omega_m, shape = truth["omega_m"], {name: truth[name] for name in ("w0", "wa")}
        if "true_z" in (design := self.design(np.random.default_rng(seed))):
            table = table.assign(true_z=design["true_z"])
        z = table.get("true_z", table["z"]).to_numpy()
        grid = distance_grid(nodes := np.geomspace(z.min(), z.max(), _NODES))
        with jax.enable_x64():
            moduli = distance_modulus(
                grid, omega_m, omega_de=1 - omega_m - truth["omega_k"], **shape
            )
        return table.assign(true_mu=np.interp(np.log(z), np.log(nodes), moduli))

    @property
    def _is_general(self) -> bool:
        return self.wa is not None or self.omega_k is not None

    def _cosmology(self, usual: Family) -> Family:
        return "w0wa" if self._is_general else usual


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
