"""Tells from the start of a text table where its header is, and what separates its cells."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jbeams._errors import InputError
from jbeams.tables import _opening
from jbeams.tables._cells import parts_of
from jbeams.tables._table import MINUS_SIGNS, NUMBER, THOUSANDS

SPACES = " "
SNANA_ROWS = ("SN:", "ROW:", "GAL:")

SNANA_HEADER = "VARNAMES:"
_DELIMITERS = (";", "\t", ",", "|", SPACES)  # those least likely to be an accident first
_SAMPLED_ROWS = 100
_NUMBER = re.compile(NUMBER)
_RULE = re.compile(r'(?=.*(---|===))[-=+:|;,"\s]*')


@dataclass(frozen=True)
class Dialect:
    """How to split a text into cells.

    Attributes:
        header: A name is blank if the file gives none.
        header_line: The number of lines before the rows.
        keyed: Whether each row starts with one of SNANA's words.
        warning: A warning about anything here that is only likely.
    """

    delimiter: str
    header: list[str]
    header_line: int
    decimal_comma: bool = False
    keyed: bool = False
    warning: str | None = None


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


def dialect_of(text: str, source: str, delimiter: str | None = None) -> Dialect:
    # SNANA's header may come after any number of other lines.
    if SNANA_HEADER in text and (keyed := _snana(list(_lines(text)), source)):
        return keyed
    lines = _first_lines(text)
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0].text)):  # as Excel takes it
        delimiter, lines = stated[1], lines[1:]
    if not lines:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")
    _opening.require_shape(source, 1, max(_most_cells(line.text) for line in lines))

    readings = [_Reading(lines, each) for each in (delimiter or _DELIMITERS)]
    if indexed := next(filter(None, (reading.with_index(source) for reading in readings)), None):
        return indexed
    fitting = [(reading, header) for reading in readings if (header := reading.header())]
    # What one reading takes for a row cannot be the header of another.
    end = min((r.first_row.number for r, _ in fitting if r.first_row), default=math.inf)
    if fitting := [(reading, header) for reading, header in fitting if header.number < end]:
        reading, header = max(fitting, key=lambda pair: (pair[0].width > 1, pair[0].regularity))
        return reading.dialect(header)
    return _plainest(readings, lines)


def _lines(text: str) -> Iterator[_Line]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(" \t,;|\xa0"):
            yield _Line(number, line.rstrip(" "), line.lstrip(' \t"').startswith("#"))


def _first_lines(text: str) -> list[_Line]:
    lines, plain = [], 0
    for line in _lines(text):
        if (plain := plain + (not line.is_comment)) > _SAMPLED_ROWS:
            break
        lines.append(line)
    return lines


def split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter == SPACES else [c.strip() for c in text.split(delimiter)]
    text = text.replace("\t", SPACES).strip() if delimiter == SPACES else text
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell too long to be one
        return [text]
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    """It may come with errors, or as a limit."""
    plain = re.sub(MINUS_SIGNS, "-", cell.lower()).replace(",", ".")
    return bool(_NUMBER.fullmatch(plain) or parts_of(cell))


class _Reading:
    """The sampled lines as one delimiter splits them."""

    def __init__(self, lines: Sequence[_Line], delimiter: str) -> None:
        self.delimiter, self._lines = delimiter, lines
        plain = [(line, self.cells(line)) for line in lines if not line.is_comment]
        body = [pair for pair in plain if any(map(is_number, pair[1]))] or plain
        widths = Counter(len(cells) for _, cells in reversed(body))
        self.width = widths.most_common(1)[0][0] if body else 0
        self._rows = [cells for _, cells in body if len(cells) == self.width]
        self._widest = max(map(_filled, self._rows), default=0)
        self.regularity = len(self._rows) / max(len(body), 1)
        numeric = [
            index
            for index, cells in enumerate(zip(*self._rows, strict=True))
            if 2 * sum(map(is_number, cells)) > sum(map(bool, cells))
        ]
        self._has_numbers = bool(numeric)
        # Nothing that looks like a row may be passed over as a title.
        self.first_row = next(
            (
                line
                for line, cells in plain
                if 2 * sum(is_number(cells[i]) for i in numeric if i < len(cells)) > len(numeric)
                and len(cells) >= _filled(self._rows[-1])
            ),
            None,
        )

    def cells(self, line: _Line) -> list[str]:
        if not line.is_comment:
            return split(line.text, self.delimiter)
        return split(re.sub(r'^\s*("?)#+ *', r"\1", line.text), self.delimiter)

    def header(self) -> _Line | None:
        end = self.first_row.number if self.first_row else self._lines[-1].number + 1
        fitting = [line for line in self._lines if line.number < end and self._heads(line)]
        plain = [line for line in fitting if not line.is_comment]
        if plain and not self._has_numbers:
            return plain[0]
        if not plain or self.delimiter == SPACES or self.width == 1:
            return next(reversed(plain or fitting), None)
        # A title may hold the delimiter by chance, but then as in prose.
        return min(plain, key=lambda line: f"{self.delimiter} " in line.text and line != plain[-1])

    def names(self, line: _Line) -> list[str]:
        names = self.cells(line)
        # Union3's nodes keep CosmoMC's header, and leave out its last column.
        if names[-1:] == ["biascor"] and len(names) == self.width + 1:
            return names[:-1]
        return names[: max(_filled(names), self._widest)]

    def dialect(self, header: _Line) -> Dialect:
        return Dialect(self.delimiter, self.names(header), self._head_end(header), self._commas())

    def headerless(self, first: _Line) -> Dialect:
        """pandas gives columns without names their numbers, from 0, and those are no row."""
        cells = self.cells(first)
        numbers = cells[1:] if cells[:1] == [""] else cells
        plain = Dialect(self.delimiter, [""] * self.width, first.number - 1, self._commas())
        if self.width == 1 or numbers != list(map(str, range(len(numbers)))):
            return plain
        warning = (
            f"Line {first.number} counts the columns from 0, so it is taken for a header and left "
            "out. If it is a row, put a line of names above it."
        )
        return replace(plain, header_line=first.number, warning=warning)

    def with_index(self, source: str) -> Dialect | None:
        """R and pandas start each row with a label, for which the header has no name."""
        header, *rest = [line for line in self._lines if not line.is_comment] or self._lines[:1]
        names, rows = self.cells(header), list(map(self.cells, rest))
        labels = [row[0] for row in rows if row]
        if (
            {_filled(row) > len(names) and len(row) for row in rows} - {False} != {len(names) + 1}
            or len(names) < 2
            or any(map(is_number, names))
            or len(set(labels)) < len(labels)
        ):
            return None
        indented, counts = header.text[0] == " ", list(map(str, range(len(rows) + 1)))
        warning = None
        by_r = all(line.text[0] == '"' for line in (header, *rest))
        if not (by_r or (indented and labels == counts[:-1])):
            if not (labels[1:] and all(map(str.isdigit, labels))):
                return None
            if not (indented or labels == counts[1:]):
                return None
            warning = (
                f"{source} has one name fewer than columns, so its first column is taken for row "
                "numbers. If another name is the one that is missing, add it."
            )
        return replace(self.dialect(header), header=["", *names], warning=warning)

    @property
    def numeric_share(self) -> float:
        cells = [cell for row in self._rows for cell in row if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    def _commas(self) -> bool:
        """Says whether they mark decimals."""
        cells = [cell for row in self._rows for cell in row if is_number(cell)]
        commas = [cell for cell in cells if "," in cell]
        points = sum("." in cell for cell in cells)
        certain = self.delimiter == ";" or not all(re.fullmatch(THOUSANDS, c) for c in commas)
        return certain and len(commas) >= points

    def _head_end(self, header: _Line) -> int:
        """A rule of dashes may follow the names. VizieR puts the units between the two."""
        below = [line for line in self._lines if line.number > header.number][:2]
        for line in below:
            if _RULE.fullmatch(line.text):
                return line.number
            if line.is_comment or any(map(is_number, self.cells(line))):
                break
        return header.number

    def _heads(self, line: _Line) -> bool:
        names = self.names(line)
        words = sum(any(map(str.isalpha, name)) and not is_number(name) for name in names)
        if self.width == 1:
            alone = not any(delimiter in line.text for delimiter in ";\t,|")
            return alone and len(names) == words == 1 and self._has_numbers
        # An index column may lack its name, but a title padded with delimiters is no header.
        named = _filled(names) > 1 or self._widest == 1
        return named and 2 * words >= len(names) and self._widest <= len(names) <= self.width


def _plainest(readings: Sequence[_Reading], lines: Sequence[_Line]) -> Dialect:
    """No header fits the rows. Take the obvious one, so that the rows at fault get named."""
    first = next((line for line in lines if not line.is_comment), lines[-1])
    reading = next((r for r in readings if len(r.cells(first)) > 1), readings[0])
    likeliest = max(readings, key=lambda r: (r.regularity * r.numeric_share, r.width > 1))
    if first.is_comment or not any(map(is_number, likeliest.cells(first))):
        return reading.dialect(first)
    above = lines[max(lines.index(first) - 1, 0)]
    if likeliest.regularity < 1 and not any(map(is_number, likeliest.cells(above))):
        return likeliest.dialect(above)
    return likeliest.headerless(first)


def _snana(lines: Sequence[_Line], source: str) -> Dialect | None:
    header = next((line for line in lines if line.text.split()[:1] == [SNANA_HEADER]), None)
    if header is None:
        return None
    for line in lines[: lines.index(header)]:
        if line.text.lstrip().startswith(SNANA_ROWS):
            raise InputError(f"{source}, line {line.number}: this row must come after VARNAMES:.")
    return Dialect(SPACES, header.text.split()[1:], header.number, keyed=True)


def _filled(cells: Sequence[str]) -> int:
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)


def _most_cells(text: str) -> int:
    return max(len(text.split()), *map(text.count, _DELIMITERS[:-1]))
