"""The parameters of a cosmology, their priors, and what follows from them.

Supernovae alone measure only the shape of the late expansion. Other probes bring in its rate, the
baryons and the radiation, and with them the priors of DESI Collaboration (2025).
"""

from collections.abc import Collection, Mapping
from typing import Literal, Self

import jax.numpy as jnp
import numpyro.distributions as dist
import pydantic
from jax import Array

from jbeams.cosmology._acoustic_scale import MATTER, h0_at_acoustic_scale
from jbeams.cosmology._background import Background
from jbeams.likelihood._capabilities import Adaptive, Centre, Constrained, Described, Quantity
from jbeams.likelihood._contract import Data, Model, Parameters

Family = Literal["flat-lcdm", "lcdm", "flat-wcdm", "wcdm", "flat-w0wa", "w0wa"]

LCDM = {"omega_k": 0.0, "w0": -1.0, "wa": 0.0}
"""What a cosmology without one of these parameters takes for it."""

COSMOLOGY_GUESS = LCDM | {
    "omega_m": 0.3,
    "omega_de": 0.7,
    "h0": 68.5,
    "omega_b_h2": 0.0223,
    "h_rd": 101.0,
}

# Published phrases rely on the sizes of the shifts.
QUANTITIES = {
    "omega_m": Quantity(r"\Omega_\mathrm{m}", rank="headline", blinding=0.1),
    "omega_de": Quantity(r"\Omega_\Lambda", rank="headline", blinding=0.2),
    "w0": Quantity("w_0", rank="headline", blinding=0.3),
    "wa": Quantity("w_a", rank="headline", blinding=1.0),
    "omega_k": Quantity(r"\Omega_k", rank="headline", blinding=0.05),
    "h0": Quantity("H_0", "km/s/Mpc", rank="headline", blinding=5.0),
    "h_rd": Quantity(r"h\,r_\mathrm{d}", "Mpc", rank="headline", blinding=5.0),
    "omega_b_h2": Quantity(r"\Omega_\mathrm{b} h^2", blinding="hidden"),
    "omega_bc_h2": Quantity(r"\Omega_\mathrm{bc} h^2", blinding="hidden"),
    "theta_star": Quantity(r"\theta_*", "rad", blinding="hidden"),
    "r_d": Quantity(r"r_\mathrm{d}", "Mpc", blinding="hidden"),
}

_PARAMETERS = {
    "flat-lcdm": ("omega_m",),
    "lcdm": ("omega_m", "omega_k"),
    "flat-wcdm": ("omega_m", "w0"),
    "wcdm": ("omega_m", "omega_k", "w0"),
    "flat-w0wa": ("omega_m", "w0", "wa"),
    "w0wa": ("omega_m", "omega_k", "w0", "wa"),
}
_ON_DEMAND = {"h0": (20, 100), "omega_b_h2": (0.005, 0.1), "h_rd": (10, 1000)}
_OF_THE_CMB = ("omega_bc_h2", "theta_star")
_ALONE = {"omega_m": (0, 1), "omega_de": (0, 2), "omega_k": (-1, 1), "w0": (-3, 1), "wa": (-10, 5)}
_JOINT = {"omega_m": (0.01, 0.99), "omega_k": (-0.3, 0.3), "w0": (-3, 1), "wa": (-3, 2)}


class Cosmological(Model, Adaptive, Described, Constrained):
    """The base of models that have the setting `cosmology`."""

    cosmology: str
    # It follows from the terms each time, so no file of settings holds it.
    on_demand: frozenset[str] = pydantic.Field(default=frozenset(), exclude=True, repr=False)

    def for_terms(self, needed: Collection[str]) -> Self:
        early = frozenset(needed).intersection(_OF_THE_CMB)
        offered = early.union(_ON_DEMAND.keys() & {*needed}, ["omega_b_h2"] if early else [])
        return self.model_copy(update={"on_demand": offered})

    def quantities(self) -> Mapping[str, Quantity]:
        """Beside shifted parameters, a quantity that follows from them would give the shifts."""
        derived = {"omega_de": r"\Omega_\mathrm{DE}", "h_rd": QUANTITIES["h_rd"].symbol}
        return QUANTITIES | {
            name: Quantity(symbol, QUANTITIES[name].unit, blinding="hidden")
            for name, symbol in derived.items()
            if name not in self._cosmic_names
        }

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        found, names = dict(super().derived(parameters)), self._cosmic_names
        if "omega_k" in names:
            found["omega_de"] = 1 - parameters["omega_m"] - parameters["omega_k"]
        if "omega_b_h2" in names:
            background = self._background(parameters)
            theta_star, r_d = background._horizons()
            early = {"omega_bc_h2": background.omega_bc_h2, "theta_star": theta_star}
            found |= {name: value for name, value in early.items() if name in self._needs}
            found |= {"r_d": r_d, "h_rd": background.h * r_d}
        elif {"h0", "h_rd"} <= {*names}:
            found["r_d"] = 100 * parameters["h_rd"] / parameters["h0"]
        return found

    def ceilings(self, parameters: Parameters) -> Mapping[str, Array]:
        """With other probes, dark energy must fade into the past. Baryons are part of matter."""
        if not self._needs:
            return {}
        background, names = self._background(parameters), self._cosmic_names
        found: dict[str, Array] = {}
        if "w0" in names:
            found |= {"wa": -background.w0} if "wa" in names else {"w0": jnp.zeros(())}
        if "omega_b_h2" in names:
            found["omega_b_h2"] = background.omega_bc_h2
        return found

    def centres(self) -> Mapping[str, Centre]:
        """The CMB leaves only a thin, curved sheet of h0 and omega_m."""
        if "theta_star" not in self._needs:
            return {}
        return {
            "h0": lambda p: h0_at_acoustic_scale(self._background(p)),
            "omega_m": lambda p: MATTER * (100 / p["h0"]) ** 2,
        }

    @property
    def _needs(self) -> frozenset[str]:
        """Empty for supernovae alone."""
        return self.on_demand

    @property
    def _fits_h0(self) -> bool:
        return not self._needs.isdisjoint({"h0", "omega_b_h2"})

    @property
    def _cosmic_names(self) -> tuple[str, ...]:
        """The baryons set the sound horizon. Without them it is a parameter of its own."""
        shape = _PARAMETERS.get(self.cosmology, ())
        if self.cosmology == "lcdm" and not self._needs:
            shape = ("omega_m", "omega_de")
        ruler = [name for name in ("omega_b_h2", "h_rd") if name in self._needs][:1]
        return (*shape, *["h0"] * self._fits_h0, *ruler)

    def _cosmology_priors(self, data: Data) -> dict[str, dist.Distribution]:
        ranges = (_JOINT if self._needs else _ALONE) | _ON_DEMAND
        return {name: dist.Uniform(*ranges[name]) for name in self._cosmic_names}

    def _background(self, parameters: Parameters) -> Background:
        return Background.of({name: parameters[name] for name in self._cosmic_names})

    def _ruler(self, parameters: Parameters, background: Background) -> Array:
        """h r_d."""
        return parameters["h_rd"] if "h_rd" in self._cosmic_names else background.h * background.r_d
