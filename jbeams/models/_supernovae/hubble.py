"""The Hubble diagram: cosmology from distance moduli."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Guess, Headers, Parameters, Priors
from jbeams.likelihood._mixture import Normal, NormalSpecies, OptionalMixture
from jbeams.likelihood._parts import Part
from jbeams.models._supernovae.base import PhotoZModel
from jbeams.parts._redshifts import widened
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, Formula
from jbeams.tables._table import Table

# BBC's errors once it has allowed for contamination, and its redshift bins (M0DIF files).
_INFLATED = ("MUERR_RENORM", "MUERR_FINAL")
_FROM_BINS = Formula((Column("MUREF"), Column("MUDIF")), np.add)
# Pantheon+'s magnitudes. Its MU_SH0ES have a calibration in them already.
_APPARENT = {"mu": "m_b_corr", "mu_err": "m_b_corr_err_DIAG"}
_OF_BINS, _EMPTY_BIN = "MUDIFERR", 100.0

BLINDED_ROW = "blinded"
"""How the names of blinded distances start, so that a fit of them is marked too."""


class Hubble(OptionalMixture, NormalSpecies, PhotoZModel):
    """Distance moduli of type Ia supernovae, and of others if there are weights for that.

    Without columns of probabilities and without the setting `weights`, every object is a Ia.
    """

    name = "hubble"
    independent_rows = True
    measured = "mu"
    possible_species = ("ia", "non_ia")

    def parts(self) -> Mapping[str, Part]:
        return self._parts_with(redshifts=self._redshifts)

    def columns(self) -> Sequence[Column]:
        z, *others = super().columns()
        return [
            z,
            Column(
                "mu", shiftable=True, aliases=("MU_SH0ES", "m_b_corr", "mb"), formula=_FROM_BINS
            ),
            Column(
                "mu_err",
                above=0,
                aliases=(
                    "MUERR",
                    *_INFLATED,
                    _OF_BINS,
                    "MU_SH0ES_ERR_DIAG",
                    "m_b_corr_err_DIAG",
                    "dmb",
                ),
            ),
            *others,
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        _warn_of_raw_magnitudes(catalogue)
        if str(catalogue["name"][0]).startswith(BLINDED_ROW):
            catalogue.mark_blinded()
        return super().prepare(catalogue)

    def priors(self, data: Data) -> Priors:
        offset = _rough_offset(data)
        priors = {**self._survey.priors(data), self._offset: dist.Uniform(offset - 5, offset + 5)}
        if self.weights:
            priors["non_ia_shift"] = dist.Uniform(-5.0, 5.0)
            priors["non_ia_sigma"] = dist.LogUniform(0.05, 5.0)
        return {**priors, **super().priors(data)}

    def guess(self, data: Data) -> Guess:
        others = {"non_ia_shift": 0.5, "non_ia_sigma": 1.0, "fraction": 0.8, "shift": 0.0}
        return {**super().guess(data), **others, self._offset: _rough_offset(data)}

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        return widened(super().residuals(parameters, data), data)

    def residual_axes(self) -> Axes:
        axes = super(NormalSpecies, self).residual_axes()
        return (
            axes._replace(y_label="standardised magnitude") if self._offset == "abs_mag" else axes
        )

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        mean = self._survey.moduli(parameters, data) + parameters[self._offset]
        variance = data["mu_err"] ** 2
        if not self.weights:
            return [(mean, variance)]
        wide = variance + parameters["non_ia_sigma"] ** 2
        return [(mean, variance), (mean + parameters["non_ia_shift"], wide)]

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        """Contamination counts once: in the weights if there are any, and else in the errors."""
        if self._offset == "abs_mag" and "mu" not in {*headers, *table}:
            headers = {r: h for r, h in _APPARENT.items() if h in table} | dict(headers)
        named = {*headers, *(header.lower() for header in table)}
        inflated = [header for header in table if header.upper() in _INFLATED]
        weighted = self.weights or any(c.role.lower() in named for c in self.weight_columns()[1:])
        if inflated and not weighted and "mu_err" not in named:
            headers = {**headers, "mu_err": inflated[0]}
        return super().for_table(table, headers)

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        errors = catalogue.headers.get("mu_err", "").upper()
        if errors == _OF_BINS:
            catalogue.drop(catalogue["mu_err"] > _EMPTY_BIN, "BBC's mark for an empty bin")
        model = super().for_catalogue(catalogue)
        _warn_of_contamination(catalogue, errors, bool(model.weights))
        return model

    @property
    def _offset(self) -> str:
        """The name of what all rows have beside their distance moduli."""
        return "abs_mag" if self.calibrators or self.absolute_distances else "offset"


def _rough_offset(data: Data) -> float:
    return float(np.median(data["mu"] - data["rough_modulus"]))


def _warn_of_raw_magnitudes(catalogue: Catalogue) -> None:
    """Union3's nodes call their distances mb, as light-curve tables do their peak magnitudes."""
    table, header = catalogue.table, catalogue.headers.get("mu", "")
    if header.lower() == "mb" and "x1" in table and np.any(table.numbers("x1")):
        catalogue.warn(
            f"Column {header} is taken for distances, but stands beside light-curve shapes x1. If "
            "it is not standardised, fit unity-dust, or choose another with columns.mu=NAME."
        )


def _warn_of_contamination(catalogue: Catalogue, errors: str, weighted: bool) -> None:
    if errors in _INFLATED:
        catalogue.disregard_probabilities()
    by_bbc = any(header.upper().endswith("_BEAMS") for header in catalogue.headers.values())
    other = [header for header in catalogue.table if header.upper() in _INFLATED]
    if weighted and (errors in _INFLATED or (by_bbc and not other)):
        catalogue.warn(
            f"The errors in column {errors} are likely to allow for contamination already, so the "
            "weights count it twice. Fit without weights, or take the errors from before BBC."
        )
    elif not weighted and other and errors == "MUERR":
        catalogue.warn(
            f"With column MUERR and no weights, contaminants count in full. Column {other[0]} "
            f"allows for them: set columns.mu_err={other[0]}."
        )
