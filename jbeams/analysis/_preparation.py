"""From a model and its inputs to arrays: the table is checked here, once."""

import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from jbeams._errors import InputError, refuse
from jbeams.analysis import _covariance as covariances
from jbeams.analysis._covariance import Covariance, checked_matrix, has_only_errors, matched
from jbeams.analysis._limits import arrays, with_flags_of_limits, with_limits
from jbeams.analysis._settings import TableSettings
from jbeams.likelihood._capabilities import Adaptive
from jbeams.likelihood._contract import Data, Headers, Model
from jbeams.likelihood._correction import Correction
from jbeams.likelihood._dense import DenseNormal
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._species import measured_roles
from jbeams.likelihood._systematics import Directions, combined, tiled
from jbeams.likelihood._term import Term, needed_by
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, by_name
from jbeams.tables._rows import check_conditions, warn_of_repeated_rows
from jbeams.tables._table import Table
from jbeams.tables._unused import is_for_plots, warn_of_unused


@dataclass(frozen=True)
class Inputs:
    """The tables, matrices and terms of an analysis.

    Attributes:
        implied: The keys of any files that were found, not given.
    """

    table: Table
    systematics: Table | None = None
    covariance: Covariance | None = None
    injections: Table | None = None
    terms: Sequence[Term] = ()
    implied: tuple[str, ...] = ()
    simulations: Table | None = None

    @property
    def by_key(self) -> dict[str, Table | Covariance]:
        """Under the keys of the settings."""
        given = {"data": self.table, "systematics": self.systematics, "injections": self.injections}
        given["simulations"] = self.simulations
        matrix = {"cov" if c.whole else "sys_cov": c for c in [self.covariance] if c is not None}
        return {key: table for key, table in given.items() if table is not None} | matrix

    @functools.cached_property
    def hashes(self) -> dict[str, dict[str, str]]:
        """Of each file, or else of each table's cells or matrix's numbers."""
        return {key: _described(each) for key, each in self.by_key.items()}


def _described(given: Table | Covariance) -> dict[str, str]:
    if given.file_hash is not None:
        return {"file": Path(given.source).name, "sha256": given.file_hash}
    if isinstance(given, Table):
        return {"sha256": given.sha256()}
    return {"sha256": hashlib.sha256(np.asarray(given.matrix, "<f8").tobytes()).hexdigest()}


@dataclass(frozen=True)
class Prepared:
    """A model with its settings decided, and its arrays in NumPy.

    Attributes:
        directions: The systematics, with the part of any covariance that the objects share.
        dense: A covariance that is kept whole instead.
        error_role, given_errors: The column that a covariance has changed, as the table had it.
    """

    model: Model
    columns: Sequence[Column]
    catalogue: Catalogue
    data: Data
    directions: Directions
    dense: DenseNormal | None = None
    error_role: str | None = None
    given_errors: Any = None

    def likelihood(self, correction: Correction | None = None) -> Likelihood:
        systematics = tiled(self.directions.shifts) if self.directions.labels else None
        return Likelihood(self.data, self.model, systematics, correction, self.dense)

    def for_table(self, table: Table) -> "Prepared | None":
        """Prepares another table quickly. Returns None if it keeps other objects, or has other
        errors for a covariance to go with."""
        first = self.catalogue
        headers = {role: header for role, header in first.headers.items() if header in table}
        cuts, where = first._choice.cuts, first._choice.where
        catalogue = Catalogue(
            table, self.columns, headers, cuts, drop_incomplete=first.drop_incomplete, where=where
        )
        if isinstance(self.model, Adaptive):
            self.model.for_catalogue(catalogue)  # for any rows that it removes
        same = np.array_equal(catalogue.rows, first.rows)
        if not same or (self.directions.labels and any(catalogue["name"] != first["name"])):
            return None
        if (role := self.error_role) is not None:
            if role not in first.replaced and not np.array_equal(
                catalogue[role], self.given_errors
            ):
                return None
            catalogue = catalogue.with_errors(role, first[role], role in first.replaced)
        return replace(self, catalogue=catalogue, data=arrays(self.model, catalogue))


