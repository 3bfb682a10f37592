"""The true redshifts to integrate over: a trapezoid rule, whose nodes lie as close as is needed.

An object's integrand is about normal in ln z. Its redshift's error, the Hubble diagram and the
populations of x1 and c all narrow it, by amounts that depend on z.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from jbeams.cosmology._distances import distance_grid
from jbeams.models._supernovae.expansion import rough_moduli
from jbeams.models._supernovae.redshifts.table import (
    Floats,
    errors_of,
    is_photometric,
    of_distances,
)
from jbeams.tables._catalogue import Catalogue

_STEP = 1.4  # in a typical integrand's standard deviations; some are narrower
_LEAST_SHARPNESS = 8.0  # where the slopes follow the Hubble diagram, its bend still counts
_WIDTHS = {"mB": 0.13, "x1": 0.8, "c": 0.08}  # of supernovae at one redshift; mB is standardised
_NEAREST = 0.02
_REACH = 2.5  # errors beyond the highest measured redshift
_BRIGHTER = 0.5  # magnitudes beyond the brightest object
_POINTS = 2000


class Grid(NamedTuple):
    z: Floats
    widths: Floats


def needed_range(catalogue: Catalogue, slopes: Mapping[str, Floats]) -> tuple[float, float]:
    """No object is nearer than its magnitude allows."""
    chosen, (role, slope) = is_photometric(catalogue), next(iter(slopes.items()))
    z, errors, magnitudes = (
        v[chosen] for v in (catalogue["z"], errors_of(catalogue), catalogue[role])
    )
    zero_point = np.nanmedian(magnitudes - rough_moduli(distance_grid(z)))
    brightest = np.nanmin(magnitudes - np.abs(slope[chosen]) * z) - zero_point - _BRIGHTER
    trial = np.geomspace(min(_NEAREST, np.median(z) / 5), np.median(z) / 2, 50)
    near = np.interp(brightest, rough_moduli(distance_grid(trial)), trial)
    return float(f"{near:.2g}"), math.ceil(100 * np.max(z + _REACH * errors)) / 100


def needed_nodes(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float]
) -> int:
    """Rounded up, so that similar tables share compiled programs."""
    z, sharpness = _sharpness(catalogue, slopes, ends)
    return 4 * math.ceil((1 + np.trapezoid(sharpness, np.log(z)) / _STEP) / 4)


def grid_for(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float], count: int
) -> Grid:
    z, sharpness = _sharpness(catalogue, slopes, ends)
    passed = scipy.integrate.cumulative_trapezoid(sharpness, np.log(z), initial=0)
    nodes = np.interp(np.linspace(0, passed[-1], count), passed, z)
    widths = nodes / np.interp(nodes, z, sharpness) * passed[-1] / (count - 1)
    return Grid(nodes, widths * np.r_[0.5, np.ones(count - 2), 0.5])


def _sharpness(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Redshifts, and at each the inverse of a typical integrand's width in ln z."""
    z, chosen = np.geomspace(*ends, _POINTS), is_photometric(catalogue)
    rise = np.gradient(rough_moduli(distance_grid(z)), np.log(z))
    followed, widths = of_distances(slopes)[chosen], dict(_WIDTHS)
    if "mu" in slopes:
        widths["mB"] = max(0.9 * np.quantile(catalogue["mu_err"][chosen], 0.1), 0.03)
    least_error = np.min((errors_of(catalogue) / (1 + catalogue["z"]))[chosen])
    squares = [
        _LEAST_SHARPNESS**2,
        (z / (least_error * (1 + z))) ** 2,
        ((rise - followed.mean() * z) ** 2 + followed.var() * z**2) / widths["mB"] ** 2,
        *(
            np.mean(slopes[r][chosen] ** 2) * (z / widths[r]) ** 2
            for r in ("x1", "c")
            if r in slopes
        ),
    ]
    return z, np.sqrt(sum(squares))
