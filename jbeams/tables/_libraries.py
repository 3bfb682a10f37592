"""What the readers that rest on other libraries have in common."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jbeams._errors import InputError
from jbeams.tables import _opening
from jbeams.tables._table import Table, as_table

Parsed = TypeVar("Parsed")


def guarded(parse: Callable[[bytes, str], Parsed], data: bytes, source: str, name: str) -> Parsed:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units and styles, which are not read
            return parse(data, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise all kinds for a damaged file
        raise InputError(
            f"{source} starts as {name} does, but cannot be read as that ({error}). Get it or "
            "save it again."
        ) from None


def from_astropy(table: Any, source: str) -> Table:
    _opening.require_shape(source, len(table), len(table.columns))
    arrays = np.broadcast_to(np.array("[array]"), len(table))
    return as_table({n: c if np.ndim(c) == 1 else arrays for n, c in table.items()}, source)


def first_of(table: Table, count: int, kind: str, name: str) -> Table:
    if count > 1:
        table.warnings.append(
            f"{table.source} has {count} {kind}. Only the first, {name}, is read."
        )
    return table
