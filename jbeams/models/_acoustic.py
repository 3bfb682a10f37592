"""Tables of baryon acoustic oscillations, and what a cosmology predicts for them."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.cosmology._background import Background
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

KINDS = ("DM", "DH", "DV")
"""The transverse distance, the Hubble distance, and their average over directions."""

COLUMNS = (
    Column("z", above=0, aliases=("z_eff",)),
    Column("value", above=0, shiftable=True),
    Column("quantity", kind="text", aliases=("label",)),
)

_LABEL = re.compile(f"({'|'.join(KINDS)})_OVER_R[SD]")
_LOOSEST = 0.25  # a relative error at which no acoustic peak would have been found


def headers_of(table: Table) -> dict[str, str]:
    """Published files have three columns, and no names for them."""
    if len(table) != len(COLUMNS) or not all(h.startswith("(column ") for h in table):
        return {}
    return {column.role: header for column, header in zip(COLUMNS, table, strict=True)}


def kinds_of(catalogue: Catalogue) -> NDArray[np.int_]:
    """Each row's place in `KINDS`."""
    matches = [_LABEL.fullmatch(label.upper()) for label in catalogue["quantity"]]
    known = ", ".join(f"{kind}_over_rs" for kind in KINDS)
    unknown = np.array([match is None for match in matches])
    catalogue.reject(unknown, ["quantity"], f"is an unknown label. The choices are {known}.")
    return np.array([KINDS.index(match[1]) for match in matches if match])


def covariance_beside(mean: Path) -> Path | None:
    """By DESI's names, or by those of SDSS."""
    stem = Path(mean.name.removesuffix(".gz")).stem
    names = [f"{stem}_covtot.txt", f"{stem}_cov.txt"]
    if "mean" in mean.name:
        names.insert(0, "cov".join(mean.name.rsplit("mean", 1)))
    return next((path for path in map(mean.with_name, names) if path.is_file()), None)


def covariance_file(table: Table) -> Path | None:
    """None for a table that is not from a file."""
    if table.file_hash is None:
        return None
    if (found := covariance_beside(Path(table.source))) is None:
        raise InputError(
            f"{table.source} has no covariance beside it, such as NAME_cov.txt for NAME_mean.txt. "
            "Give it with --bao-cov."
        )
    return found


@np.errstate(over="ignore")
def doubts_about_errors(values: np.ndarray, errors: np.ndarray, source: str) -> list[str]:
    if not np.any(errors > _LOOSEST * values):
        return []
    return [
        f"The covariance of {source} gives errors of up to {np.max(errors / values):.0%}, where "
        "BAO have a few per cent. Check that it is that file's, and not an inverse."
    ]


def scaled_distances(background: Background, z: ArrayLike, kinds: ArrayLike) -> Array:
    """h D, with D_V = (z D_M² D_H)^⅓."""
    across, along = background.transverse_distance(z), background.hubble_distance(z)
    average = jnp.cbrt(z * across**2 * along)
    return jnp.choose(kinds, [across, along, average], mode="clip") * background.h
