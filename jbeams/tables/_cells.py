"""Cells that hold more than a number, such as `<0.8` or `1.2 ± 0.1`, and cells that hold flags."""

import copy
import functools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jbeams._arrays import Floats
from jbeams.tables._table import MINUS_SIGNS, MISSING, NAMES, Converted, Table, as_numbers

UPPER, LOWER = "upper_limit", "lower_limit"
SIGNS = dict.fromkeys(("<=", "<~", "<", "≤", "≲", "⩽"), UPPER)
SIGNS |= dict.fromkeys((">=", ">~", ">", "≥", "≳", "⩾"), LOWER)
NO_LIMIT = {"=", "~", "≈"}
COMPOSITE_MARKS = r"[<>≤≥≲≳⩽⩾±^]|\d\W*\+"
"""A cell with more than a number has one of these."""

_SIZE = r"(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[edx][+-]?\d+)?"
_POWER = re.compile(r"\s*[×x*·]\s*10\s*(?:\^|\*\*)\s*\{?([+-]?\d+)\}?")
_CELL = re.compile(
    rf"""(?P<sign>{"|".join(SIGNS)})? \s* (?P<open>\()? \s* (?P<value>[+-]?{_SIZE}) \s*
    (?: (?:±|\+/?-) \s* (?P<error>{_SIZE})
      | (?P<bracket>\()? \s*
        (?P<first>[+-]{_SIZE}) [\s/,]* (?P<second>[+-]{_SIZE}) \s* (?(bracket)\))
    )? \s* (?(open) \) \s* (?:[ex](?P<power>[+-]?\d+))? )""",
    re.VERBOSE,
)
_LONGEST = 200
_ODD = re.compile(r"[<>+^\x80-\U0010ffff]|\\x")  # the last is how bytes print such a letter


class Parts(NamedTuple):
    """Of a cell, as text. One that the cell lacks is empty."""

    sign: str
    value: str
    error: str
    low: str
    high: str


def parts_of(cell: str) -> Parts | None:
    """Returns None unless all of the cell is understood.

    In `4.1 ± 0.2 × 10^3`, the power of ten may or may not be the value's too.
    """
    text = _POWER.sub(r"x\1", re.sub(MINUS_SIGNS, "-", cell[:_LONGEST].lower()))
    text = re.sub(r"[{}$^_\s]+(?=[+-])|[}$]", " ", text).strip()
    if len(cell) > _LONGEST or (found := _CELL.fullmatch(text)) is None:
        return None
    sides = {side[0]: side[1:] for side in (found["first"], found["second"]) if side}
    numbers = [found["value"], found["error"] or "", sides.get("-", ""), sides.get("+", "")]
    if len(sides) == 1 or ("x" in "".join(numbers[1:]) and "x" not in found["value"]):
        return None
    if found["open"] and not any(numbers[1:]):  # it may be a reference, or below zero
        return None
    power = f"e{found['power']}" if found["power"] else ""
    return Parts(found["sign"] or "", *(n and n.replace("x", "e") + power for n in numbers))


def with_split_cells(table: Table) -> Table:
    """Returns the table with what such cells hold in columns of their own, after the others.

    For a column NAME they are `l_NAME` for the signs, and `NAME_err` or else `NAME_err_low` and
    `NAME_err_high`. NAME keeps its text, and its numbers become the values.
    """
    for header in [header for header in table if _may_have_parts(table, header)]:
        table = _split(table, header) if header in table else table
    return table


def _may_have_parts(table: Table, header: str) -> bool:
    """Most columns are ruled out by their bytes, far sooner than they could be converted."""
    cells = table._cells[header]
    if header.lower() in NAMES or isinstance(cells, Converted):
        return False
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind in "OUST" and bool(_ODD.search(" ".join(map(str, cells.tolist()))))
    held = (np.frombuffer(chunk.buffers()[2] or b"", np.int8) for chunk in cells.chunks)
    return any(np.any((codes < 0) | np.isin(codes, list(b"<>+^"))) for codes in held)


def _split(table: Table, header: str) -> Table:
    values = table.numbers(header)
    unread = np.flatnonzero(np.isnan(values))
    cells = pd.Series(table.text(header, unread), unread, object)
    found = cells[cells.str.contains(COMPOSITE_MARKS)].map(parts_of).dropna()
    parts = pd.DataFrame(found.tolist(), found.index, Parts._fields, object)
    flags, usual = f"l_{header}", f"{header}_err"
    errors = table.numbers(usual) if usual in table else np.full(table.n_rows, np.nan)
    # A cell that another column may contradict stays unread, and so is refused.
    taken = ~np.isnan(errors[parts.index.to_numpy(int)]) | (f"{usual}_low" in table)
    has_error, has_sign = parts["error"] + parts["low"] != "", parts["sign"] != ""
    if (parts := parts[~(has_error & taken) & ~(has_sign & (flags in table))]).empty:
        return table

    def filled(field: str, others: Floats) -> Floats:
        own, numbers = parts[field][parts[field] != ""], others.copy()
        numbers[own.index] = as_numbers(pa.array(own, pa.large_string()), table._decimal_comma)
        return numbers

    text = functools.partial(pa.array, table.text(header), pa.large_string())
    new: dict[str, Any] = {header: Converted(filled("value", values), text)}
    split, errors = copy.copy(table), filled("error", errors)
    split._cells, split._signs = dict(table._cells), dict(table._signs)
    if any(parts["low"]):
        split._cells.pop(usual, None)
        new |= {f"{usual}_{side}": filled(side, errors) for side in ("low", "high")}
    elif any(parts["error"]):
        new[usual] = errors
    if any(parts["sign"]):
        new[flags] = parts["sign"].reindex(range(table.n_rows), fill_value="").to_numpy(object)
        split._signs[header] = new[flags]
    split._cells |= new
    return split


_WORDS = dict.fromkeys(("yes", "y", "t"), 1.0) | dict.fromkeys(("no", "n", "f"), 0.0)
_OF_DETECTIONS = re.compile(r"delta|(?!.*(non?|not)_)(.+_)?(det|detect|detected|detection)")


def marks_detections(header: str) -> bool:
    """Says whether 0 stands for a limit in a flag of this name, as in linmix and roxy."""
    return bool(_OF_DETECTIONS.fullmatch(re.sub(r"\W+", "_", header.lower())))


def flags_in(table: Table, header: str, role: str = "") -> Floats:
    """Returns 1 where the flag is set and 0 where not. Any other value was not understood."""
    values, words, is_limit = table.numbers(header).copy(), dict(_WORDS), role in {UPPER, LOWER}
    if not (inverted := is_limit and marks_detections(header)):
        words |= dict.fromkeys(MISSING, 0.0)
    if is_limit and not inverted:
        words |= dict.fromkeys(NO_LIMIT, 0.0) | {s: 1.0 * (r == role) for s, r in SIGNS.items()}
    if (unread := np.flatnonzero(np.isnan(values))).size:
        values[unread] = [words.get(cell.lower(), np.nan) for cell in table.text(header, unread)]
    return 1 - values if inverted else values


def limits_marked_in(table: Table, header: str) -> set[str]:
    """Returns the kinds of limit whose signs stand alone in some cell of a column."""
    if not _may_have_parts(table, header):
        return set()
    return {SIGNS[sign] for sign in SIGNS.keys() & {*table.text(header)}}
