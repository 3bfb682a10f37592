"""The distances of objects at known redshifts, under the setting `cosmology`."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
from jax import Array
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.cosmology._distances import (
    USUAL_H0,
    DistanceGrid,
    distance_grid,
    distance_modulus,
    moduli_in_numpy,
)
from jbeams.likelihood._capabilities import (
    Axes,
    HasResiduals,
    HiddenShift,
    Quantity,
)
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._cosmological import COSMOLOGY_GUESS, QUANTITIES, Cosmological, Family
from jbeams.models._supernovae.calibrators import (
    DISTANCE,
    check_calibrators,
    is_calibrator,
    with_calibrators,
)
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

Cosmology = Literal[Family, "binned"]

DISTANCES = "distance_modulus"
"""The parameter of the binned cosmology. Its labels are the nodes' redshifts."""

REDSHIFT = Column("z", above=0, aliases=("zHD", "zCMB", "redshift"))
HELIOCENTRIC_REDSHIFT = Column("z_hel", required=False, above=0, aliases=("zHEL",))
HUBBLE_AXES = Axes("z", "redshift", "distance modulus")

# Enough for the whole of the default priors.
_NODES = {"flat-lcdm": 20, "lcdm": 32, "flat-wcdm": 40, "wcdm": 40, "flat-w0wa": 64, "w0wa": 64}
_BIN_WIDTH, _BIN_COUNT = 0.05, 20
_NEARBY = 0.1
_BINNED_REACH = 2.0  # of the flat prior on a node, in magnitudes


