"""Baryon acoustic oscillations: their tables, and cosmology from them without supernovae."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.cosmology._background import Background
from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Headers, Parameters, merged
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.likelihood._parts import Composite, Part
from jbeams.parts._cosmology import Cosmology, Family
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
    matches = [_LABEL.fullmatch(label.upper()) for label in catalogue["quantity"]]
    known = ", ".join(f"{kind}_over_rs" for kind in KINDS)
    unknown = np.array([match is None for match in matches])
    catalogue.reject(unknown, ["quantity"], f"is an unknown label. The choices are {known}.")
    return np.array([KINDS.index(match[1]) for match in matches if match])


def covariance_beside(mean: Path) -> Path | None:
    """Finds a covariance beside the file of means, by DESI's names or by those of SDSS."""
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
def warnings_about_errors(values: np.ndarray, errors: np.ndarray, source: str) -> list[str]:
    if not np.any(errors > _LOOSEST * values):
        return []
    return [
        f"The covariance of {source} gives errors of up to {np.max(errors / values):.0%}, where "
        "BAO have a few per cent. Check that it is that file's, and not an inverse."
    ]


def scaled_distances(background: Background, z: ArrayLike, kinds: ArrayLike) -> Array:
    """Returns h D, with D_V = (z D_M² D_H)^⅓."""
    across, along = background.transverse_distance(z), background.hubble_distance(z)
    average = jnp.cbrt(z * across**2 * along)
    return jnp.choose(kinds, [across, along, average], mode="clip") * background.h


class Bao(NormalSpecies, Composite):
    """Distances in units of the sound horizon, from a survey's file of means.

    Attributes:
        cosmology: How distance follows redshift.
    """

    name = "bao"
    measured = "value"

    cosmology: Family = "flat-lcdm"
    on_demand: frozenset[str] = pydantic.Field(default=frozenset(), exclude=True, repr=False)

    def parts(self) -> Mapping[str, Part]:
        return {"_cosmology": self._cosmology, **super().parts()}

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        new = (others := dict(parts)).pop("_cosmology", self._cosmology)
        return super().with_parts(others | {"cosmology": new.family, "on_demand": new.on_demand})

    def columns(self) -> Sequence[Column]:
        return [*COLUMNS, Column("value_err", above=0), *super().columns()]

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        return super().for_table(table, {**headers_of(table), **headers})

    def covariance_file(self, table: Table) -> Path | None:
        return super().covariance_file(table) if "value_err" in table else covariance_file(table)

    def prepare(self, catalogue: Catalogue) -> Data:
        values, errors = catalogue["value"], catalogue["value_err"]
        for message in warnings_about_errors(values, errors, catalogue.source):
            catalogue.warn(message)
        kinds = Data({"kind": kinds_of(catalogue)}, labels={"kind": KINDS})
        return merged(super().prepare(catalogue), kinds)

    def species_names(self) -> Sequence[str]:
        return ("bao",)

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        background = (cosmology := self._cosmology).background(parameters)
        ruler = parameters["h_rd"] if "h_rd" in cosmology.names else background.h * background.r_d
        distances = scaled_distances(background, data["z"], data["kind"])
        return [(distances / ruler, data["value_err"] ** 2)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Returns shares of the fitted values, since the three kinds lie on different curves."""
        own = super().residuals(parameters, data)
        return {name: v / own["fitted"] for name, v in own.items()} | {"kind": data["kind"]}

    def residual_axes(self) -> Axes:
        return Axes("z", "redshift", "measured / fitted distance")

    @property
    def _cosmology(self) -> Cosmology:
        return Cosmology(family=self.cosmology, on_demand=self.on_demand | {"h_rd"})
