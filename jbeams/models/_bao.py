"""Baryon acoustic oscillations: what they measure, and cosmology from them alone."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import jax.numpy as jnp
import pydantic
from jax import Array

from jbeams.cosmology._background import Background
from jbeams.cosmology._distances import SPEED_OF_LIGHT
from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Headers, Parameters, merged
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.likelihood._parts import Composite, Part
from jbeams.parts._cosmology import Cosmology, Family
from jbeams.tables._bao import (
    COLUMNS,
    ERRORS,
    KINDS,
    covariance_file,
    fiducial_of,
    headers_of,
    keep_distances,
    kinds_of,
    warnings_about_errors,
)
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

# Each kind is a product of powers of D_M / r_d and D_H / r_d, and of z, 1 + z and c.
_POWERS = {
    "DM": (1, 0, 0, 0, 0),
    "DH": (0, 1, 0, 0, 0),
    "DV": (2 / 3, 1 / 3, 1 / 3, 0, 0),
    "DA": (1, 0, 0, -1, 0),
    "1/DV": (-2 / 3, -1 / 3, -1 / 3, 0, 0),
    "DM/DH": (1, -1, 0, 0, 0),
    "DH/DM": (-1, 1, 0, 0, 0),
    "H": (0, -1, 0, 0, 1),
}


def predicted_values(background: Background, ruler: Any, z: Any, kinds: Any) -> Array:
    """`ruler` is h r_d, divided by any fiducial r_d."""
    distances = (background.transverse_distance(z), background.hubble_distance(z))
    factors = (*(each * background.h / ruler for each in distances), z, 1 + z, SPEED_OF_LIGHT)
    powers = jnp.array([_POWERS[kind] for kind in KINDS])[kinds].T
    return jnp.exp(sum(p * jnp.log(f) for p, f in zip(powers, factors, strict=True)))


class Bao(NormalSpecies, Composite):
    """Distances in units of the sound horizon, from a survey's file of means.

    Attributes:
        cosmology: How distance follows redshift.
    """

    name = "bao"
    measured = "value"

    cosmology: Family = "flat-lcdm"
    on_demand: frozenset[str] = pydantic.Field(default=frozenset(), exclude=True, repr=False)
    fiducial: float | None = pydantic.Field(default=None, exclude=True, repr=False)

    def parts(self) -> Mapping[str, Part]:
        return {"_cosmology": self._cosmology, **super().parts()}

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        new = (others := dict(parts)).pop("_cosmology", self._cosmology)
        return super().with_parts(others | {"cosmology": new.family, "on_demand": new.on_demand})

    def columns(self) -> Sequence[Column]:
        return [*COLUMNS, ERRORS, *super().columns()]

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        return super().for_table(table, {**headers_of(table), **headers})

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        keep_distances(catalogue)
        fiducial = self.fiducial or fiducial_of(catalogue)
        return super().for_catalogue(catalogue).model_copy(update={"fiducial": fiducial})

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
        values = predicted_values(background, ruler / (self.fiducial or 1), data["z"], data["kind"])
        return [(values, data["value_err"] ** 2)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Returns shares of the fitted values, since the kinds lie on different curves."""
        own = super().residuals(parameters, data)
        return {name: v / own["fitted"] for name, v in own.items()} | {"kind": data["kind"]}

    def residual_axes(self) -> Axes:
        return Axes("z", "redshift", "measured / fitted distance")

    @property
    def _cosmology(self) -> Cosmology:
        return Cosmology(family=self.cosmology, on_demand=self.on_demand | {"h_rd"})
