"""The columns of photometric redshifts."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jbeams._errors import listing
from jbeams.cosmology._distances import distance_grid
from jbeams.models._supernovae.calibrators import DISTANCE, is_calibrator
from jbeams.models._supernovae.expansion import rough_moduli
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

Floats = NDArray[np.float64]

USUAL_SLOPES = {"mB": 0.09, "x1": 3.4, "c": -1.5, "mu": 5.3}
"""How a light-curve fit moves with the redshift that it assumes: the medians in Union3."""

_STANDARDISING = {"mB": 1.0, "x1": 0.14, "c": -3.1, "mu": 1.0}
# A smaller error, or share of the redshift, bends no distance: it only adds scatter.
_LEAST_ERROR, _LEAST_SHARE = 0.005, 0.01
_LARGE, _MANY = 0.01, 0.05  # an error, over 1 + z; and the share of rows that may have one


def columns_for(roles: Sequence[str], required: bool) -> list[Column]:
    errors = Column(
        "z_err", required=required, within=(0, np.inf), blanks=True, aliases=("zHDERR",)
    )
    return [errors, *(Column(f"d{role}_dz", required=False, blanks=True) for role in roles)]


def errors_of(catalogue: Catalogue) -> Floats:
    """A calibrator's redshift plays no part."""
    errors = np.nan_to_num(catalogue.get("z_err", np.zeros(catalogue.rows.size)))
    return errors * ~is_calibrator(catalogue) if DISTANCE in catalogue else errors


def is_photometric(catalogue: Catalogue) -> NDArray[np.bool_]:
    return errors_of(catalogue) >= np.maximum(_LEAST_ERROR, _LEAST_SHARE * catalogue["z"])


def slopes_of(catalogue: Catalogue, roles: Sequence[str]) -> dict[str, Floats]:
    slopes, doubtful = {}, is_photometric(catalogue)
    absent = [role for role in roles if f"d{role}_dz" not in catalogue]
    if absent and doubtful.any():
        defaults = [f"d{role}_dz = {USUAL_SLOPES[role]:g}" for role in absent]
        catalogue.warn(
            f"The table does not say how its fits depend on the redshift, so {listing(defaults)} "
            "are assumed, as is typical of Union3. The cosmology depends on these: add the columns."
        )
    for role in roles:
        given = catalogue.get(column := f"d{role}_dz", np.full(doubtful.size, USUAL_SLOPES[role]))
        catalogue.note(np.isnan(given) & doubtful, f"lack {column}, and get {USUAL_SLOPES[role]:g}")
        slopes[role] = np.where(np.isnan(given), USUAL_SLOPES[role], given)
    return slopes


def scatter_of(catalogue: Catalogue, slopes: Mapping[str, Floats]) -> Floats:
    """What the errors of the redshifts add to a Hubble diagram's, to first order."""
    z, step = catalogue["z"], 1e-3
    near, far = np.split(rough_moduli(distance_grid(np.r_[z, z * (1 + step)])), 2)
    return np.abs((far - near) / (step * z) - of_distances(slopes)) * errors_of(catalogue)


def of_distances(slopes: Mapping[str, Floats]) -> Floats:
    """The slope of a standardised magnitude."""
    return np.sum([_STANDARDISING[role] * slope for role, slope in slopes.items()], axis=0)


def warn_of_large_errors(catalogue: Catalogue) -> None:
    header = next((h for h in catalogue.table if h.lower() in {"z_err", "zhderr"}), None)
    if header is None:
        return
    large = catalogue.table.numbers(header)[catalogue.rows] > _LARGE * (1 + catalogue["z"])
    if large.mean() > _MANY:
        catalogue.warn(
            f"{large.sum()} rows have a {header} as large as a photometric redshift's. Taking that "
            "for exact, or for scatter, biases the cosmology. Set photo_z=true, which all "
            "supernova models but tripp take."
        )
