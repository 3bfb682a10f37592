"""Scatter in mB that a light-curve fit does not know of: lensing, velocities and redshifts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

REDSHIFT_ERRORS = (
    Column("z_hd_err", required=False, within=(0, np.inf), blanks=True, aliases=("zHDERR",)),
    Column("vpec_err", required=False, within=(0, np.inf), blanks=True, aliases=("VPECERR",)),
)

# Each setting's default where a role has SNANA's header; elsewhere it is zero.
_FOR_SNANA = {
    "lensing": ("mB_err", "mberr", 0.055),
    "peculiar_velocity": ("mB_err", "mberr", 300.0),
    "least_mass_err": ("mass_err", "host_logmass_err", 0.1),
}
SETTINGS = tuple(_FOR_SNANA)

_SPEED_OF_LIGHT = 299_792.458
_PER_LOG_DISTANCE = 5 / math.log(10)


def default_scatter(catalogue: Catalogue) -> dict[str, float | None]:
    """`peculiar_velocity` is None if the table has one for every row."""
    defaults: dict[str, float | None] = {
        name: value * (catalogue.headers.get(role, "").lower() == header)
        for name, (role, header, value) in _FOR_SNANA.items()
    }
    if _is_bare(catalogue) and np.all(catalogue.get("vpec_err", 0) > 0):
        defaults["peculiar_velocity"] = None
    return defaults


def external_variance(z: Any, lensing: float, peculiar_velocity: float) -> Any:
    return (lensing * z) ** 2 + (_PER_LOG_DISTANCE * peculiar_velocity / (_SPEED_OF_LIGHT * z)) ** 2


def added_variance(
    catalogue: Catalogue, lensing: float, peculiar_velocity: float | None
) -> NDArray[np.float64]:
    """SNANA's zHDERR includes its VPECERR, whose place a given `peculiar_velocity` takes."""
    z = catalogue["z"]
    variance = external_variance(z, lensing, peculiar_velocity or 0.0)
    total, velocity = (np.nan_to_num(catalogue.get(c.role, 0.0)) for c in REDSHIFT_ERRORS)
    if not _is_bare(catalogue):
        if np.any(total) or np.any(velocity):
            catalogue.warn(
                f"Column {catalogue.headers.get('mB_err')} is taken to include the errors of "
                "redshifts and velocities, so theirs are not added. If it lacks them, call it "
                "mBERR."
            )
        return variance
    moving = ((1 + z) * velocity / _SPEED_OF_LIGHT) ** 2
    of_redshift = np.maximum(total**2 - moving, 0) + moving * (peculiar_velocity is None)
    slope = _PER_LOG_DISTANCE * (1 + z) / (z * (1 + z / 2))  # of an empty universe, as in BBC
    return variance + slope**2 * of_redshift


def warn_of_bare_errors(catalogue: Catalogue, peculiar_velocity: float | None) -> None:
    """`peculiar_velocity` is the user's setting."""
    unset = peculiar_velocity is None and default_scatter(catalogue)["peculiar_velocity"] == 0
    if unset and "x0_err" in catalogue:
        catalogue.warn(
            "The errors of mB follow from those of x0, and hold no peculiar velocities or lensing. "
            "To add them, set peculiar_velocity=300 and lensing=0.055."
        )


def _is_bare(catalogue: Catalogue) -> bool:
    """Whether the errors of mB are known to be those of the light-curve fit alone."""
    return "x0_err" in catalogue or catalogue.headers.get("mB_err", "").lower() == "mberr"
