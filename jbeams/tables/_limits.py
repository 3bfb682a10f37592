"""How large an input may be. A survey of 10⁷ objects stays well inside."""

from collections.abc import Iterator
from contextlib import contextmanager

from jbeams._errors import InputError

BYTES = 16 * 10**9
ROWS = 10**8
COLUMNS = 10_000
COVARIANCE_ROWS = 30_000

_ALWAYS_UNPACKED = 10**9  # a covariance that is mostly zeros packs very tightly
_EXPANSION = 100


def require(source: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{source} has more than {limit:,} {what}, which is the limit. Check that it is the "
            "right file, and leave out what the fit does not need."
        )


def require_shape(source: str, rows: int, columns: int) -> None:
    require(source, rows, ROWS, "rows")
    require(source, columns, COLUMNS, "columns")
    require(source, rows * columns, BYTES // 8, "cells")


def require_unpacked(source: str, size: int, packed_size: int) -> None:
    limit = min(BYTES, max(_ALWAYS_UNPACKED, _EXPANSION * packed_size))
    require(source, size, limit, "bytes once unpacked")


@contextmanager
def within_memory(source: str) -> Iterator[None]:
    """The limits above suit a large machine, and this one may be smaller."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{source} is too large for the memory at hand. Check that it is the right file, leave "
            "out what the fit does not need, or give the job more memory."
        ) from None
