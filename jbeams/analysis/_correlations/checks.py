"""Checks that span a catalogue, its systematics and its covariance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import pandas as pd

from jbeams._errors import InputError, refuse
from jbeams.analysis._correlations.covariance import Covariance, checked_matrix
from jbeams.analysis._correlations.systematics import read_systematics
from jbeams.analysis._table_settings import TableSettings
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table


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
