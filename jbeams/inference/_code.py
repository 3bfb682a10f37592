"""Which code this is, for stored programs and checkpoints that no other may take up."""

import functools
import hashlib
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import optax


@functools.cache
def code_digest() -> str:
    """Names the source of jbeams, and the versions of what it computes with."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [module.__version__ for module in (jax, jax.lib, numpyro, optax, np)]
    return " ".join([digest.hexdigest(), sys.version, *versions])
