"""Reads tables of systematics, and checks them against a catalogue and its covariance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import scipy.sparse

from jbeams._errors import InputError, refuse
from jbeams.analysis._covariance import Covariance, checked_matrix
from jbeams.analysis._settings import TableSettings
from jbeams.likelihood._dense import DenseNormal
from jbeams.likelihood._systematics import Directions
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table
from jbeams.tables._unused import is_for_plots

_ROUNDING = 1e-10


def read_systematics(table: Table, catalogue: Catalogue, columns: Sequence[Column]) -> Directions:
    """From rows of `name`, `systematic` and `d_ROLE`."""
    shiftable = [column.role for column in columns if column.shiftable]
    if not shiftable:
        raise InputError(f"{table.source}: this model takes no systematics.")
    if "name" not in catalogue.headers:
        raise InputError(
            f"{catalogue.source}: systematics need a column 'name' to find their objects. "
            "Add it, or choose one with the setting columns.name=NAME."
        )
    problems = catalogue.describe(
        pd.Index(catalogue["name"]).duplicated(),
        ["name"],
        "is repeated, so systematics cannot tell these objects apart. Make the names unique.",
    )
    keys = [Column(role, kind="text") for role in ("name", "systematic")]
    named = Catalogue(table, keys)
    problems += named.describe(
        ~pd.Index(named["name"]).isin(catalogue.all_names),
        ["name"],
        f"is not in {catalogue.source}. Correct the name, or remove the row.",
    )
    problems += named.describe(
        pd.MultiIndex.from_arrays([named["name"], named["systematic"]]).duplicated(),
        ["name", "systematic"],
        "repeat an earlier row. Give one row for each object and systematic.",
    )
    try:
        entries = Catalogue(table, [*keys, *(Column(f"d_{r}", required=False) for r in shiftable)])
    except InputError as error:
        raise InputError("\n".join([*problems, str(error)])) from None
    roles = tuple(role for role in shiftable if f"d_{role}" in entries)
    used = entries.headers.values()
    stray = [header for header in table if header.lower().startswith("d_") and header not in used]
    if stray or not roles:
        problem = (
            f"column {stray[0]} shifts nothing in this model" if stray else "there are no shifts"
        )
        names = ", ".join(f"d_{role}" for role in shiftable)
        problems.append(f"{table.source}: {problem}. Give shifts in any of the columns {names}.")
    refuse(problems)
    for warning in entries.warnings:
        catalogue.warn(warning)

    rows = pd.Index(catalogue["name"]).get_indexer(entries["name"])
    kept = rows >= 0  # the others have left through cuts
    systematics, labels = pd.factorize(entries["systematic"], sort=True)
    places, shape = (rows[kept], systematics[kept]), (len(catalogue["name"]), len(labels))
    shifts = {r: scipy.sparse.coo_array((entries[f"d_{r}"][kept], places), shape) for r in roles}
    return Directions(shifts, list(labels))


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
        if is_for_plots(header) and not (covariance and covariance.whole):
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
