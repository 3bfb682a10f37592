"""Reads covariance matrices in the forms that supernova releases use."""

import hashlib
import io
import math
import os
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.linalg
from numpy.typing import NDArray

from jbeams._errors import InputError, shortened
from jbeams.tables import _limits
from jbeams.tables._cells import as_numbers
from jbeams.tables._opening import ZIP_MAGIC, as_utf8, content_of, require_small_archive

_NPY_MAGIC = b"\x93NUMPY"
_PIECE = 2**22


def read_covariance(path: str | os.PathLike[str]) -> NDArray[np.float64]:
    """Read a matrix for `cov` or `sys_cov`. Its format is told by its content.

    The formats are text with N² numbers, with or without N before them; `.npy`; and the `.npz` of
    DES, which holds the upper triangle of the inverse.
    """
    return covariance_and_hash(os.fspath(path))[0]


def covariance_and_hash(source: str) -> tuple[NDArray[np.float64], str]:
    data, stored = content_of(source)
    file_hash = hashlib.sha256(stored).hexdigest()
    if not data.startswith((_NPY_MAGIC, ZIP_MAGIC)):
        return _from_text(as_utf8(data, source)[0], source), file_hash
    parse = _from_des if data.startswith(ZIP_MAGIC) else _from_npy
    try:
        return parse(data, source), file_hash
    except InputError:
        raise
    except Exception as error:  # NumPy and zipfile raise all kinds for a damaged file
        raise InputError(
            f"{source} is neither a matrix as .npy nor the .npz of DES, with nsn and the upper "
            f"triangle of a positive definite inverse in cov ({error})."
        ) from None


def _require_size(source: str, size: int) -> None:
    _limits.require(source, size, _limits.COVARIANCE_ROWS, "rows of covariance")


def _from_text(data: bytes, source: str) -> NDArray[np.float64]:
    data = re.sub(rb"#.*", b"", data) if b"#" in data else data
    if stated := re.match(rb"\s*(\d{1,18})[ ,;\t]*\n", data):
        _require_size(source, int(stated[1]))
    # Commas separate numbers, unless something else does and there is no decimal point.
    typed = re.search(rb"\d[; \t]+[^\s,;]", data[:_PIECE]) or stated
    decimal_comma = b"." not in data and bool(typed) and bool(re.search(rb"\d,\d", data))
    numbers = _numbers(data, source, decimal_comma)
    if np.isnan(numbers).any() and decimal_comma:
        numbers = _numbers(data, source, decimal_comma=False)
    size = math.isqrt(numbers.size)
    if numbers.size == size**2 + 1 and numbers[0] == size:
        numbers = numbers[1:]
    if not numbers.size or numbers.size != size**2:
        raise InputError(
            f"{source} has {numbers.size} numbers. A covariance of N objects needs N*N, with or "
            "without N itself before them."
        )
    return numbers.reshape(size, size)


def _numbers(data: bytes, source: str, decimal_comma: bool) -> NDArray[np.float64]:
    separators = bytes.maketrans(*((b';"', b"  ") if decimal_comma else (b';",', b"   ")))
    parts, start, count = [np.zeros(0)], 0, 0
    while start < len(data):
        gap = re.compile(rb"\s").search(data, start + _PIECE)
        piece = data[start : gap.start() if gap else len(data)].translate(separators)
        words = pc.utf8_split_whitespace(pa.array([piece.decode()], pa.large_string())).flatten()
        words = words.filter(pc.not_equal(words, ""))
        parts.append(as_numbers(words, decimal_comma))
        if (bad := np.flatnonzero(~np.isfinite(parts[-1]))).size and not decimal_comma:
            per_line = np.cumsum([len(line.split()) for line in piece.decode().split("\n")])
            line = data.count(b"\n", 0, start) + np.searchsorted(per_line, bad[0], "right") + 1
            raise InputError(
                f"{source}, line {line}: '{shortened(str(words[bad[0]]))}' is not a finite number. "
                "Correct it."
            )
        start, count = start + len(piece), count + len(words)
        _require_size(source, math.isqrt(count))
    return np.concatenate(parts)


def _from_npy(data: bytes, source: str) -> NDArray[np.float64]:
    stream, npy = io.BytesIO(data), np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        stream
    )
    _require_size(source, math.isqrt(math.prod(shape)))
    if dtype.kind not in "iuf" or math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError(f"it does not hold {math.prod(shape)} real numbers")
    return np.load(io.BytesIO(data), allow_pickle=False).astype(float)


def _from_des(data: bytes, source: str) -> NDArray[np.float64]:
    require_small_archive(data, source)
    with np.load(io.BytesIO(data), allow_pickle=False) as stored:
        _require_size(source, size := int(stored["nsn"].item()))
        triangle = stored["cov"]
    if triangle.shape != (size * (size + 1) // 2,):
        raise ValueError(f"cov has shape {triangle.shape} for {size} objects")
    inverse = np.zeros((size, size))
    inverse[np.triu_indices(size)] = triangle
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(inverse), np.eye(size))
