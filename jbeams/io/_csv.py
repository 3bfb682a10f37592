"""Reads comma-separated files, gzipped or not."""

import csv
import gzip
import io
import os
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jbeams._errors import InputError
from jbeams.models._table import Table

_GZIP_MAGIC = b"\x1f\x8b"


def read(path: str | os.PathLike[str]) -> Table:
    """Read a CSV file whose first line names its columns. It may be gzipped.

    Raises:
        InputError: If the file cannot be read, or a row does not match the header.
    """
    source = os.fspath(path)
    try:
        with Path(path).open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw
            with io.TextIOWrapper(stream, encoding="utf-8-sig", newline="") as text:
                return _parse(text, source)
    except UnicodeDecodeError:
        raise InputError(f"{source} is not UTF-8 text. Save it as CSV in UTF-8.") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Get it again.") from None
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None


def _parse(text: Iterable[str], source: str) -> Table:
    reader = csv.reader(text, strict=True, skipinitialspace=True)
    rows: list[list[str]] = []
    lines = []
    try:
        for row in reader:
            # In a table of one column, a quoted blank is a missing value, not an empty row.
            if "".join(row).strip() or (rows and len(row) == len(rows[0]) == 1):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}. Check its quotes.") from None
    if not rows:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")

    header = [name.strip() for name in rows.pop(0)]
    del lines[0]
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f"{source}: the header has column '{name}' {count} times. Rename one.")
    for index, row in enumerate(rows):
        if len(row) != len(header):
            raise InputError(
                f"{source}, row {index + 1} (line {lines[index]}): {len(row)} values, but the "
                f"header names {len(header)} columns. Separate values by commas, one for each."
            )
    cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
    names = [name or f"(column {index + 1})" for index, name in enumerate(header)]
    return Table(dict(zip(names, cells.T, strict=True)), source, lines)
