"""Cosmology from baryon acoustic oscillations, without supernovae."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from jax import Array

from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Guess, Headers, Parameters, Priors, merged
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.models import _acoustic as acoustic
from jbeams.models._cosmological import COSMOLOGY_GUESS, Cosmological, Family
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table


class Bao(NormalSpecies, Cosmological):
    """Distances in units of the sound horizon, from a survey's file of means.

    Attributes:
        cosmology: How distance follows redshift.
    """

    name = "bao"
    measured = "value"

    cosmology: Family = "flat-lcdm"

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

    def priors(self, data: Data) -> Priors:
        return self._cosmology_priors(data)

    def guess(self, data: Data) -> Guess:
        return COSMOLOGY_GUESS

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        background = self._background(parameters)
        distances = acoustic.scaled_distances(background, data["z"], data["kind"])
        return [(distances / self._ruler(parameters, background), data["value_err"] ** 2)]

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """As shares of the fitted values, since the three kinds lie on different curves."""
        own = super().residuals(parameters, data)
        return {name: v / own["fitted"] for name, v in own.items()} | {"kind": data["kind"]}

    def residual_axes(self) -> Axes:
        return Axes("z", "redshift", "measured / fitted distance")

    @property
    def _needs(self) -> frozenset[str]:
        return super()._needs | {"h_rd"}
