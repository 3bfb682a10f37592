"""The columns `upper_limit` and `lower_limit`, which any model's table may have."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.likelihood._contract import Data, Model
from jbeams.likelihood._limits import ABOVE, BELOW, reaches
from jbeams.likelihood._species import name_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._cells import LOWER, UPPER, flags_in, limits_marked_in, marks_detections
from jbeams.tables._columns import Column, find_headers, matching, response_of
from jbeams.tables._table import Table

_ERRORS = ("_err", "_err_low", "_err_high")
_SHARP = 1e-4  # in place of an error of zero, as a share of the others

Columns = Mapping[str, NDArray[Any]]


def with_limits(columns: Sequence[Column]) -> list[Column]:
    """Adds the flags of limits to a model's columns, unless it has columns of those names."""
    if {UPPER, LOWER} & {column.role for column in columns}:
        return list(columns)
    flags = [Column(role, kind="flag", required=False) for role in (UPPER, LOWER)]
    if (response := response_of(columns)) is None:
        return [*columns, *flags]
    errors = {response.role + suffix for suffix in _ERRORS}
    return [
        replace(c, overrule=functools.partial(_error, c, response.role)) if c.role in errors else c
        for c in (*columns, *flags)
    ]


def with_flags_of_limits(
    table: Table, columns: Sequence[Column], headers: Mapping[str, Any]
) -> dict[str, Any]:
    """Adds the columns that mark limits as VizieR, linmix, roxy or matplotlib have them."""
    headers, response = dict(headers), response_of(columns)
    if response is None or {UPPER, LOWER} & {column.role for column in columns}:
        return headers
    chosen = {role: header for role, header in headers.items() if role == response.role}
    own = find_headers(table, {response.role: response}, chosen)[0].get(response.role)
    named = [headers[role] for role in (UPPER, LOWER) if isinstance(headers.get(role), str)]
    for role, short in ((UPPER, "uplim"), (LOWER, "lolim")):
        if own is None or role in headers or matching(table, [role]):
            continue
        signs = [found for name in (*named, f"l_{own}") for found in matching(table, [name])]
        names = [f"{own}_{role}", f"{own}_{short}", short, f"{short}s"]
        if role == UPPER and not named:
            names += [f"{own}_is_detected", *["delta"] * response.response]
        flags = [found for name in names for found in matching(table, [name])]
        candidates = [
            *(header for header in signs if role in limits_marked_in(table, header)),
            *(header for header in flags if np.isin(flags_in(table, header), (0, 1)).all()),
        ]
        if candidates:
            headers[role] = candidates[0]
    return headers


def _error(column: Column, response: str, columns: Columns) -> Floats:
    """A limit needs no error. Without one it is a hard bound."""
    errors = columns[column.role]
    limited = _flagged(columns, UPPER) | _flagged(columns, LOWER) | np.isnan(columns[response])
    lacking, least = limited & (np.isnan(errors) | (errors == 0)), 0.0
    if lacking.any() and column.above == 0 and np.any(errors > 0):
        least = _SHARP * float(np.median(errors[errors > 0]))
    return np.where(lacking, least, np.nan)


def _flagged(columns: Columns, role: str) -> NDArray[np.bool_]:
    return np.equal(columns.get(role, 0), 1)


def arrays(model: Model, catalogue: Catalogue) -> Data:
    """Returns what the model prepares, with the ranges of any limits. It sees no blank response."""
    own = model.columns()
    if {UPPER, LOWER} & {column.role for column in own}:
        return model.prepare(catalogue)
    response, nothing = response_of(own), np.zeros(catalogue.rows.size, bool)
    upper, lower = (nothing | _flagged(catalogue, role) for role in (UPPER, LOWER))
    if response is None and (upper | lower).any():
        raise InputError(
            f"{catalogue.source} has limits, but {name_of(model)} has no one measured column for "
            "them to be on. Remove those rows, or mark one Column with response=True."
        )
    if response is None:
        return model.prepare(catalogue)
    role = response.role
    blank = np.isnan(catalogue[role]) & response.response
    if not (upper | lower | blank).any():
        return model.prepare(catalogue)
    catalogue.reject(upper & lower, [UPPER, LOWER], "cannot both hold. Choose one.")
    catalogue.reject(
        (upper | lower) & blank, [role], "is missing for a limit. Give the limit here."
    )
    catalogue.note(blank, f"lack {role}, which is integrated out")
    if (upper | lower | blank).all():
        raise InputError(
            f"{catalogue.source}: every {role} is a limit or blank. A fit needs values."
        )
    _warn_of_cuts(catalogue, role)
    header = catalogue.headers.get(UPPER) or catalogue.headers.get(LOWER, "")
    if marks_detections(header) and np.mean(upper | lower) > 1 / 2:
        catalogue.warn(
            f"Most rows have a 0 in column {header}, which is taken to mark a limit. If a 1 does, "
            f"call the column {UPPER}."
        )
    filled = np.where(blank, np.nanmedian(catalogue[role]), catalogue[role])
    data = model.prepare(catalogue.with_values(role, filled))
    return data.with_objects(reaches(upper, lower, blank))


def _warn_of_cuts(catalogue: Catalogue, role: str) -> None:
    """A cut goes by the number in the table, but the fit takes it for one on the unseen value."""
    if role not in catalogue.cuts:
        return
    whole = _of_all_rows(catalogue, role)
    values, unsure = whole[role], np.zeros(catalogue.table.n_rows, bool)
    for end in catalogue.cuts[role]:
        if np.nanmin(values) <= end <= np.nanmax(values):
            unsure |= (_flagged(whole, UPPER) & (values > end)) | np.isnan(values)
            unsure |= _flagged(whole, LOWER) & (values < end)
    if unsure.any():
        catalogue.warn(
            f"cuts.{role}: {unsure.sum()} limits or blanks could lie on either side of it, so the "
            "correction for that cut is not exact. Cut on another column instead."
        )


def as_far_as_seen(catalogue: Catalogue, model: Model) -> dict[str, tuple[float, float]]:
    """Returns the cuts, without an end that removes no row and lies on the far side of limits.

    A value beyond such an end is in the table as a limit, and so passes.
    """
    cuts, response = dict(catalogue.cuts), response_of(model.columns())
    if response is None or response.role not in cuts.keys() & catalogue.headers.keys():
        return cuts
    (low, high), values = cuts[response.role], _of_all_rows(catalogue, response.role)[response.role]
    low = -np.inf if np.any(_flagged(catalogue, UPPER)) and low < np.nanmin(values) else low
    high = np.inf if np.any(_flagged(catalogue, LOWER)) and high > np.nanmax(values) else high
    return cuts | {response.role: (low, high)}


def common_thresholds(data: Data, role: str) -> tuple[list[float], bool]:
    """Returns the least and the greatest value that any row can hold, and whether that says all.

    A threshold is common if all limits of its kind have it, and no value lies beyond.
    """
    below, above, ends, all_common = data[BELOW] > 0, data[ABOVE] > 0, [], True
    for side, limited in ((-1, below & ~above), (1, above & ~below)):
        outermost = np.max(side * data[role][~(below & above)])
        is_common = np.all(side * data[role][limited] == outermost)
        ends.append(side * (outermost if is_common and limited.any() else np.inf))
        all_common &= bool(is_common)
    return ends, all_common


def _of_all_rows(catalogue: Catalogue, role: str) -> Columns:
    table, headers = catalogue.table, catalogue.headers
    flags = {key: flags_in(table, headers[key], key) for key in (UPPER, LOWER) if key in headers}
    return flags | ({role: table.numbers(headers[role])} if role in headers else {})
