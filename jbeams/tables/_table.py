"""A table of named columns, with numbers however they were typed, and where each row came from."""

import copy
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError

Strings = Any
"""An Arrow array of text, without nulls."""

NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity|nan)"
"""In lower case. The d is Fortran's."""
THOUSANDS = r"[+-]?[1-9]\d{0,2}([.,]\d{3})+"
"""Its commas or points may mark thousands."""
MINUS_SIGNS = "[\u2212\u2013]"
MISSING = {"", "nan", "na", "n/a", "<na>", "null", "-", "--", "---", "...", "…"}
"""In lower case: what programs and papers write where there is no value."""


@dataclass(frozen=True)
class Converted:
    """A column read straight into an Arrow array of floats. Its text is seldom needed."""

    numbers: Any
    read_text: Callable[[], Strings]

    @functools.cached_property
    def text(self) -> Strings:
        return self.read_text()

    def __len__(self) -> int:
        return len(self.numbers)


def as_numbers(cells: Strings, decimal_comma: bool = False) -> Floats:
    """Converts cells to floats, with NaN where one holds no number, or an ambiguous one."""
    if not decimal_comma:
        try:
            return _floats(cells)
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring_regex(pc.utf8_lower(cells), MINUS_SIGNS, "-")
    if decimal_comma:
        doubtful = pc.and_(_matches(cells, THOUSANDS), pc.match_substring(cells, "."))
        cells = pc.replace_substring(pc.if_else(doubtful, "", cells), ",", ".")
    for word, value in (("true", "1"), ("false", "0")):
        cells = pc.if_else(pc.equal(cells, word), value, cells)
    cells = pc.if_else(_matches(cells, NUMBER), cells, "nan")
    return _floats(pc.replace_substring(pc.ascii_ltrim(cells, "+"), "d", "e"))


def _matches(cells: Strings, pattern: str) -> Any:
    return pc.match_substring_regex(cells, f"^({pattern})$")


def _floats(cells: Strings) -> Floats:
    return np.array(pc.cast(cells, pa.float64()))


SENTINELS = (-9, -99, -888, -999, -9999)
"""What SNANA writes for a missing value."""

NAMES = {"name", "sample", "cid", "systematic"}