class Expansion(Cosmological, HasResiduals):
    """A model of objects at known redshifts.

    Attributes:
        cosmology: How distance follows redshift.
        nodes: The redshifts at which the cosmology "binned" fits the distance. By default from the
            table.
        calibrators: Whether to fit `h0`, from the rows that have a distance in the column
            `mu_calibrator`.
    """

    cosmology: Cosmology = "flat-lcdm"
    nodes: tuple[Annotated[pydantic.FiniteFloat, pydantic.Field(gt=0)], ...] | None = None
    calibrators: bool | None = None

    @pydantic.model_validator(mode="after")
    def _nodes_are_in_order(self) -> Self:
        if self.nodes is not None and self.cosmology != "binned":
            raise ValueError("The setting nodes goes with cosmology=binned only")
        if self.nodes is not None and not (self.nodes and np.all(np.diff(self.nodes) > 0)):
            raise ValueError("The setting nodes must list redshifts in rising order")
        return self

    def residual_axes(self) -> Axes:
        return HUBBLE_AXES

    def quantities(self) -> Mapping[str, Quantity]:
        return {
            **super().quantities(),
            **dict.fromkeys(("abs_mag", "offset"), Quantity(unit="mag", blinding="hidden")),
            DISTANCES: Quantity(unit="mag", blinding=self._blinding_of_nodes),
        }

    def for_terms(self, needed: Collection[str]) -> Self:
        model = super().for_terms(needed)
        if self.cosmology == "binned" and model.on_demand:
            raise InputError(
                "The cosmology binned has only the supernovae's distances, so it cannot go with "
                "BAO, the CMB or BBN. Choose another, such as flat-w0wa."
            )
        return model

    def _blinding_of_nodes(self, shift: HiddenShift) -> NDArray[np.float64]:
        """What shifts of omega_m and w0 do to the distances. With opposite signs they could cancel,
        so w0 takes the sign of omega_m."""
        matter, state = (shift(n, cast(float, QUANTITIES[n].blinding)) for n in ("omega_m", "w0"))
        grid, usual = distance_grid(self.nodes or ()), COSMOLOGY_GUESS
        moved = (usual["omega_m"] + matter, usual["w0"] + math.copysign(state, matter))
        return moduli_in_numpy(grid, *moved) - rough_moduli(grid)

    @property
    def _fits_h0(self) -> bool:
        return bool(self.calibrators) or super()._fits_h0

    def _with_distances(self, columns: Sequence[Column]) -> Sequence[Column]:
        """With the columns that distances need beside the redshift."""
        return with_calibrators(columns) if self.calibrators else columns

    def _for_redshifts(self, catalogue: Catalogue) -> Self:
        if self.calibrators:
            check_calibrators(catalogue)
        if self.cosmology != "binned":
            return self
        z, nodes = catalogue["z"], self.nodes or _spaced_nodes(catalogue["z"])
        catalogue.reject(z > nodes[-1], ["z"], "lies beyond the last of the setting nodes.")
        if not (reached := _interpolation(z, nodes).any(axis=0)).all():
            raise InputError(
                f"Setting nodes: no object lies between {nodes[reached.argmin()]:g} and its "
                "neighbours. Remove that node."
            )
        return self.model_copy(update={"nodes": nodes})

    def _as_modelled(self, catalogue: Catalogue) -> Catalogue:
        """The first step of `prepare`."""
        return catalogue

    def _distances(self, catalogue: Catalogue) -> Data:
        if catalogue.headers.get("z", "").lower() == "redshift" and catalogue["z"].min() < _NEARBY:
            catalogue.warn(
                f"Column {catalogue.headers['z']} is taken to be in the frame of the CMB. If it is "
                "heliocentric, convert it: that moves the distances of nearby supernovae."
            )
        data = self._distances_to(catalogue["z"], catalogue.get("z_hel"))
        if not self.calibrators:
            return data
        chosen = is_calibrator(catalogue)
        known = np.where(chosen, catalogue[DISTANCE], data["rough_modulus"])
        return data.with_objects({"rough_modulus": known, "calibrates": chosen})

    def _distances_to(self, z: NDArray[np.float64], z_hel: Any = None) -> Data:
        count = _NODES.get(self.cosmology, _NODES["flat-lcdm"])
        grid = distance_grid(z, z_hel, nodes=count)
        objects: dict[str, Any] = {"rough_modulus": rough_moduli(grid)}
        if self.cosmology != "binned":
            objects |= {"distance_weights": grid.weights, "distance_zero_point": grid.zero_point}
            return Data(objects, {"distance_nodes": grid.nodes})
        nodes = self.nodes or _spaced_nodes(z)
        return Data(
            objects | {"node_weights": _interpolation(z, nodes)},
            {"rough_at_nodes": rough_moduli(distance_grid(nodes, nodes=count))},
            {DISTANCES: [repr(node) for node in nodes]},
        )

    def _cosmology_priors(self, data: Data) -> dict[str, dist.Distribution]:
        priors = super()._cosmology_priors(data)
        if self.cosmology != "binned":
            return priors
        rough = data["rough_at_nodes"]
        return {DISTANCES: dist.Uniform(rough - _BINNED_REACH, rough + _BINNED_REACH)} | priors

    def _moduli(self, parameters: Parameters, data: Data) -> Array:
        """Without calibrators an absolute magnitude takes up H0, so they are for the usual one."""
        moduli = self._by_redshift(parameters, data)
        if not self.calibrators:
            return moduli
        moduli += 5 * jnp.log10(USUAL_H0 / parameters["h0"])
        return jnp.where(data["calibrates"], data["rough_modulus"], moduli)

    def _by_redshift(self, parameters: Parameters, data: Data) -> Array:
        if self.cosmology == "binned":
            departures = parameters[DISTANCES] - data["rough_at_nodes"]
            return data["rough_modulus"] + data["node_weights"] @ departures
        grid = DistanceGrid(*(data[f"distance_{part}"] for part in DistanceGrid._fields))
        if self._needs:
            return self._background(parameters).distance_modulus(grid)
        shape = {name: parameters[name] for name in self._cosmic_names if name != "h0"}
        if "omega_k" in shape:
            shape["omega_de"] = 1 - shape["omega_m"] - shape.pop("omega_k")
        return distance_modulus(grid, **shape)


def rough_moduli(grid: DistanceGrid) -> NDArray[np.float64]:
    """To centre priors and guesses on."""
    return moduli_in_numpy(grid, COSMOLOGY_GUESS["omega_m"])


def _interpolation(z: NDArray[np.float64], nodes: tuple[float, ...]) -> NDArray[np.float64]:
    """Objects × nodes, linear in log(1 + z). At z = 0 the departure from the rough moduli is zero,
    which ties the distances to H0 = 70."""
    places = np.log1p([0, *nodes])
    return np.transpose([np.interp(np.log1p(z), places, one) for one in np.eye(places.size)[1:]])


def _spaced_nodes(z: NDArray[np.float64]) -> tuple[float, ...]:
    """Multiples of the bin width with enough objects between them, and the table's far end."""
    last = math.ceil(z.max() * 1000 + 1e-6) / 1000
    nodes = [0.0]
    for node in np.round(np.arange(_BIN_WIDTH, last - _BIN_WIDTH / 2, _BIN_WIDTH), 2):
        if np.sum((z > nodes[-1]) & (z <= node)) >= _BIN_COUNT and np.any(z > node):
            nodes.append(float(node))
    return (*nodes[1:], last)
