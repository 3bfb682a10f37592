"""Text tables, split into cells a piece at a time by Arrow. No row is passed over unseen."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jbeams._errors import InputError, listing, refuse
from jbeams.tables import _limits
from jbeams.tables._clean_text import clean_table
from jbeams.tables._dialect import SNANA_ROWS, SPACES, Dialect, dialect_of, is_number
from jbeams.tables._fixed_width import fixed_width_table
from jbeams.tables._table import Table

_SAMPLE = 2**20
_PIECE = 2**22
_QUOTED_ROWS = 2**16
_ROWS_SHOWN = 5


class _Piece(NamedTuple):
    """Rows as an Arrow array of lists of cells, and the line on which each starts."""

    rows: Any
    lines: NDArray[np.int_]


def parse_text(data: bytes, source: str, delimiter: str | None = None) -> Table:
    """`data` is UTF-8 with Unix line ends."""
    if len(data) > _limits.ROWS:
        _limits.require(source, _count_lines(data) - 1, _limits.ROWS, "rows")
    end = len(data) if len(data) <= _SAMPLE else data.rfind(b"\n", 0, _SAMPLE)
    _limits.require(source, _SAMPLE + (end < 0), _SAMPLE, "bytes in its first line")
    dialect = dialect_of(data[:end].decode(), source, delimiter)
    header = [name or f"(column {index + 1})" for index, name in enumerate(dialect.header)]
    refuse(
        [
            f"{source}: the header has column '{name}' {count} times. Rename one."
            for name, count in Counter(header).items()
            if count > 1
        ]
    )
    table = _table(data, dialect, header, source)
    table._is_keyed = dialect.keyed
    table.warnings += [dialect.doubt] if dialect.doubt else []
    return table


def _table(data: bytes, dialect: Dialect, header: list[str], source: str) -> Table:
    start = 0
    for _ in range(dialect.header_line):
        start = data.find(b"\n", start) + 1 or len(data)
    quoted = not dialect.keyed and data.find(b'"', start) >= 0
    if not quoted and (table := clean_table(data, start, dialect, header, source)) is not None:
        return table
    pieces = (_quoted_pieces if quoted else _plain_pieces)(data, start, dialect, source)
    body = _Body(dialect, source)
    for piece in pieces:
        body.add(piece)
    try:
        return body.table(header)
    except InputError:
        spaced = dialect.delimiter == SPACES and not (quoted or dialect.keyed)
        if spaced and (table := fixed_width_table(data, start, dialect, header, source)):
            return table
        raise


def _count_lines(data: bytes) -> int:
    """Several times faster than `bytes.count`."""
    pieces = np.array_split(np.frombuffer(data, np.uint8), len(data) // 2**18 + 1)
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def _plain_pieces(data: bytes, start: int, dialect: Dialect, source: str) -> Iterator[_Piece]:
    first = dialect.header_line + 1
    while start < len(data):
        end = data.find(b"\n", start + _PIECE)
        end = len(data) if end < 0 else end
        text = pa.array([data[start:end]], pa.large_binary()).view(pa.large_string())
        lines = pc.split_pattern(text, "\n").flatten()
        if dialect.delimiter == SPACES:
            rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, dialect.delimiter)
        yield _Piece(rows, np.arange(first, first + len(lines)))
        start, first = end + 1, first + len(lines)


def _quoted_pieces(data: bytes, start: int, dialect: Dialect, source: str) -> Iterator[_Piece]:
    stream = io.BytesIO(data)
    stream.seek(start)
    lines = map(bytes.decode, stream)
    if dialect.delimiter == SPACES:
        lines = map(_between_spaces, lines)
    reader = csv.reader(lines, delimiter=dialect.delimiter, strict=True, skipinitialspace=True)

    def numbered() -> Iterator[tuple[list[str], int]]:
        line = dialect.header_line + 1
        try:
            for row in reader:
                # In a table of one column, a quoted blank is a missing value, not an empty row.
                yield ["nan"] if row == [""] and len(dialect.header) == 1 else row or [""], line
                line = dialect.header_line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{source}, line {line}: {error}. Check its quotes.") from None

    each = numbered()
    while batch := list(itertools.islice(each, _QUOTED_ROWS)):
        rows, numbers = zip(*batch, strict=True)
        yield _Piece(pa.array(rows, pa.list_(pa.large_string())), np.array(numbers))


def _between_spaces(line: str) -> str:
    line = line.replace("\t", SPACES).strip()
    return line.replace('"', "") if line.startswith("#") else line


class _Body:
    """Gathers the columns, and what is wrong or doubtful about the rows."""

    def __init__(self, dialect: Dialect, source: str) -> None:
        self._dialect, self.source = dialect, source
        self._columns: list[list[Any]] = [[] for _ in dialect.header]
        self._lines: list[NDArray[np.int_]] = [np.zeros(0, int)]
        self._problems: list[str] = []
        self._hashed: list[int] = []
        self._count = self._faulty = 0

    def add(self, piece: _Piece) -> None:
        cells = pc.utf8_trim_whitespace(piece.rows.flatten())
        offsets = piece.rows.offsets.to_numpy()
        starts, counts = offsets[:-1], np.diff(offsets)
        filled = np.r_[0, np.cumsum(pc.binary_length(cells).to_numpy() > 0)]
        first, width, key = cells.take(starts), len(self._columns), int(self._dialect.keyed)

        ends = offsets[1:]
        surplus = filled[ends] > filled[np.minimum(starts + width + key, ends)]
        fits = (counts >= width + key) & ~surplus
        hashed = np.array(pc.starts_with(first, "#"))
        for row in np.flatnonzero(hashed & fits):
            own = cells[starts[row] : ends[row]].to_pylist()
            fits[row] = any(is_number(cell.lstrip("# ")) for cell in own) and own[0] != "#"
        self._hashed += piece.lines[hashed & fits].tolist()
        # Between delimiters, a whole row behind # may be an object of that name.
        comment = hashed & (~fits | (self._dialect.delimiter == SPACES))
        kept = (filled[ends] > filled[starts]) & ~comment
        if key:
            unkeyed = kept & ~np.array(pc.is_in(first, pa.array(SNANA_ROWS)))
            for line in piece.lines[unkeyed][:1]:
                raise InputError(
                    f"{self.source}, line {line}: a row of an SNANA table must start with 'SN:' "
                    "or 'ROW:'."
                )

        lines, counts, faulty = piece.lines[kept], counts[kept], np.flatnonzero(~fits[kept])
        self._problems += [
            f"{self.source}, row {self._count + row + 1} (line {lines[row]}): "
            f"{counts[row] - key} values, but the header names {width} columns. Give one value "
            "for each."
            for row in faulty[: _ROWS_SHOWN - len(self._problems)]
        ]
        self._count, self._faulty = self._count + lines.size, self._faulty + faulty.size
        if not self._faulty:
            self._lines.append(lines)
            for index, parts in enumerate(self._columns):
                parts.append(cells.take(starts[kept] + key + index))

    def table(self, header: list[str]) -> Table:
        if self._faulty > _ROWS_SHOWN:
            self._problems.append(f"The same holds for {self._faulty - _ROWS_SHOWN} more rows.")
        refuse(self._problems)
        if not header:
            raise InputError(f"{self.source} has no column names. Add a line of them.")
        columns = (pa.chunked_array(parts, pa.large_string()) for parts in self._columns)
        cells = dict(zip(header, columns, strict=True))
        table = Table(cells, self.source, np.concatenate(self._lines))
        table._decimal_comma = self._dialect.decimal_comma
        if self._hashed:
            fate = "left out as comments" if self._dialect.delimiter == SPACES else "kept as rows"
            table.warnings.append(
                f"{self.source}: lines that start with # and look like rows are {fate}: "
                f"{listing(list(map(str, self._hashed)))}."
            )
        return table
