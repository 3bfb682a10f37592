"""The columns of photometric redshifts: their errors, and how a light-curve fit moves with them."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import listing
from jbeams.cosmology._distances import distance_grid
from jbeams.parts._calibrators import is_calibrator
from jbeams.parts._cosmology import rough_moduli
from jbeams.parts._light_curves import FITTED_REDSHIFT, MEASURED, redshift_shifts
from jbeams.parts._magnitude_limits import SAMPLE
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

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
    slopes = (Column(f"d{role}_dz", required=False, blanks=True) for role in roles)
    return [SAMPLE, errors, *slopes, *FITTED_REDSHIFT * (roles == MEASURED)]


def errors_of(catalogue: Catalogue) -> Floats:
    """A calibrator's redshift plays no part."""
    errors = np.nan_to_num(catalogue.get("z_err", np.zeros(catalogue.rows.size)))
    return errors * ~is_calibrator(catalogue)


def is_photometric(catalogue: Catalogue) -> NDArray[np.bool_]:
    return errors_of(catalogue) >= np.maximum(_LEAST_ERROR, _LEAST_SHARE * catalogue["z"])


def slopes_of(catalogue: Catalogue) -> dict[str, Floats]:
    """Returns how much each measured column changes with the redshift that its fit assumes."""
    roles = MEASURED if "mB" in catalogue else ("mu",)
    given = {role: s / catalogue["z_fit_err"] for role, s in redshift_shifts(catalogue).items()}
    given |= {role: catalogue[f"d{role}_dz"] for role in roles if f"d{role}_dz" in catalogue}
    slopes, uncertain = {}, is_photometric(catalogue)
    if uncertain.any() and (absent := [role for role in roles if role not in given]):
        defaults = [f"d{role}_dz = {USUAL_SLOPES[role]:g}" for role in absent]
        catalogue.warn(
            f"The table does not say how its fits depend on the redshift, so {listing(defaults)} "
            "are assumed, as is typical of Union3. The cosmology depends on these: add the columns."
        )
    for role in roles:
        own = given.get(role, np.full(uncertain.size, usual := USUAL_SLOPES[role]))
        catalogue.note(np.isnan(own) & uncertain, f"lack d{role}_dz, and get {usual:g}")
        slopes[role] = np.where(np.isnan(own), usual, own)
    return slopes


def warn_of_errors_counted_twice(catalogue: Catalogue) -> None:
    """SNANA's errors include that of a fitted redshift, and BBC's that of any redshift."""
    header = catalogue.headers.get("mu_err") or catalogue.headers.get("mB_err", "")
    was_fitted = any(each.upper() == "ZPHOTERR" for each in catalogue.table)
    if header.upper().startswith("MUERR") or (was_fitted and not redshift_shifts(catalogue)):
        catalogue.warn(
            f"Column {header} is likely to include the error of the redshift, which photo_z counts "
            "again. Give errors at a fixed redshift, or light-curve fits with COV_x0_zPHOT, "
            "COV_x1_zPHOT and COV_c_zPHOT."
        )


def scatter_of(catalogue: Catalogue, slopes: Mapping[str, Floats]) -> Floats:
    """Returns what the errors of the redshifts add to a Hubble diagram's, to first order."""
    z, step = catalogue["z"], 1e-3
    near, far = np.split(rough_moduli(distance_grid(np.r_[z, z * (1 + step)])), 2)
    return np.abs((far - near) / (step * z) - of_distances(slopes)) * errors_of(catalogue)


def of_distances(slopes: Mapping[str, Floats]) -> Floats:
    """Returns the slope of a standardised magnitude."""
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