class Table(Mapping[str, NDArray[Any]]):
    """What `jbeams.read` returns: a mapping from column names to arrays.

    A column comes as floats if it holds only numbers and blanks, and otherwise as text. `name`,
    `CID`, `sample` and `systematic` are always text.
    """

    _is_keyed = False
    _index: pd.Index | None = None  # of the DataFrame that it was
    _covariance: Floats | None = None  # if the file holds that too

    def __init__(
        self,
        cells: Mapping[str, NDArray[Any] | Strings | Converted],
        source: str,
        lines: Sequence[int] | NDArray[np.int_] | None = None,
    ) -> None:
        self._cells = dict(cells)
        self.source = source
        self._lines = lines
        self._unhashed_file: bytes | None = None
        self._signs: dict[str, NDArray[Any]] = {}  # of the limits inside a column's cells
        self._decimal_comma = False
        self._encoding_is_a_guess = False
        self.warnings: list[str] = []

    def __getitem__(self, column: str) -> NDArray[Any]:
        if column.lower() not in NAMES:
            numbers = self.numbers(column)
            if self._is_blank(column, np.flatnonzero(np.isnan(numbers))).all():
                return numbers
        return self.text(column)

    def __contains__(self, column: object) -> bool:
        return column in self._cells

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return f"<Table of {self.n_rows} rows from {self.source}: {', '.join(self)}>"

    @property
    def n_rows(self) -> int:
        return len(next(iter(self._cells.values())))

    @property
    def _is_snana(self) -> bool:
        """By its form, or by its names, which Pantheon+ keeps in a table of another form."""
        return self._is_keyed or "CID" in self or "cid" in self

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {n: c if isinstance(c, np.ndarray) else self[n] for n, c in self._cells.items()}

    def to_pandas(self) -> pd.DataFrame:
        """Returns the same columns as a DataFrame. So does `pandas.DataFrame(table)`."""
        return pd.DataFrame(dict(self.items()), self._index)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Passes for a dict, since pandas takes any other mapping for the list of its keys."""
        return dict

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ({}, self.source), vars(self)

    @functools.cached_property
    def file_hash(self) -> str | None:
        """Only a fit needs it, and then the file's bytes can go."""
        stored, self._unhashed_file = self._unhashed_file, None
        return None if stored is None else hashlib.sha256(stored).hexdigest()

    def sha256(self) -> str:
        """Returns SHA-256 of the file, or else of the cells."""
        if self.file_hash is not None:
            return self.file_hash
        digest = hashlib.sha256()
        for name, cells in self._cells.items():
            digest.update(name.encode())
            if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
                digest.update(cells.tobytes())
            else:
                digest.update("\0".join(self.text(name)).encode())
        return digest.hexdigest()

    def text(self, column: str, rows: Any = slice(None)) -> NDArray[np.object_]:
        """Returns cells as stripped strings; an empty one where the value is missing."""
        cells = self._cells[column]
        cells = cells.text if isinstance(cells, Converted) else cells
        if not isinstance(cells, np.ndarray):
            chosen = cells[rows] if isinstance(rows, slice) else cells.take(np.asarray(rows, int))
            return np.array(chosen.to_pylist(), dtype=object)
        text = np.array([_as_text(cell) for cell in cells[rows]], dtype=object)
        text[pd.isna(cells[rows])] = ""
        return text

    def _is_blank(self, column: str, rows: NDArray[np.int_]) -> NDArray[np.bool_]:
        cells = self.text(column, rows) if len(rows) else ()  # taking no rows costs as much
        return np.array([cell.lower() in MISSING for cell in cells], bool)

    def numbers(self, column: str) -> Floats:
        """Returns cells as floats; NaN where one holds no number."""
        cells = self._cells[column]
        if isinstance(cells, Converted):
            return np.require(cells.numbers, requirements="W")
        if not isinstance(cells, np.ndarray):
            return as_numbers(cells, self._decimal_comma)
        if cells.dtype.kind in "biuf":
            return cells.astype(float)
        return as_numbers(pa.array(self.text(column), pa.large_string()))

    def _with_cells(self, rows: NDArray[np.int_], new: Mapping[str, Any], source: str) -> "Table":
        """Returns a copy with other values in some rows. A new column is zero in the others."""
        other = copy.copy(self)
        other._cells, other.source = dict(self._cells), source
        vars(other).update(file_hash=None, _unhashed_file=None)
        other._signs = {name: signs for name, signs in self._signs.items() if name not in new}
        for name, values in new.items():
            read = self.numbers if np.asarray(values).dtype.kind in "biuf" else self.text
            other._cells[name] = cells = (
                read(name).copy() if name in self else np.zeros(self.n_rows)
            )
            cells[rows] = values
        return other

    def place(self, row: int) -> str:
        """Rows count from 1 after the header; the line is the one that an editor shows."""
        line = "" if self._lines is None else f" (line {self._lines[row]})"
        return f"{self.source}, row {row + 1}{line}"


def as_table(columns: Any, source: str) -> Table:
    """Returns a `Table` from a mapping of columns, a DataFrame or an astropy Table."""
    if isinstance(columns, Table):
        return columns
    if not hasattr(columns, "keys"):
        raise InputError(
            f"{source} is a {type(columns).__name__}. Give a mapping of columns, a DataFrame, an "
            "astropy Table, or jbeams.read(PATH) for a file."
        )
    try:
        cells = {str(name): _unmasked(columns[name]) for name in list(columns.keys())}
    except ValueError as error:
        raise InputError(f"{source} has a column that is no list of values ({error}).") from None
    shapes = {column.shape for column in cells.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        found = ", ".join(f"{name} {column.shape}" for name, column in cells.items()) or "none"
        raise InputError(f"{source} needs one-dimensional columns of one length. Found: {found}.")
    table = Table(cells, source)
    table._index = columns.index if isinstance(columns, pd.DataFrame) else None
    return table


def _unmasked(column: Any) -> NDArray[Any]:
    """A masked value is missing, whatever number lies under the mask."""
    mask = getattr(column, "mask", None) if isinstance(column, np.ndarray) else None
    values = np.asarray(column)
    if mask is None or not np.any(mask):
        return values
    if values.dtype.kind == "f":
        return np.where(mask, np.nan, values)
    return np.where(mask, np.array(None), values.astype(object))


def _as_text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
