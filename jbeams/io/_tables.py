"""Reads text tables: CSV, columns between spaces, and SNANA's."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from jbeams._errors import InputError
from jbeams.io._opening import opened
from jbeams.models._table import Table

Rows = Iterator[tuple[int, list[str]]]
"""The header and then each row, with its line number."""


def read(path: str | os.PathLike[str]) -> Table:
    """Read a table, whose format is told by its content. It may be gzipped.

    The formats are CSV, columns separated by white space with the header plain or behind `#`, and
    SNANA tables.

    Raises:
        InputError: If the file cannot be read, or a row does not match the header.
    """
    source = os.fspath(path)
    with opened(source) as stream, io.TextIOWrapper(stream, "utf-8-sig", newline="") as text:
        lines = text.readlines()
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    if first.split()[:1] in (["VARNAMES:"], ["NVAR:"], ["DOCUMENTATION:"]):
        return _assemble(_snana_rows(lines, source), source)
    if "," in first or len(first.split()) == 1:
        return _assemble(_csv_rows(lines, source), source)
    return _assemble(_spaced_rows(lines), source)


def _csv_rows(lines: Sequence[str], source: str) -> Rows:
    reader, width = csv.reader(lines, strict=True, skipinitialspace=True), None
    try:
        for row in reader:
            # In a table of one column, a quoted blank is a missing value, not an empty row.
            if "".join(row).strip() or len(row) == width == 1:
                width = width or len(row)
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}. Check its quotes.") from None


def _spaced_rows(lines: Sequence[str]) -> Rows:
    filled = [(number, line.split()) for number, line in enumerate(lines, 1) if line.strip()]
    comments = next((i for i, (_, row) in enumerate(filled) if row[0][0] != "#"), len(filled))
    if 0 < comments < len(filled) and any(map(_is_number, filled[comments][1])):
        number, words = filled[comments - 1]  # the first plain line is data, so this is the header
        header = " ".join(words).lstrip("#").split()
        # Union3's nodes keep CosmoMC's header, and leave out its last column.
        if header[-1:] == ["biascor"] and len(filled[comments][1]) == len(header) - 1:
            header.pop()
        yield number, header
    yield from ((number, row) for number, row in filled if row[0][0] != "#")


def _snana_rows(lines: Sequence[str], source: str) -> Rows:
    started = False
    for number, line in enumerate(lines, 1):
        key, *row = line.split() or ["#"]
        if key == ("SN:" if started else "VARNAMES:"):
            started = True
            yield number, row
        elif started and not key.startswith("#"):
            raise InputError(
                f"{source}, line {number}: a row of an SNANA table must start with 'SN:'."
            )


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _assemble(numbered: Rows, source: str) -> Table:
    _, header = next(numbered, (0, []))
    if not header:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")
    header = [name.strip() or f"(column {index + 1})" for index, name in enumerate(header)]
    for name, count in Counter(header).items():
        if count > 1:
            raise InputError(f"{source}: the header has column '{name}' {count} times. Rename one.")
    rows, lines = [], []
    for line, row in numbered:
        rows.append(row)
        lines.append(line)
        if len(row) != len(header):
            raise InputError(
                f"{source}, row {len(rows)} (line {line}): {len(row)} values, but the header "
                f"names {len(header)} columns. Give one value for each."
            )
    cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
    return Table(dict(zip(header, cells.T, strict=True)), source, lines)
