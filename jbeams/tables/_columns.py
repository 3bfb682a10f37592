"""The columns that a model asks for: how they are found in a table, and what they may hold."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing, suggestion
from jbeams.tables._cells import COMPOSITE_MARKS, SIGNS
from jbeams.tables._table import SENTINELS, Table


class Formula(NamedTuple):
    """Computes a column that a table lacks from `sources` that it has, in their order."""

    sources: tuple["Column", ...]
    compute: Callable[..., Floats]


@dataclass(frozen=True)
class Column:
    """A column that a model reads, and the values that it may hold.

    Attributes:
        role: What the model calls it, and the header to look for, in any letter case.
        aliases: Other headers to look for, in order of preference. In an SNANA table, one that
            ends in * stands for all that start so.
        blanks: Whether a value may be missing. The model then gets NaN, or empty text.
        shiftable: Marks a measured value, which systematics and covariances may move. `prepare`
            must pass it on under its role, and precompute nothing from it for `log_terms`.
        response: Among several shiftable columns, the one that limits are on, and that a selection
            without coefficients cuts. With `blanks`, a missing value of it is integrated out.
        formula: For a table without this column.
        overrule: From the columns as they are read, by role: a value to take in place of the
            table's in some rows, and NaN in the others. Cuts on this column leave those rows in.
    """

    role: str
    _: KW_ONLY
    kind: Literal["number", "flag", "text"] = "number"
    required: bool = True
    above: float = -math.inf
    within: tuple[float, float] = (-math.inf, math.inf)
    aliases: tuple[str, ...] = ()
    blanks: bool = False
    shiftable: bool = False
    formula: Formula | None = None
    response: bool = False
    overrule: Callable[[Mapping[str, NDArray[Any]]], Floats] | None = None


NAME = Column("name", kind="text", required=False, aliases=("CID", "ztfname"))


def response_of(columns: Sequence[Column]) -> Column | None:
    """Returns the only measured column, or the one that is marked."""
    measured = [column for column in columns if column.shiftable]
    return measured[0] if len(measured) == 1 else next((c for c in measured if c.response), None)


def with_formulas(
    table: Table, declared: Mapping[str, Column], chosen: Mapping[str, Any]
) -> tuple[dict[str, Column], dict[str, Formula]]:
    """Returns the columns to read, and the formulas for those that must be computed from them."""

    def is_there(column: Column) -> bool:
        return column.role in chosen or bool(matching(table, [column.role, *column.aliases]))

    formulas = {
        role: column.formula
        for role, column in declared.items()
        if column.formula and not is_there(column) and all(map(is_there, column.formula.sources))
    }
    sources = {source.role: source for each in formulas.values() for source in each.sources}
    return {r: c for r, c in declared.items() if r not in formulas} | sources, formulas


def by_name(table: Table, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the setting `columns`, with headers in place of any numbers. They count from 1."""
    return {role: _named(table, role, choice) for role, choice in chosen.items()}


def _named(table: Table, role: str, choice: Any) -> Any:
    if isinstance(choice, list):
        return [_named(table, role, each) for each in choice]
    if not isinstance(choice, int):
        return choice
    if not 1 <= choice <= len(table):
        raise InputError(
            f"Setting columns.{role} = {choice}: the columns of {table.source} count from 1 "
            f"to {len(table)}."
        )
    return list(table)[choice - 1]


