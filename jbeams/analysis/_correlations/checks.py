"""Checks that span a catalogue, its systematics and its covariance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import scipy.sparse

from jbeams._errors import InputError, refuse
from jbeams.analysis._correlations.covariance import Covariance, checked_matrix
from jbeams.analysis._correlations.dense import DenseNormal
from jbeams.analysis._correlations.systematics import read_systematics
from jbeams.analysis._correlations.tiles import Directions
from jbeams.analysis._table_settings import TableSettings
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

_ROUNDING = 1e-10


def checked_catalogue(
    table: Table,
    columns: Sequence[Column],
    headers: Mapping[str, str],
    settings: TableSettings,
    systematics: Table | None,
    covariance: Covariance | None,
) -> Catalogue:
    """If it has faults, those of the other inputs are reported with them."""
    try:
        return Catalogue(
            table, columns, headers, settings.cuts, drop_incomplete=settings.drop_incomplete
        )
    except InputError as error:
        problems = str(error).splitlines()
    try:
        names = Catalogue(table, [], {role: h for role, h in headers.items() if role == "name"})
        with also_checking(covariance, names):
            if systematics is not None:
                read_systematics(systematics, names, columns)
        if covariance is not None:
            checked_matrix(covariance, names)
    except InputError as error:
        problems += str(error).splitlines()
    raise InputError("\n".join(dict.fromkeys(problems)))


@contextmanager
def also_checking(covariance: Covariance | None, catalogue: Catalogue) -> Iterator[None]:
    """Adds the covariance's faults to any that the block raises."""
    try:
        yield
    except InputError as first:
        if covariance is not None:
            try:
                checked_matrix(covariance, catalogue)
            except InputError as second:
                refuse([str(first), str(second)])
        raise


def warn_of_correlations(catalogue: Catalogue, covariance: Covariance | None) -> None:
    if covariance is None and "name" in catalogue.headers:
        catalogue.note(
            pd.Index(catalogue["name"], dtype=object).duplicated(),
            "repeat an earlier name, and count as independent objects since there is no covariance",
        )
    for header in catalogue.headers.values():
        if header.upper().endswith("_DIAG") and not (covariance and covariance.whole):
            catalogue.warn(
                f"The errors in column {header} are meant for plots, and give wrong intervals. "
                "Give the release's covariance with --cov."
            )


def warn_of_independence(
    catalogue: Catalogue, directions: Directions, dense: DenseNormal | None
) -> None:
    """Of rows that the model expects to share errors. What they share with the others does not
    count, since an offset of all objects takes that up."""
    for table_rows, message in catalogue._correlated:
        chosen = np.isin(catalogue.rows, table_rows)
        contrast = chosen / chosen.sum() - ~chosen / max((~chosen).sum(), 1)
        if dense is None:
            roots = [scipy.sparse.csr_array(shifts) for shifts in directions.shifts.values()]
        else:
            roots = [scipy.sparse.csr_array(np.asarray(dense.root))]
        if not any(_joins(root, chosen, contrast) for root in roots):
            catalogue.warn(message)


def _joins(root: scipy.sparse.csr_array, chosen: np.ndarray, contrast: np.ndarray) -> bool:
    """Whether the covariance root rootᵀ has entries between chosen rows that move their mean."""
    own = root[chosen]
    between = np.sum(own.sum(axis=0) ** 2) - (own * own).sum()
    moved = np.sum((contrast @ root) ** 2)
    scale = _ROUNDING * (own * own).sum()
    return bool(moved > scale and (between > scale or chosen.sum() == 1))
