"""The Hubble diagram: cosmology from distance moduli."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import numpyro.distributions as dist

from jbeams.models._capabilities import Axes
from jbeams.models._contract import Data, Guess, Parameters, Priors, merged
from jbeams.models._mixture import OptionalMixture
from jbeams.models._normal_species import Normal, NormalSpecies
from jbeams.models._supernovae.expansion import (
    COSMOLOGY_GUESS,
    HELIOCENTRIC_REDSHIFT,
    HUBBLE_AXES,
    REDSHIFT,
    Expansion,
)
from jbeams.models._supernovae.nodes import BLINDED_ROW
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column


class Hubble(OptionalMixture, NormalSpecies, Expansion):
    """Distance moduli of type Ia supernovae, and of others if there are weights for that.

    Without columns of probabilities and without the setting `weights`, every object is a Ia.
    """

    name = "hubble"
    independent_rows = True
    measured = "mu"

    def columns(self) -> Sequence[Column]:
        return [
            REDSHIFT,
            Column("mu", shiftable=True, aliases=("MU_SH0ES", "m_b_corr", "mb")),
            Column(
                "mu_err",
                above=0,
                aliases=("MUERR", "MU_SH0ES_ERR_DIAG", "m_b_corr_err_DIAG", "dmb"),
            ),
            HELIOCENTRIC_REDSHIFT,
            *super().columns(),
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        _warn_of_raw_magnitudes(catalogue)
        if str(catalogue["name"][0]).startswith(BLINDED_ROW):
            catalogue.mark_blinded()
        return merged(super().prepare(catalogue), self._distances(catalogue))

    def priors(self, data: Data) -> Priors:
        offset = _rough_offset(data)
        priors = self._cosmology_priors(data) | {"offset": dist.Uniform(offset - 5, offset + 5)}
        if self.weights:
            priors["non_ia_shift"] = dist.Uniform(-5.0, 5.0)
            priors["non_ia_sigma"] = dist.LogUniform(0.05, 5.0)
        return {**priors, **super().priors(data)}

    def guess(self, data: Data) -> Guess:
        others = {"non_ia_shift": 0.5, "non_ia_sigma": 1.0, "fraction": 0.8, "shift": 0.0}
        return COSMOLOGY_GUESS | others | {"offset": _rough_offset(data)}

    def residual_axes(self) -> Axes:
        return HUBBLE_AXES

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        mean, variance = self._moduli(parameters, data) + parameters["offset"], data["mu_err"] ** 2
        if not self.weights:
            return [(mean, variance)]
        wide = variance + parameters["non_ia_sigma"] ** 2
        return [(mean, variance), (mean + parameters["non_ia_shift"], wide)]

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        return super().for_catalogue(catalogue)._with_nodes(catalogue)

    def _possible_species(self) -> Sequence[str]:
        return ("ia", "non_ia")


def _rough_offset(data: Data) -> float:
    return float(np.median(data["mu"] - data["rough_modulus"]))


def _warn_of_raw_magnitudes(catalogue: Catalogue) -> None:
    """Union3's nodes call their distances mb, as light-curve tables do their peak magnitudes."""
    table, header = catalogue.table, catalogue.headers["mu"]
    if header.lower() == "mb" and "x1" in table and np.any(table.numbers("x1")):
        catalogue.warn(
            f"Column {header} is taken for distances, but stands beside light-curve shapes x1. If "
            "it is not standardised, fit unity-dust, or choose another with columns.mu=NAME."
        )