def several_columns(
    role: str, usual: tuple[str, ...], first: int, table: Table, chosen: Mapping[str, Any]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Returns the columns of a role that may have several, and the rest of the setting `columns`.

    They come as a list there; or in a table without x as x1, x2, …, numbered from `first` or more.
    """
    rest, names = dict(chosen), usual
    present = {*rest, *(header.lower() for header in table)}
    if isinstance(rest.get(role), list):
        names = tuple(rest.pop(role))
    elif names == (role,) and role not in present:
        numbered = (f"{role}{gap}{n}" for n in range(first, 100) for gap in ("", "_"))
        names = tuple(name for name in numbered if name in present) or names
    if isinstance(rest.get(key := f"{role}_err"), list):
        if len(errors := rest.pop(key)) != len(names):
            raise InputError(f"Setting columns.{key}: name {len(names)}, one for each of {role}.")
        rest |= {f"{name}_err": error for name, error in zip(names, errors, strict=True)}
    return names, rest


def find_headers(
    table: Table, declared: Mapping[str, Column], chosen: Mapping[str, Any]
) -> tuple[dict[str, str], list[str]]:
    """Returns the table's header for each role that it fills, and what is wrong."""
    chosen = by_name(table, chosen)
    problems = [
        f"columns.{role}: the model reads no such column. {suggestion(role, declared)}"
        for role in chosen
        if role not in declared
    ]
    if several := [role for role, header in chosen.items() if not isinstance(header, str)]:
        raise InputError(f"Setting columns.{several[0]}: this model takes one column, not a list.")
    found: dict[str, str] = {}
    unnumbered = []
    for role, column in declared.items():
        wanted, candidates = chosen.get(role, role), [role, *column.aliases]
        of = role.removesuffix("_err")
        if of in found and (column.required or declared[of].shiftable):
            # The first is VizieR's way.
            own = (f"e_{found[of]}", f"{found[of]}_err")
            candidates += [header for header in own if header not in chosen.values()]
        matches = matching(table, [wanted] if role in chosen else candidates)
        if role not in chosen and any(alias.endswith("*") for alias in column.aliases):
            taken = {*map(_plain, declared), *map(_plain, chosen.values())} - {_plain(role)}
            matches = [header for header in matches if _plain(header) not in taken]
        remedy = f"choose one with the setting columns.{role}=NAME"
        if len(matches) == 1:
            found[role] = matches[0]
        elif matches:
            problems.append(
                f"{table.source}: {', '.join(matches[:-1])} and {matches[-1]} "
                f"{'all' if matches[2:] else 'both'} match; {remedy}."
            )
        elif column.required and all(header.startswith("(column ") for header in table):
            unnumbered.append(f"columns.{role}=N")
        elif column.required or role in chosen:
            problems.append(
                f"{table.source}: column '{wanted}' is missing; the header has "
                f"{listing(list(table), limit=60)}. Add it, or {remedy}."
            )
    if unnumbered:
        problems.append(
            f"{table.source} has no line of column names that fits its {len(table)} columns. Add "
            f"one, or number the columns from 1 with the settings {', '.join(unnumbered)}."
        )
    return found, problems


def matching(table: Table, candidates: Sequence[str]) -> list[str]:
    """Returns the headers of the first candidate that has any, or just its exact spelling."""
    for wanted in candidates:
        if wanted.endswith("*") and table._is_snana:
            return [header for header in table if header.upper().startswith(wanted[:-1])]
        if matches := _by_plain_name(tuple(table)).get(_plain(wanted)):
            return [wanted] if wanted in matches else list(matches)
    return []


@functools.lru_cache(maxsize=8)
def _by_plain_name(headers: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for header in headers:
        found.setdefault(_plain(header), []).append(header)
    return found


def _plain(header: str) -> str:
    return "_".join(header.lower().replace("-", " ").split())


_GROUPED = re.compile(r"[+-]?[\d.,]*\d[.,]\d[\d.,]*([eEdD][+-]?\d+)?")
_COMPOSITE = re.compile(rf"{COMPOSITE_MARKS}|\d\s*\(")
_HIGH_SENTINELS = (99, 999, 9999)


def lacks_value(column: Column, values: Floats, table: Table, header: str) -> NDArray[np.bool_]:
    """Returns where a cell of the whole table is blank, or has a mark for a missing value."""
    blank = np.isnan(values)
    blank[blank] = table._is_blank(header, np.flatnonzero(blank))
    return blank | _sentinels(column, values, table)


def broken_rules(
    column: Column,
    values: Floats,
    table: Table,
    header: str,
    rows: NDArray[np.int_],
    may_drop: bool,
) -> dict[str, NDArray[np.bool_]]:
    """Returns each complaint about a column of numbers, and the `rows` for which it holds.

    `may_drop` if the setting `drop_incomplete` applies to this table.
    """
    if column.kind == "flag":
        signs = ", or the sign of a limit" * (column.role in SIGNS.values())
        return {f"must be 0 or 1{signs}.": (values != 0) & (values != 1)}
    if _is_clean(column, values):  # a study checks thousands of tables
        return {}
    finite, (low, high) = np.isfinite(values), column.within
    unreadable, ambiguous = ~finite, np.zeros_like(finite)
    cells = table.text(header, rows[unreadable])
    ambiguous[~finite] = [bool(_GROUPED.fullmatch(cell)) for cell in cells]
    composite = np.zeros_like(finite)
    composite[~finite] = [bool(_COMPOSITE.search(cell)) for cell in cells]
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
        "is not a finite number. Correct it, or remove the row.": unreadable
        & ~(ambiguous | composite | blank),
        "is not understood whole. Write it as in 4.1, <4.1, 4.1 ± 0.2, 4.1 +0.3 -0.2 or "
        "(4.1 ± 0.2) × 10^3, and give no error or limit in two places.": composite,
        f"is not a finite number. Fill it in, or {removal}.": blank & (not column.blanks),
        "is ambiguous: a comma or point in it may mark decimals or thousands. Write numbers with "
        "a decimal point alone.": ambiguous,
        f"must be above {column.above:g}. {if_low}": too_low,
        f"must lie between {low:g} and {high:g}. Correct it, or remove the row.": outside,
        f"looks like a mark for a missing value. Fill it in, or {removal}; if it is a real "
        "value, change its last digit.": _sentinels(column, values, table) & ~outside & ~too_low,
    }


def _is_clean(column: Column, values: Floats) -> bool:
    """Says so from the extremes alone, if they lie inside the column's range and all marks."""
    least, most, (low, high) = values.min(), values.max(), column.within
    above_all = least >= low and least > max(column.above, *SENTINELS)
    return bool(above_all and most <= high and most < min(_HIGH_SENTINELS))


def _sentinels(column: Column, values: Floats, table: Table) -> NDArray[np.bool_]:
    """Outside SNANA's tables, only marks that stand apart from the other values count."""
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
