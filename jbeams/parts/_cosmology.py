"""The parameters of a cosmology, their priors, and the distances that follow from them.

Supernovae alone measure only the shape of the late expansion. Other probes bring in its rate, the
baryons and the radiation, and with them the priors of DESI Collaboration (2025).
"""

import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self, cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
from jax import Array

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.cosmology._background import MATTER, Background, h0_at_acoustic_scale
from jbeams.cosmology._distances import (
    USUAL_H0,
    DistanceGrid,
    distance_grid,
    distance_modulus,
    moduli_in_numpy,
)
from jbeams.likelihood._capabilities import Centre, HiddenShift, Quantity
from jbeams.likelihood._contract import Data, Parameters
from jbeams.likelihood._parts import Part
from jbeams.tables._catalogue import Catalogue

Family = Literal["flat-lcdm", "lcdm", "flat-wcdm", "wcdm", "flat-w0wa", "w0wa"]
FamilyOrBins = Literal[Family, "binned"]
Redshift = Annotated[pydantic.FiniteFloat, pydantic.Field(gt=0)]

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


DISTANCES = "distance_modulus"
"""The parameter of the binned cosmology. Its labels are the nodes' redshifts."""


# Enough for the whole of the default priors.
_NODES = {"flat-lcdm": 20, "lcdm": 32, "flat-wcdm": 40, "wcdm": 40, "flat-w0wa": 64, "w0wa": 64}
_BIN_WIDTH, _BIN_COUNT = 0.05, 20
_BINNED_REACH = 2.0  # of the flat prior on a node, in magnitudes


class Cosmology(Part):
    """The expansion of the universe. With BAO, the CMB or BBN it gains the parameters they need.

    Attributes:
        family: How distance follows redshift.
        nodes: The redshifts at which the family "binned" fits the distance. By default from the
            table.
        absolute: Whether distances are for a fitted `h0`, and not for 70 km/s/Mpc.
    """

    family: FamilyOrBins = "flat-lcdm"
    nodes: tuple[Redshift, ...] | None = None
    absolute: bool = False
    # It follows from the terms each time, so no file of settings holds it.
    on_demand: frozenset[str] = pydantic.Field(default=frozenset(), exclude=True, repr=False)

    @pydantic.model_validator(mode="after")
    def _nodes_are_in_order(self) -> Self:
        if self.nodes is not None and self.family != "binned":
            raise ValueError("The setting nodes goes with cosmology=binned only")
        if self.nodes is not None and not (self.nodes and np.all(np.diff(self.nodes) > 0)):
            raise ValueError("The setting nodes must list redshifts in rising order")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """Its scalar parameters. The sound horizon is one of them, unless the baryons set it."""
        shape = _PARAMETERS.get(self.family, ())
        if self.family == "lcdm" and not self.on_demand:
            shape = ("omega_m", "omega_de")
        fits_h0 = self.absolute or not self.on_demand.isdisjoint({"h0", "omega_b_h2"})
        ruler = [name for name in ("omega_b_h2", "h_rd") if name in self.on_demand][:1]
        return (*shape, *["h0"] * fits_h0, *ruler)

    def background(self, parameters: Parameters) -> Background:
        """Returns the universe that has these parameters. It is pure JAX."""
        return Background.of({name: parameters[name] for name in self.names})

    def for_terms(self, needed: Collection[str]) -> Self:
        early = frozenset(needed).intersection(_OF_THE_CMB)
        offered = early.union(_ON_DEMAND.keys() & {*needed}, ["omega_b_h2"] if early else [])
        if self.family == "binned" and offered:
            raise InputError(
                "The cosmology binned has only the supernovae's distances, so it cannot go with "
                "BAO, the CMB or BBN. Choose another, such as flat-w0wa."
            )
        return self.model_copy(update={"on_demand": offered})

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if self.family != "binned":
            return self
        z, nodes = catalogue["z"], self.nodes or _spaced_nodes(catalogue["z"])
        catalogue.reject(z > nodes[-1], ["z"], "lies beyond the last of the setting nodes.")
        if not (reached := _interpolation(z, nodes).any(axis=0)).all():
            raise InputError(
                f"Setting nodes: no object lies between {nodes[reached.argmin()]:g} and its "
                "neighbours. Remove that node."
            )
        return self.model_copy(update={"nodes": nodes})

    def priors(self, data: Data) -> dict[str, dist.Distribution]:
        ranges = (_JOINT if self.on_demand else _ALONE) | _ON_DEMAND
        priors = {name: dist.Uniform(*ranges[name]) for name in self.names}
        if self.family != "binned":
            return priors
        rough = data["rough_at_nodes"]
        return {DISTANCES: dist.Uniform(rough - _BINNED_REACH, rough + _BINNED_REACH)} | priors

    def guess(self, data: Data) -> Mapping[str, float]:
        return COSMOLOGY_GUESS

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        found, names = {}, self.names
        if "omega_k" in names:
            found["omega_de"] = 1 - parameters["omega_m"] - parameters["omega_k"]
        if "omega_b_h2" in names:
            background = self.background(parameters)
            theta_star, r_d = background._horizons()
            early = {"omega_bc_h2": background.omega_bc_h2, "theta_star": theta_star}
            found |= {name: value for name, value in early.items() if name in self.on_demand}
            found |= {"r_d": r_d, "h_rd": background.h * r_d}
        elif {"h0", "h_rd"} <= {*names}:
            found["r_d"] = 100 * parameters["h_rd"] / parameters["h0"]
        return found

    def ceilings(self, parameters: Parameters) -> Mapping[str, Array]:
        """With other probes, dark energy must fade into the past. Baryons are part of matter."""
        if not self.on_demand:
            return {}
        background, names, found = self.background(parameters), self.names, dict[str, Array]()
        if "w0" in names:
            found |= {"wa": -background.w0} if "wa" in names else {"w0": jnp.zeros(())}
        if "omega_b_h2" in names:
            found["omega_b_h2"] = background.omega_bc_h2
        return found

    def centres(self) -> Mapping[str, Centre]:
        """The CMB leaves only a thin, curved sheet of h0 and omega_m."""
        if "theta_star" not in self.on_demand:
            return {}
        return {
            "h0": lambda p: h0_at_acoustic_scale(self.background(p)),
            "omega_m": lambda p: MATTER * (100 / p["h0"]) ** 2,
        }

    def quantities(self) -> Mapping[str, Quantity]:
        """Blinding hides the derived ones, since they would give the shifts away."""
        derived = {"omega_de": r"\Omega_\mathrm{DE}", "h_rd": QUANTITIES["h_rd"].symbol}
        hidden = {
            name: Quantity(symbol, QUANTITIES[name].unit, blinding="hidden")
            for name, symbol in derived.items()
            if name not in self.names
        }
        return QUANTITIES | hidden | {DISTANCES: Quantity(unit="mag", blinding=self._node_shifts)}

    def _node_shifts(self, shift: HiddenShift) -> Floats:
        """Returns what shifts of omega_m and w0 do to the distances.

        With opposite signs they could cancel, so w0 takes the sign of omega_m.
        """
        matter, state = (shift(n, cast(float, QUANTITIES[n].blinding)) for n in ("omega_m", "w0"))
        grid, usual = distance_grid(self.nodes or ()), COSMOLOGY_GUESS
        moved = (usual["omega_m"] + matter, usual["w0"] + math.copysign(state, matter))
        return moduli_in_numpy(grid, *moved) - rough_moduli(grid)


