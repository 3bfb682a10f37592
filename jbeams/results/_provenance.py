"""What a result was made from, and with."""

import hashlib
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jbeams.tables._table import Table

_PACKAGES = ("jbeams", "jax", "jaxlib", "numpyro", "optax", "arviz", "numpy", "scipy")


def provenance(seed: int, inputs: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    return {"seed": seed, "inputs": dict(inputs), "versions": versions}


def of_file(path: str, file_hash: str) -> dict[str, str]:
    return {"file": Path(path).name, "sha256": file_hash}


def of_input(given: Any) -> dict[str, str]:
    """For a table or a matrix."""
    if not isinstance(given, Table):
        return {"sha256": hashlib.sha256(np.asarray(given, "<f8").tobytes()).hexdigest()}
    if given.file_hash is None:
        return {"sha256": given.sha256()}
    return of_file(given.source, given.file_hash)
