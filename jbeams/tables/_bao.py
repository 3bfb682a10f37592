"""Files of baryon acoustic oscillations, as SDSS, DESI and cobaya publish them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, matching
from jbeams.tables._table import Table

LABELS = {
    "DM": "DM_over_rs",
    "DH": "DH_over_rs",
    "DV": "DV_over_rs",
    "DA": "DA_over_rs",
    "1/DV": "rs_over_DV",
    "DM/DH": "F_AP",
    "DH/DM": "DH_over_DM",
    "H": "Hz_rs",
}
KINDS = tuple(LABELS)
"""The first three are the transverse distance, the Hubble distance, and their average."""

COLUMNS = (
    Column("z", above=0, aliases=("z_eff",)),
    Column("value", above=0, shiftable=True),
    Column("quantity", kind="text", aliases=("label", "observable")),
)
ERRORS = Column("value_err", above=0, aliases=("error", "err", "sigma"))

_BY_LABEL = {label.upper(): KINDS.index(kind) for kind, label in LABELS.items()}
_BY_LABEL["DM_OVER_DH"] = _BY_LABEL["F_AP"]
_GROWTH = re.compile(r"F_?SIGMA_?S?8")
_FIDUCIAL = 147.78  # Mpc: the sound horizon by which BOSS DR12 scales (Alam et al. 2017)
_FARTHEST, _SLOWEST = 150.0, 3000.0  # D / r_d and H r_d: beyond these, a value is scaled
_LOOSEST = 0.25  # a relative error at which no acoustic peak would have been found
_ROUNDING = 2e-4


def headers_of(table: Table) -> dict[str, str]:
    """Published files have three columns, or four with the errors, and no names for them."""
    if not all(header.startswith("(column ") for header in table):
        return {}
    if all(table[header].dtype.kind == "f" for header in table):
        raise InputError(
            f"{table.source} has only numbers, and looks like a grid of likelihoods or a "
            "covariance. jbeams takes BAO as rows of z, a value and a label such as DM_over_rs, "
            "with normal errors. Give the survey's file of means."
        )
    roles = {3: ("z", "value", "quantity"), 4: ("z", "value", ERRORS.role, "quantity")}
    return dict(zip(roles.get(len(table), ()), table, strict=False))


def keep_distances(catalogue: Catalogue) -> None:
    """Leaves out the rows of growth, which says nothing of distances by itself."""
    is_growth = np.array([bool(_GROWTH.fullmatch(label)) for label in _labels(catalogue)])
    catalogue.drop(is_growth, "Leaving out f_sigma8, which jbeams does not predict,")


def _labels(catalogue: Catalogue) -> list[str]:
    plain = (label.upper().removeprefix("BAO_") for label in catalogue["quantity"])
    return [re.sub(r"(?<![A-Z])R_?D(RAG)?\b|^RD", "RS", s.replace("/", "_OVER_")) for s in plain]


def kinds_of(catalogue: Catalogue) -> NDArray[np.int_]:
    kinds = np.array([_BY_LABEL.get(label, -1) for label in _labels(catalogue)])
    known = ", ".join(LABELS.values())
    catalogue.reject(kinds < 0, ["quantity"], f"is an unknown label. The choices are {known}.")
    return kinds


def fiducial_of(catalogue: Catalogue) -> float:
    """Returns the sound horizon by which the values are scaled, or 1 if they are not."""
    kinds, values = np.array(KINDS)[kinds_of(catalogue)], catalogue["value"]
    is_rate, is_distance = kinds == "H", np.isin(kinds, KINDS[:4])
    scaled = np.where(is_rate, values < _SLOWEST, is_distance & (values > _FARTHEST))
    if not scaled.any():
        return 1.0
    catalogue.reject(
        scaled & ~np.all(scaled[is_rate | is_distance]),
        ["value"],
        "is in Mpc or km/s/Mpc, where other rows are in units of r_d. Give all alike.",
    )
    catalogue.warn(
        f"{catalogue.source} has values in Mpc or km/s/Mpc. They are taken for D × r_fid / r_d and "
        f"H × r_d / r_fid, with the r_fid = {_FIDUCIAL} Mpc of BOSS DR12. With another r_fid, h_rd "
        "is wrong by their ratio: give D / r_d and H × r_d instead."
    )
    return _FIDUCIAL


def covariance_beside(mean: Path) -> Path | None:
    """Finds a covariance beside the file of means, by DESI's names or by those of SDSS."""
    stem = Path(mean.name.removesuffix(".gz")).stem
    names = [f"{stem}_covtot.txt", f"{stem}_cov.txt"]
    if "mean" in mean.name:
        names.insert(0, "cov".join(mean.name.rsplit("mean", 1)))
    return next((path for path in map(mean.with_name, names) if path.is_file()), None)


def covariance_file(table: Table) -> Path | None:
    """Returns None for a table that is not from a file, or has errors and no covariance."""
    if table.file_hash is None:
        return None
    has_errors = ERRORS.role in headers_of(table) or matching(table, [ERRORS.role, *ERRORS.aliases])
    if (found := covariance_beside(Path(table.source))) is None and not has_errors:
        raise InputError(
            f"{table.source} has no covariance beside it, such as NAME_cov.txt for NAME_mean.txt. "
            "Give it with --bao-cov."
        )
    return found


@np.errstate(over="ignore")
def warnings_about_errors(values: np.ndarray, errors: np.ndarray, source: str) -> list[str]:
    if not np.any(errors > _LOOSEST * values):
        return []
    return [
        f"The covariance of {source} gives errors of up to {np.max(errors / values):.0%}, where "
        "BAO have a few per cent. Check that it is that file's, and not an inverse."
    ]


class Rows(NamedTuple):
    source: str
    z: np.ndarray
    kinds: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, catalogue: Catalogue) -> "Rows":
        return cls(catalogue.source, catalogue["z"], kinds_of(catalogue), catalogue["value"])

    def same_as(self, other: "Rows") -> NDArray[np.bool_]:
        """Returns, by row of each, whether they are one measurement but for rounding."""
        pairs = zip(self[1:], other[1:], strict=True)
        return np.all([np.isclose(a[:, None], b, _ROUNDING, 0) for a, b in pairs], axis=0)
