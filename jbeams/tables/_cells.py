"""Numbers from cells of text, however they were typed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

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


def as_numbers(cells: Strings, decimal_comma: bool = False) -> NDArray[np.float64]:
    """NaN where a cell holds no number, or one that could be read in two ways."""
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


def _floats(cells: Strings) -> NDArray[np.float64]:
    return np.array(pc.cast(cells, pa.float64()))
