"""Supernovae whose distances are known from Cepheids or the like: the rung that gives H0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.cosmology._distances import HUBBLE_DISTANCE_MPC
from jbeams.likelihood._parts import Part
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import SENTINELS

DISTANCE = "mu_calibrator"

_REACH = (15.0, 40.0)  # of distance moduli: from within the Local Group to 1 Gpc

Columns = Mapping[str, NDArray[Any]]


class Calibrators(Part):
    """The rows that have a distance modulus in the column `mu_calibrator`. They give `h0`."""

    def columns(self) -> Sequence[Column]:
        return [
            Column(DISTANCE, blanks=True, aliases=("CEPH_DIST",), overrule=_unmarked),
            Column("is_calibrator", kind="flag", required=False),
        ]

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        distances, chosen = catalogue[DISTANCE], is_calibrator(catalogue)
        catalogue.reject(
            (distances != 0) & ((distances < _REACH[0]) | (distances > _REACH[1])),
            [DISTANCE],
            "is no distance modulus. Correct it, or leave it blank if this is no calibrator.",
        )
        catalogue.reject(
            (catalogue.get("is_calibrator", 0) == 1) & ~chosen,
            [DISTANCE],
            "is missing for a calibrator. Fill it in.",
        )
        if chosen.all() or not chosen.any():
            raise InputError(
                f"{catalogue.source}: {'every' if chosen.any() else 'no'} row has a distance in "
                f"column {catalogue.headers[DISTANCE]}. H0 needs calibrators, and supernovae "
                "beyond them."
            )
        catalogue.expect_correlations(
            chosen,
            f"The {chosen.sum()} calibrators count as independent, which can halve the error of "
            "h0. They share their hosts' distances and a zero point: give those errors with --cov "
            "or --systematics.",
        )
        return self


def is_calibrator(columns: Columns) -> NDArray[np.bool_]:
    return (columns.get(DISTANCE, 0 * columns["z"]) > 0) & (columns.get("is_calibrator", 1) != 0)


def unless_calibrator(redshift: Column) -> Column:
    """A calibrator's redshift plays no part, and may be negative. It gets that of its distance."""
    return replace(redshift, overrule=_redshifts)


def _redshifts(columns: Columns) -> Floats:
    megaparsecs = 10 ** (np.clip(columns[DISTANCE], *_REACH) / 5 - 5)
    return np.where(is_calibrator(columns), megaparsecs / HUBBLE_DISTANCE_MPC, np.nan)


def _unmarked(columns: Columns) -> Floats:
    """Pantheon+'s −9 means no distance, in whatever table."""
    return np.where(np.isin(columns[DISTANCE], SENTINELS), 0.0, np.nan)
