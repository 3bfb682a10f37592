"""The quick way to read text with one row on each line, and no quotes or comments among them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jbeams.tables._cells import Converted, Strings
from jbeams.tables._dialect import SPACES, Dialect, is_number
from jbeams.tables._table import Table

_BLOCK = 2**19  # bytes; it stays in the cache


class _Body(NamedTuple):
    data: bytes
    start: int
    delimiter: str
    header: list[str]

    def read(self, types: dict[str, Any]) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self.data).slice(self.start)),
            pyarrow.csv.ReadOptions(column_names=self.header, block_size=_BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, quote_char=False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=[""], check_utf8=False
            ),
        )

    def text(self, column: str) -> Strings:
        return _trimmed(self.read({column: pa.large_string()})[column])


def clean_table(
    data: bytes, start: int, dialect: Dialect, header: list[str], source: str
) -> Table | None:
    """The rows from `start`, which hold no quote. None if they need the general reader."""
    delimiter = dialect.delimiter
    if delimiter == SPACES or not delimiter.isascii() or data.find(b"#", start) >= 0:
        return None
    body = _Body(data, start, delimiter, header)
    first_row = data[start : data.find(b"\n", start)].decode(errors="replace").split(delimiter)
    numeric = [name for name, cell in zip(header, first_row, strict=False) if is_number(cell)]
    for converted in (numeric, []) if numeric and not dialect.decimal_comma else ([],):
        try:
            rows = body.read(
                {n: pa.float64() if n in converted else pa.large_string() for n in header}
            )
        except pa.ArrowInvalid:
            continue
        cells = {
            name: Converted(rows[name], functools.partial(body.text, name))
            if name in converted
            else _trimmed(rows[name])
            for name in header
        }
        if _may_have_an_empty_row(list(cells.values())):
            return None
        first = dialect.header_line + 1
        table = Table(cells, source, range(first, first + len(rows)))
        table._decimal_comma = dialect.decimal_comma
        return table
    return None


def _trimmed(cells: Strings) -> Strings:
    """Every kind of space has a byte outside printable ASCII, and most columns have none."""
    held = (np.frombuffer(chunk.buffers()[2], np.int8) for chunk in cells.chunks)
    spaced = any(codes.min(initial=127) <= ord(" ") for codes in held)
    return pc.utf8_trim_whitespace(cells) if spaced else cells


def _may_have_an_empty_row(columns: Sequence[Converted | Strings]) -> bool:
    return not any(
        cells.numbers.null_count == 0
        if isinstance(cells, Converted)
        else pc.min(pc.binary_length(cells)).as_py()
        for cells in columns
    )
