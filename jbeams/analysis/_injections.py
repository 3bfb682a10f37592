"""Reads a table of detected injections, and checks it against the catalogue."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jbeams._errors import InputError, listing, refuse
from jbeams.analysis._preparation import Prepared
from jbeams.likelihood._capabilities import Weighted
from jbeams.likelihood._integrals import Injections
from jbeams.likelihood._species import measured_roles
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._choice import choose, lacking
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

_COLUMNS = (Column("log_q"), Column("p_detect", required=False, within=(0, 1)))
_EQUAL = 1e-6  # the spread of a systematic's shifts, relative to their size
_SIGNIFICANT = 4


class Injected(NamedTuple):
    catalogue: Catalogue
    integral: Injections


def read_injections(table: Table, injected: int, prepared: Prepared) -> Injected:
    model, catalogue, data = prepared.model, prepared.catalogue, prepared.data
    skipped = {c.role for c in model.weight_columns()} if isinstance(model, Weighted) else set()
    columns = [c for c in model.columns() if c.role in set(catalogue) - skipped]
    # A column may have the data's header or the model's own name.
    headers = {c.role: h for c in columns if (h := catalogue.headers.get(c.role, "")) in table}
    rows = Catalogue(table, [*columns, *_COLUMNS], headers)
    rows.require([column.role for column in columns])
    if injected < table.n_rows:
        raise InputError(
            f"Setting selection.injected = {injected}, but {table.source} has {table.n_rows} "
            f"detected objects: row {injected + 1} is one too many. Give the number drawn in all."
        )
    for role, limits in catalogue.cuts.items():  # those on measured columns are in the integral
        if role in rows and role not in measured_roles(model):
            rows.cut(role, *limits)
    for condition in catalogue._choice.conditions:
        if absent := lacking(rows, condition):
            catalogue.warn(
                f"{table.source} lacks {listing(absent)}, so {condition.setting} is not applied to "
                "it. The correction is right only if that has no bearing on what is detected."
            )
        else:
            refuse(choose(rows, condition))
    with np.errstate(divide="ignore"):
        log_weights = np.log(rows.get("p_detect", 1.0)) - rows["log_q"]
    rows.reject(
        np.full(log_weights.size, np.isneginf(log_weights).all()),
        ["p_detect"],
        "is the only value, so nothing could be detected.",
    )
    rows.keep_only(columns)
    rows._injected_into = data
    own = (
        model.prepare_injections(rows, data) if isinstance(model, Weighted) else model.prepare(rows)
    )
    for name, labels in own.labels.items():
        if name != "share" and list(labels) != list(data.labels.get(name, labels)):
            raise InputError(
                f"{table.source} has the groups {listing(labels)}, but the data have "
                f"{listing(data.labels[name])}. Inject objects into the same ones."
            )
    return Injected(rows, Injections.of(own, log_weights, injected, _spreads(prepared, rows)))


def _spreads(prepared: Prepared, injections: Catalogue) -> dict[str, float]:
    """Returns the spread of the offsets of each column that the systematics move unequally."""
    spreads = {}
    for role, shifts in prepared.directions.shifts.items():
        matrix = scipy.sparse.csc_array(shifts)
        mean, square = matrix.mean(axis=0), matrix.power(2).mean(axis=0)
        unequal = square - mean**2 > _EQUAL**2 * square
        if unequal.any():
            sd = np.sqrt((square - mean**2)[unequal])
            spreads[role] = float(np.linalg.norm(sd))
            _warn_of_trends(matrix[:, unequal] / sd, prepared, injections)
    return spreads


def _warn_of_trends(
    shifts: scipy.sparse.sparray, prepared: Prepared, injections: Catalogue
) -> None:
    """An object's Z averages over the injections' other columns, as if its shift were theirs."""
    catalogue, related = prepared.catalogue, []
    for role in injections.headers.keys() - {"name", *measured_roles(prepared.model)}:
        ranks = np.unique(catalogue[role], return_inverse=True)[1].astype(float)
        if ranks.any():
            scores = (ranks - ranks.mean()) / ranks.std() @ shifts / np.sqrt(ranks.size)
            related += [role] * bool(np.abs(scores).max() > _SIGNIFICANT)
    if related:
        catalogue.warn(
            f"The systematics vary with {listing(sorted(related))}, but the injections are shifted "
            "as if they did not. The correction for selection is then approximate. A closed form "
            "or fresh draws would be exact."
        )
