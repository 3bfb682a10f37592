"""Reads covariance matrices in the forms that supernova releases use."""

import io
import math
import os
import zipfile

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.io._opening import opened

_NUMPY_MAGIC = (b"\x93NUMPY", b"PK\x03\x04")


def read_covariance(path: str | os.PathLike[str]) -> NDArray[np.float64]:
    """Read a matrix for `cov` or `sys_cov`. Its format is told by its content.

    The formats are text with N² numbers, with or without N before them; `.npy`; and the `.npz` of
    DES, which holds the upper triangle of the inverse.
    """
    source = os.fspath(path)
    with opened(source) as stream:
        content = stream.read()
        if not content.startswith(_NUMPY_MAGIC):
            return _from_text(content.decode("utf-8-sig"), source)
    try:
        stored = np.load(io.BytesIO(content), allow_pickle=False)
        return stored.astype(float) if isinstance(stored, np.ndarray) else _from_des(stored)
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} is neither a matrix as .npy nor the .npz of DES, with nsn and the upper "
            f"triangle of a positive definite inverse in cov ({error})."
        ) from None


def _from_text(text: str, source: str) -> NDArray[np.float64]:
    numbers: list[float] = []
    for index, line in enumerate(text.splitlines()):
        try:
            numbers += map(float, line.partition("#")[0].replace(",", " ").split())
        except ValueError as error:
            raise InputError(f"{source}, line {index + 1}: {error}. Correct it.") from None
    size = math.isqrt(len(numbers))
    if numbers[:1] == [size] and len(numbers) == size**2 + 1:
        del numbers[0]
    if not numbers or len(numbers) != size**2:
        raise InputError(
            f"{source} has {len(numbers)} numbers. A covariance of N objects needs N*N, with or "
            "without N itself before them."
        )
    return np.reshape(numbers, (size, size))


def _from_des(stored: np.lib.npyio.NpzFile) -> NDArray[np.float64]:
    size, triangle = int(stored["nsn"].item()), stored["cov"]
    if triangle.shape != (size * (size + 1) // 2,):
        raise ValueError(f"cov has shape {triangle.shape} for {size} objects")
    inverse = np.zeros((size, size))
    inverse[np.triu_indices(size)] = triangle
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(inverse), np.eye(size))