def prepare(model: Model, inputs: Inputs, settings: TableSettings, selected: bool) -> Prepared:
    if not isinstance(model, Model):
        raise InputError(f"Give a model, such as one of jbeams.models, not {model!r}.")
    systematics, covariance = inputs.systematics, inputs.covariance

    def columns_of(model: Model) -> Sequence[Column]:
        own = with_limits(model.columns())
        return own if covariance is None else covariances.relaxed(own, covariance)

    headers: Headers = by_name(inputs.table, settings.columns)
    if isinstance(model, Adaptive):
        model = model.for_terms(needed_by(inputs.terms)).for_priors(settings.named)
        model, headers = model.for_table(inputs.table, headers)
    headers = with_flags_of_limits(inputs.table, model.columns(), headers)
    catalogue = checked_catalogue(
        inputs.table, asked := columns_of(model), headers, settings, systematics, covariance
    )
    check_conditions(catalogue, asked)
    selected = selected or not catalogue.cuts.keys().isdisjoint(measured_roles(model))
    catalogue._is_selected = selected
    if isinstance(model, Adaptive):
        model = model.for_catalogue(catalogue)
    columns = columns_of(model)
    catalogue.keep_only(columns)
    warn_of_correlations(catalogue, covariance)
    warn_of_unused(catalogue, columns, covariance is not None)
    warn_of_repeated_rows(catalogue, columns)
    directions = Directions({}, [])
    if systematics is not None:
        with also_checking(covariance, catalogue):
            directions = read_systematics(systematics, catalogue, columns)
    plain = Prepared(model, columns, catalogue, Data({}), directions)
    if covariance is None:
        found = replace(plain, data=arrays(model, catalogue))
    else:
        covariance = matched(covariance, catalogue, columns, settings.cov_form)
        found = _with_covariance(plain, covariance, selected, settings.by_object)
    warn_of_independence(found.catalogue, found.directions, found.dense)
    return found


def _with_covariance(
    plain: Prepared, covariance: Covariance, selected: bool, by_object: bool
) -> Prepared:
    model, catalogue = plain.model, plain.catalogue
    role = covariances.measured_role(plain.columns, covariance)
    total = covariances.total_of(covariance, catalogue, plain.columns)
    if total is None:
        shared = covariances.all_shared(covariance, catalogue)
        if selected and 2 * shared.shape[1] > len(shared):
            catalogue.warn(
                f"All of {covariance.source} counts as systematics, which the selection does not "
                "sort objects by. If it holds their own errors too, give it as cov."
            )
    else:
        error, given = f"{role}_err", catalogue.get(f"{role}_err")
        plain = replace(plain, error_role=error, given_errors=given)
        if not (selected or by_object) and np.count_nonzero(total) > len(total):
            whole = catalogue.with_errors(error, np.sqrt(np.diag(total)), covariance.whole)
            if has_only_errors(model, data := arrays(model, whole), whole[error]):
                return replace(plain, catalogue=whole, data=data, dense=DenseNormal.of(total))
        # A selection acts on each object's own noise, so none of that may count as shared.
        errors, shared = covariances.split(total, None if selected else given)
        catalogue = catalogue.with_errors(error, errors, covariance.whole)
    sources = [plain.directions, covariances.as_directions(role, shared)]
    directions = combined([source for source in sources if source.labels], len(shared))
    return replace(plain, catalogue=catalogue, data=arrays(model, catalogue), directions=directions)


_ROUNDING = 1e-10


def read_systematics(table: Table, catalogue: Catalogue, columns: Sequence[Column]) -> Directions:
    """Reads rows of `name`, `systematic` and `d_ROLE`."""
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
    """Reads the catalogue. Its faults are reported together with those of the other inputs."""
    try:
        return Catalogue(
            table,
            columns,
            headers,
            settings.cuts,
            drop_incomplete=settings.drop_incomplete,
            where=settings.where,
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
    """Warns of rows that should share errors, and do not. What they share with the others does not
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
    """Says whether the covariance links the chosen rows in a way that moves their mean."""
    own = root[chosen]
    between = np.sum(own.sum(axis=0) ** 2) - (own * own).sum()
    moved = np.sum((contrast @ root) ** 2)
    scale = _ROUNDING * (own * own).sum()
    return bool(moved > scale and (between > scale or chosen.sum() == 1))
