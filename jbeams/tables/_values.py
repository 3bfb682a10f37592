"""What a column of numbers may hold."""

import re

import numpy as np
from numpy.typing import NDArray

from jbeams.tables._columns import Column
from jbeams.tables._table import SENTINELS, Table

_GROUPED = re.compile(r"[+-]?[\d.,]*\d[.,]\d[\d.,]*([eEdD][+-]?\d+)?")
_HIGH_SENTINELS = (99, 999, 9999)


def lacks_value(
    column: Column, values: NDArray[np.float64], table: Table, header: str
) -> NDArray[np.bool_]:
    """Where a cell of the whole table is blank, or has a mark for a missing value."""
    blank = np.isnan(values)
    blank[blank] = table._is_blank(header, np.flatnonzero(blank))
    return blank | _sentinels(column, values, table)


def broken_rules(
    column: Column,
    values: NDArray[np.float64],
    table: Table,
    header: str,
    rows: NDArray[np.int_],
    may_drop: bool,
) -> dict[str, NDArray[np.bool_]]:
    """For a column of numbers: each complaint, and where it holds among the table's `rows`.

    `may_drop` if the setting `drop_incomplete` applies to this table.
    """
    if column.kind == "flag":
        return {"must be 0 or 1.": (values != 0) & (values != 1)}
    if _is_clean(column, values):  # a study checks thousands of tables
        return {}
    finite, (low, high) = np.isfinite(values), column.within
    unreadable, ambiguous = ~finite, np.zeros_like(finite)
    cells = table.text(header, rows[unreadable])
    ambiguous[~finite] = [bool(_GROUPED.fullmatch(cell)) for cell in cells]
    blank = ~finite
    blank[~finite] = table._is_blank(header, rows[~finite])
    removal = "remove the row"
    if may_drop:
        removal = "leave out all such rows with the setting drop_incomplete=true"
    outside = finite & ((values < low) | (values > high))
    too_low = finite & (values <= column.above)
    if_low = "Correct it, or remove the row."
    if column.role.endswith("_err") and not values.any():
        if_low = "If the errors are in a covariance, give that with --cov."
    return {
        "is not a finite number. Correct it, or remove the row.": unreadable & ~ambiguous & ~blank,
        f"is not a finite number. Fill it in, or {removal}.": blank & (not column.blanks),
        "is ambiguous: a comma or point in it may mark decimals or thousands. Write numbers with "
        "a decimal point alone.": ambiguous,
        f"must be above {column.above:g}. {if_low}": too_low,
        f"must lie between {low:g} and {high:g}. Correct it, or remove the row.": outside,
        f"looks like a mark for a missing value. Fill it in, or {removal}; if it is a real "
        "value, change its last digit.": _sentinels(column, values, table) & ~outside & ~too_low,
    }


def _is_clean(column: Column, values: NDArray[np.float64]) -> bool:
    """Says so from the extremes alone, if they lie inside the column's range and all marks."""
    least, most, (low, high) = values.min(), values.max(), column.within
    above_all = least >= low and least > max(column.above, *SENTINELS)
    return bool(above_all and most <= high and most < min(_HIGH_SENTINELS))


def _sentinels(column: Column, values: NDArray[np.float64], table: Table) -> NDArray[np.bool_]:
    """Outside SNANA's tables, only those that stand apart from the other values."""
    low = np.isin(values, SENTINELS)
    high = np.isin(values, _HIGH_SENTINELS) & column.shiftable
    if table._is_snana:
        return low | high
    others = values[~low & ~high & np.isfinite(values)]
    if others.size < 2 or not (low.any() or high.any()):
        return np.zeros_like(low)
    continuous = np.mean(others == np.round(others)) < 0.05
    floor = others.min() - (0 if continuous else np.ptp(others))
    return (low & (values < floor)) | (high & (values > others.max() + 3 * np.ptp(others)))
