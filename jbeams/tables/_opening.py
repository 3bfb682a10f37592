"""From a file to its bytes or its text, within limits on its size."""

import codecs
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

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


FITS_MAGIC = b"SIMPLE  ="
ZIP_MAGIC = b"PK\x03\x04"
HEAD = 2**16
"""The bytes in which a text format must show itself."""

_GZIP_MAGIC = b"\x1f\x8b"
_PIECE = 2**24
_PIPED = 2 * 10**9  # a pipe's size is unknown until it has taken the memory
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts as UTF-16's does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def content_of(source: str) -> tuple[bytes, bytes]:
    """Returns the file's bytes unpacked, and as they are stored."""
    try:
        with Path(source).open("rb") as file:
            require(source, size := os.fstat(file.fileno()).st_size, BYTES, "bytes")
            data = file.read() if size else _piped(file, source)
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None
    return _unpacked(data, source) if data.startswith(_GZIP_MAGIC) else data, data


def _piped(file: io.BufferedReader, source: str) -> bytes:
    pieces = []
    while piece := file.read(_PIECE):
        pieces.append(piece)
        require(source, (len(pieces) - 1) * _PIECE, _PIPED, "bytes from a pipe")
    return b"".join(pieces)


def _unpacked(data: bytes, source: str) -> bytes:
    """Measures the size first, since gzip's own record of it can be wrong."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(_PIECE):
                require_unpacked(source, stream.tell(), len(data))
        return gzip.decompress(data)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Get it again.") from None


def require_small_archive(data: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_unpacked(source, sum(i.file_size for i in archive.infolist()), len(data))


def as_utf8(data: bytes, source: str) -> tuple[bytes, bool]:
    """Returns UTF-8 with Unix line ends and no byte-order mark, and whether that took a guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start, guessed = data[:200], False
    for zeros, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if marked is None and zeros.count(0) > 0.8 * len(zeros):
            marked = name
    try:
        if marked is not None:
            data = data.decode(marked).encode()
        elif guessed := not _is_utf8(data):
            data = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace").encode()
    except UnicodeError:
        raise InputError(f"{source} is damaged {marked} text. Save it again, in UTF-8.") from None
    if b"\0" in data:
        raise InputError(f"{source} is binary or damaged, and in no format that jbeams reads.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), guessed


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(pa.array([data], pa.large_binary()).cast(pa.large_string()))
    except pa.ArrowInvalid:
        return False
