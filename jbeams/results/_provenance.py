"""What a result was made from, and with."""

import contextlib
import platform
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from typing import Any

_PACKAGES = ("jbeams", "jax", "jaxlib", "numpyro", "optax", "arviz", "numpy", "scipy")


def versions() -> dict[str, str]:
    """A package that is not installed, such as jbeams in its source tree, is "unknown"."""
    found = {"python": platform.python_version()} | dict.fromkeys(_PACKAGES, "unknown")
    for name in _PACKAGES:
        with contextlib.suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def provenance(seed: int, inputs: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    return {"seed": seed, "inputs": dict(inputs), "versions": versions()}
