"""Cosmology from baryon acoustic oscillations, without supernovae."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pydantic
from jax import Array

from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Headers, Parameters, merged
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.likelihood._parts import Composite, Part
from jbeams.models import _acoustic as acoustic
from jbeams.parts._cosmology import Cosmology, Family
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table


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
        return {"_cosmology": self._cosmology}

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        new = parts["_cosmology"]
        return super().with_parts({"cosmology": new.family, "on_demand": new.on_demand})

    def columns(self) -> Sequence[Column]:
        return [*acoustic.COLUMNS, Column("value_err", above=0)]

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        return self, {**acoustic.headers_of(table), **headers}

    def covariance_file(self, table: Table) -> Path | None:
        return None if "value_err" in table else acoustic.covariance_file(table)

    def prepare(self, catalogue: Catalogue) -> Data:
        values, errors = catalogue["value"], catalogue["value_err"]
        for message in acoustic.doubts_about_errors(values, errors, catalogue.source):
            catalogue.warn(message)
        kinds = Data({"kind": acoustic.kinds_of(catalogue)}, labels={"kind": acoustic.KINDS})
        return merged(super().prepare(catalogue), kinds)

    def species_names(self) -> Sequence[str]:
        return ("bao",)

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        background = (cosmology := self._cosmology).background(parameters)
        ruler = parameters["h_rd"] if "h_rd" in cosmology.names else background.h * background.r_d
        distances = acoustic.scaled_distances(background, data["z"], data["kind"])
        return [(distances / ruler, data["value_err"] ** 2)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """As shares of the fitted values, since the three kinds lie on different curves."""
        own = super().residuals(parameters, data)
        return {name: v / own["fitted"] for name, v in own.items()} | {"kind": data["kind"]}

    def residual_axes(self) -> Axes:
        return Axes("z", "redshift", "measured / fitted distance")

    @property
    def _cosmology(self) -> Cosmology:
        return Cosmology(family=self.cosmology, on_demand=self.on_demand | {"h_rd"})
