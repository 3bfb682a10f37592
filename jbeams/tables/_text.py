"""Text tables, split into cells a piece at a time by Arrow. No row is passed over unseen."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from jbeams._errors import InputError, listing, refuse
from jbeams.tables import _opening
from jbeams.tables._dialect import (
    SNANA_HEADER,
    SNANA_ROWS,
    SPACES,
    Dialect,
    dialect_of,
    is_number,
    split,
)
from jbeams.tables._table import Converted, Strings, Table

_SAMPLE = 2**20
_PIECE = 2**22
_QUOTED_ROWS = 2**16
_ROWS_SHOWN = 5
_TAIL = 2**12
_NOTE = re.compile(r"(notes?|sources?|references?)\s*[:.—]", re.IGNORECASE)


class _Piece(NamedTuple):
    """Rows as an Arrow array of lists of cells, and the line on which each starts."""

    rows: Any
    lines: NDArray[np.int_]


def parse_text(data: bytes, source: str, delimiter: str | None = None) -> Table:
    if len(data) > _opening.ROWS:
        _opening.require(source, _count_lines(data) - 1, _opening.ROWS, "rows")
    end = len(data) if len(data) <= _SAMPLE else data.rfind(b"\n", 0, _SAMPLE)
    _opening.require(source, _SAMPLE + (end < 0), _SAMPLE, "bytes in its first line")
    dialect = dialect_of(data[:end].decode(), source, delimiter)
    header = [name or f"(column {index + 1})" for index, name in enumerate(dialect.header)]
    refuse(
        [
            f"{source}: the header has column '{name}' {count} times. Rename one."
            for name, count in Counter(header).items()
            if count > 1
        ]
    )
    start = 0
    for _ in range(dialect.header_line):
        start = data.find(b"\n", start) + 1 or len(data)
    data, footnotes = _without_footnotes(_without_repeats(data, start, dialect), start, dialect)
    table = _table(data, start, dialect, header, source)
    if footnotes:
        table.warnings.append(
            f"{source}: its last lines are taken for notes, and left out: {listing(footnotes, 3)}"
        )
    table._is_keyed = dialect.keyed
    table.warnings += [dialect.warning] if dialect.warning else []
    return table


def _without_repeats(data: bytes, start: int, dialect: Dialect) -> bytes:
    """Empties each line that is the header again, as where files have been joined."""
    names = [SNANA_HEADER] * dialect.keyed + [name for name in dialect.header if name]
    if len(names) < 2 or any(data.find(name.encode(), start) < 0 for name in names):
        return data
    gap = rb'(?:[ \t"]|%b)' % re.escape(dialect.delimiter.encode())
    words = (gap + b"++").join(re.escape(name.encode()) for name in names)
    line = rb"(?m)^(?:\xef\xbb\xbf)?#*+%b*+%b%b*+$" % (gap, words, gap)
    return data[:start] + re.sub(line, b"", data[start:])


def _without_footnotes(data: bytes, start: int, dialect: Dialect) -> tuple[bytes, list[str]]:
    """Also returns those lines. They start as a note does, or follow an empty row; and none of
    them has the numbers of a row."""
    first = max(start, data.find(b"\n", max(len(data) - _TAIL, 0)) + 1 or len(data))
    lines = data[first:].split(b"\n")
    cells = [[c for c in split(line.decode(), dialect.delimiter) if c] for line in lines]
    is_note = [bool(own and _NOTE.match(" ".join(own))) for own in cells]
    numbers = [sum(map(is_number, own)) for own in cells]
    rows = [i for i, count in enumerate(numbers) if count > is_note[i] * len(cells[i]) / 2]
    after = [i for i in range(max(rows, default=len(lines)) + 1, len(lines)) if cells[i]]
    after = [i for i in after if not cells[i][0].startswith("#")]
    if dialect.keyed or not after:
        return data, []
    is_prose = len(dialect.header) > 1 and len(" ".join(cells[after[0]]).split()) > 2
    if not (is_note[after[0]] or (is_prose and not cells[after[0] - 1])):
        return data, []
    return data[:first] + b"\n".join(lines[: after[0]]), [" ".join(cells[i]) for i in after]


def _table(data: bytes, start: int, dialect: Dialect, header: list[str], source: str) -> Table:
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
    """Counts several times faster than `bytes.count`."""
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


_BLOCK = 2**19  # bytes; it stays in the cache


class _CleanBody(NamedTuple):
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
    """Reads rows without quotes quickly. Returns None if they need the general reader."""
    delimiter = dialect.delimiter
    if delimiter == SPACES or not delimiter.isascii() or data.find(b"#", start) >= 0:
        return None
    body = _CleanBody(data, start, delimiter, header)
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


Span = tuple[int, int]

_MOST_PADDING = 4  # times the size of the text


def fixed_width_table(
    data: bytes, start: int, dialect: Dialect, header: list[str], source: str
) -> Table | None:
    """Reads rows by the positions of their columns. Returns None if they are not lined up."""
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
    """Returns the stretches in which any line has something. One without a name joins a neighbour,
    if just that one is a single space away."""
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
