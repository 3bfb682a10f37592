"""The true cosmology of a simulated supernova survey."""

from collections.abc import Collection
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from jbeams._errors import InputError
from jbeams.cosmology import distance_grid, distance_modulus
from jbeams.parts._cosmology import LCDM, Family
from jbeams.study._scenarios.base import Scenario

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
        """With `true_mu` and any `true_z`, so that it can serve as the simulations of another."""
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
