"""The `cosmology` setting: its parameters, their priors, and distances from a model's data."""

from typing import Literal

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import NDArray

from jbeams.cosmology._distances import DistanceGrid, distance_grid, distance_modulus
from jbeams.models._catalogue import Catalogue
from jbeams.models._contract import Data, Parameters

Cosmology = Literal["flat-lcdm", "lcdm", "flat-wcdm", "flat-w0wa"]

COSMOLOGY_GUESS = {"omega_m": 0.3, "omega_de": 0.7, "w0": -1.0, "wa": 0.0}

_RANGES = {"omega_m": (0, 1), "omega_de": (0, 2), "w0": (-3, 1), "wa": (-10, 5)}
_NODES = {"flat-lcdm": 20, "lcdm": 32, "flat-wcdm": 40, "flat-w0wa": 64}  # enough for all _RANGES
_PARAMETERS = {
    "flat-lcdm": ("omega_m",),
    "lcdm": ("omega_m", "omega_de"),
    "flat-wcdm": ("omega_m", "w0"),
    "flat-w0wa": ("omega_m", "w0", "wa"),
}


def cosmology_priors(cosmology: Cosmology) -> dict[str, dist.Distribution]:
    return {name: dist.Uniform(*_RANGES[name]) for name in _PARAMETERS[cosmology]}


def prepare_distances(cosmology: Cosmology, catalogue: Catalogue) -> Data:
    grid = distance_grid(catalogue["z"], catalogue.get("z_hel"), nodes=_NODES[cosmology])
    return Data(
        {"distance_weights": grid.weights, "distance_zero_point": grid.zero_point},
        {"distance_nodes": grid.nodes},
    )


def distance_moduli(cosmology: Cosmology, parameters: Parameters, data: Data) -> Array:
    grid = DistanceGrid(*(data[f"distance_{part}"] for part in DistanceGrid._fields))
    return distance_modulus(grid, **{name: parameters[name] for name in _PARAMETERS[cosmology]})


def rough_moduli(data: Data) -> NDArray[np.float64]:
    """In NumPy, for flat ΛCDM at `COSMOLOGY_GUESS`: to centre priors and guesses on."""
    rate = np.sqrt(1 + COSMOLOGY_GUESS["omega_m"] * np.expm1(3 * data["distance_nodes"]))
    return 5 * np.log10(data["distance_weights"] @ (1 / rate)) + data["distance_zero_point"]
