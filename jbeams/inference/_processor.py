"""Which processor this is. It imports no JAX, since the command needs it before JAX starts."""

import functools
import hashlib
import platform
from pathlib import Path


@functools.cache
def processor() -> str:
    """Returns a short name for its instructions.

    A cluster's nodes share their folders, and the machine code of one may crash another.
    """
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return hashlib.sha256((features or platform.node()).encode()).hexdigest()[:12]
