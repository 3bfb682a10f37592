"""Columns that stand under their names, where a cell may be blank or hold a space."""

import itertools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jbeams._errors import listing
from jbeams.tables._dialect import Dialect
from jbeams.tables._table import Table

Span = tuple[int, int]

_MOST_PADDING = 4  # times the size of the text


def fixed_width_table(
    data: bytes, start: int, dialect: Dialect, header: list[str], source: str
) -> Table | None:
    """For rows from `start` that spaces do not split evenly. None if they are not lined up."""
    above = reversed(data[:start].decode().split("\n"))
    blanked = (re.sub(r"^\s*#+", lambda mark: " " * len(mark[0]), line) for line in above)
    named = [name for name in dialect.header if name]
    title = next((line for line in blanked if line.split() == named), None)
    lines = data[start:].decode().split("\n")
    kept = [index for index, line in enumerate(lines) if line.strip()]
    rows = [lines[index] for index in kept]
    if not title or any("\t" in row or row.lstrip().startswith("#") for row in (title, *rows)):
        return None
    # With single spaces alone, a row that lacks a value looks like one whose last cell is blank.
    if not any("  " in line.rstrip() for line in (title, *rows)):
        return None
    if max(map(len, [title, *rows])) * len(rows) > _MOST_PADDING * len(data):
        return None
    spans = _spans(title, rows)
    if [title[first:end].strip() for first, end in spans] != dialect.header:
        return None
    text = pa.chunked_array([rows], pa.large_string())
    cells = [pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(text, *span)) for span in spans]
    numbers = np.array(kept) + dialect.header_line + 1
    table = Table(dict(zip(header, cells, strict=True)), source, numbers)
    table._decimal_comma = dialect.decimal_comma
    uneven = [
        str(n) for n, row in zip(numbers, rows, strict=True) if len(row.split()) != len(spans)
    ]
    table.warnings.append(
        f"{source} is read by the positions of its columns, since some lines have blank cells or "
        f"spaces within one: {listing(uneven)}."
    )
    return table


def _spans(title: str, rows: list[str]) -> list[Span]:
    """The stretches in which any line has something. One without a name joins a neighbour, if
    just that one is a single space away."""
    letters = np.array([title, *rows]).view(np.uint32).reshape(len(rows) + 1, -1)
    filled = np.any((letters > ord(" ")) & (letters != ord("\xa0")), axis=0)
    edges = np.flatnonzero(np.diff(np.r_[False, filled, False])).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    touching = [False, *(b[0] - a[1] == 1 for a, b in itertools.pairwise(spans)), False]
    joins = [False] * len(touching)
    for index, (first, end) in enumerate(spans):
        if not title[first:end].strip() and touching[index] != touching[index + 1]:
            joins[index + touching[index + 1]] = True
    starts = [span[0] for span, joined in zip(spans, joins, strict=False) if not joined]
    ends = [span[1] for span, joined in zip(spans, joins[1:], strict=True) if not joined]
    return list(zip(starts, ends, strict=True))
