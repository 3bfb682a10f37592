"""Reads covariance matrices in the forms that supernova releases use."""

import hashlib
import io
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.linalg

from jbeams._arrays import Floats
from jbeams._errors import InputError, shortened
from jbeams.tables import _opening
from jbeams.tables._libraries import guarded
from jbeams.tables._opening import FITS_MAGIC, ZIP_MAGIC, as_utf8, content_of, require_small_archive
from jbeams.tables._table import as_numbers

_NPY_MAGIC = b"\x93NUMPY"
_PIECE = 2**22
_INVERSE_NAME = re.compile(r"(?<![a-z])(inv(erse)?|invcov|covinv|icov)(?![a-z])", re.I)
_SNANA_NAME = re.compile(r"cov(sys|tot)", re.I)
_DES_NAME = re.compile(r"STAT(ONLY|.SYS)")


class MatrixFile(NamedTuple):
    """The numbers as they are stored.

    Attributes:
        inverse: Whether its name or layout says that it is the inverse; None if they say nothing.
        packed: Whether it is an .npz, which SNANA writes for covariances and inverses alike.
        settled: Whether its layout has left no doubt, so that `matrix` is the covariance already.
    """

    matrix: Floats
    file_hash: str
    inverse: bool | None
    packed: bool = False
    settled: bool = False


def read_covariance(path: str | os.PathLike[str], *, inverse: bool | None = None) -> Floats:
    """Read a matrix for `cov` or `sys_cov`. Its format is told by its content.

    The formats are text with N² numbers, with or without N before them; `.npy`; a FITS image; and
    the `.npz` of SNANA and DES, which holds an upper triangle.

    Args:
        path: The file, which may be gzipped.
        inverse: Whether it holds the inverse, which is then inverted. By default an `.npz` does,
            unless it is called covsys or covtot. Union3's FITS image always does.
    """
    stored = read_matrix(source := os.fspath(path))
    if inverse is None:
        inverse = usually_inverse(stored.packed, stored.inverse)
    if stored.settled or not inverse:
        return stored.matrix
    if (covariance := inverted(stored.matrix)) is None:
        raise InputError(
            f"{source} is not positive definite, so it is no inverse. If it holds systematics, "
            "read it with inverse=False."
        )
    return covariance


def usually_inverse(packed: bool, named_inverse: bool | None) -> bool:
    """An .npz holds an inverse, unless its name says otherwise."""
    return packed and named_inverse is not False


def read_matrix(source: str) -> MatrixFile:
    with _opening.within_memory(source):
        data, stored = content_of(source)
        file_hash, inverse = hashlib.sha256(stored).hexdigest(), _named_inverse(source)
        if data.startswith(FITS_MAGIC):
            image = guarded(image_in, data, source, "FITS")
            if is_bordered(image):
                return MatrixFile(
                    bordered_covariance(image, source), file_hash, False, settled=True
                )
            return MatrixFile(image, file_hash, inverse)
        if not data.startswith((_NPY_MAGIC, ZIP_MAGIC)):
            return MatrixFile(_from_text(as_utf8(data, source)[0], source), file_hash, inverse)
        packed = data.startswith(ZIP_MAGIC)
        if packed and _DES_NAME.match(Path(source).name):
            inverse = True
        return MatrixFile(_from_numpy(data, source, packed), file_hash, inverse, packed)


def inverted(matrix: Floats) -> Floats | None:
    """Returns the inverse, or None unless the matrix is positive definite."""
    try:
        return inverse_from_root(scipy.linalg.cholesky(matrix).T)
    except (ValueError, np.linalg.LinAlgError):
        return None


def inverse_from_root(lower: Floats) -> Floats:
    """Returns the inverse of a matrix from its Cholesky root."""
    half = np.tril(scipy.linalg.lapack.dpotri(lower, lower=True)[0])
    return half + np.tril(half, -1).T


def is_bordered(image: Floats) -> bool:
    """Says whether an image has Union3's layout: redshifts, moduli and an inverse inside."""
    if image.ndim != 2 or len(image) != image.shape[1] or len(image) < 3:
        return False
    return bool(np.all(image[0, 1:] > 0)) and not np.allclose(image[0], image[:, 0], rtol=0.1)


def bordered_covariance(image: Floats, source: str) -> Floats:
    inner = image[1:, 1:]
    symmetric = np.allclose(inner, inner.T, rtol=0, atol=1e-4 * np.abs(inner).max())
    if not symmetric or (covariance := inverted((inner + inner.T) / 2)) is None:
        raise InputError(
            f"{source} is an image, and not Union3's, with an inverse covariance inside a row of "
            "redshifts and a column of moduli."
        )
    return covariance


def _named_inverse(source: str) -> bool | None:
    name = Path(source).name
    return True if _INVERSE_NAME.search(name) else False if _SNANA_NAME.match(name) else None


def image_in(data: bytes, source: str) -> Floats:
    from astropy.io import fits

    with fits.open(io.BytesIO(data)) as units:
        for unit in units:
            if unit.is_image and len(unit.shape) == 2:
                _require_size(source, max(unit.shape))
                return np.array(unit.data, float)
    raise InputError(f"{source} is a FITS file without a table or a matrix, or is cut short.")


def _from_numpy(data: bytes, source: str, packed: bool) -> Floats:
    try:
        return (_from_npz if packed else _from_npy)(data, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # NumPy and zipfile raise all kinds for a damaged file
        raise InputError(
            f"{source} is neither a matrix as .npy nor the .npz of DES, with nsn and an upper "
            f"triangle in cov ({error})."
        ) from None


def _require_size(source: str, size: int) -> None:
    _opening.require(source, size, _opening.COVARIANCE_ROWS, "rows of covariance")


def _from_text(data: bytes, source: str) -> Floats:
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


def _numbers(data: bytes, source: str, decimal_comma: bool) -> Floats:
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


def _from_npy(data: bytes, source: str) -> Floats:
    stream, npy = io.BytesIO(data), np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        stream
    )
    _require_size(source, math.isqrt(math.prod(shape)))
    if dtype.kind not in "iuf" or math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError(f"it does not hold {math.prod(shape)} real numbers")
    return np.load(io.BytesIO(data), allow_pickle=False).astype(float)


def _from_npz(data: bytes, source: str) -> Floats:
    require_small_archive(data, source)
    with np.load(io.BytesIO(data), allow_pickle=False) as stored:
        _require_size(source, size := int(stored["nsn"].item()))
        triangle = stored["cov"]
    if triangle.shape != (size * (size + 1) // 2,):
        raise ValueError(f"cov has shape {triangle.shape} for {size} objects")
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = triangle
    return upper + np.triu(upper, 1).T
