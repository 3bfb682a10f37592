"""What a result was made from, and with."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

_PACKAGES = ("jbeams", "jax", "jaxlib", "numpyro", "optax", "arviz", "numpy", "scipy")


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def provenance(seed: int, inputs: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    return {"seed": seed, "inputs": dict(inputs), "versions": versions()}