def distance_arrays(cosmology: Cosmology, z: Floats, z_hel: Any = None) -> Data:
    """Returns what `moduli_at` needs of these redshifts, and their `rough_modulus`."""
    count = _NODES.get(cosmology.family, _NODES["flat-lcdm"])
    grid = distance_grid(z, z_hel, nodes=count)
    objects: dict[str, Any] = {"rough_modulus": rough_moduli(grid)}
    if cosmology.family != "binned":
        objects |= {"distance_weights": grid.weights, "distance_zero_point": grid.zero_point}
        return Data(objects, {"distance_nodes": grid.nodes})
    nodes = cosmology.nodes or _spaced_nodes(z)
    return Data(
        objects | {"node_weights": _interpolation(z, nodes)},
        {"rough_at_nodes": rough_moduli(distance_grid(nodes, nodes=count))},
        {DISTANCES: [repr(node) for node in nodes]},
    )


def moduli_at(cosmology: Cosmology, parameters: Parameters, data: Data) -> Array:
    scale = 5 * jnp.log10(USUAL_H0 / parameters["h0"]) if cosmology.absolute else 0
    if cosmology.family == "binned":
        departures = parameters[DISTANCES] - data["rough_at_nodes"]
        return data["rough_modulus"] + data["node_weights"] @ departures + scale
    grid = DistanceGrid(*(data[f"distance_{part}"] for part in DistanceGrid._fields))
    if cosmology.on_demand:
        return cosmology.background(parameters).distance_modulus(grid) + scale
    shape = {name: parameters[name] for name in cosmology.names if name != "h0"}
    if "omega_k" in shape:
        shape["omega_de"] = 1 - shape["omega_m"] - shape.pop("omega_k")
    return distance_modulus(grid, **shape) + scale


def rough_moduli(grid: DistanceGrid) -> Floats:
    return moduli_in_numpy(grid, COSMOLOGY_GUESS["omega_m"])


def _interpolation(z: Floats, nodes: tuple[float, ...]) -> Floats:
    """Returns weights by object and node, linear in log(1 + z). At z = 0 the departure from the
    rough moduli is zero, which ties the distances to H0 = 70."""
    places = np.log1p([0, *nodes])
    return np.transpose([np.interp(np.log1p(z), places, one) for one in np.eye(places.size)[1:]])


def _spaced_nodes(z: Floats) -> tuple[float, ...]:
    """Returns multiples of the bin width with enough objects between them, and the last z."""
    last = math.ceil(z.max() * 1000 + 1e-6) / 1000
    nodes = [0.0]
    for node in np.round(np.arange(_BIN_WIDTH, last - _BIN_WIDTH / 2, _BIN_WIDTH), 2):
        if np.sum((z > nodes[-1]) & (z <= node)) >= _BIN_COUNT and np.any(z > node):
            nodes.append(float(node))
    return (*nodes[1:], last)
