"""Keeps compiled programs between commands."""

import os
import sys
import tempfile
from pathlib import Path

import platformdirs

from jbeams.inference._processor import processor

_MOST_BYTES = 10**9


def keep_compiled_programs() -> None:
    """Turns on the caches by JAX's environment variables, unless the user has set those."""
    if "jax" in sys.modules:
        return
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is None:
        folder = platformdirs.user_cache_path("jbeams") / processor()
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
        os.environ.setdefault("JBEAMS_PROGRAM_CACHE", str(folder / "programs"))
    elif chosen and "://" not in chosen:
        os.environ.setdefault("JBEAMS_PROGRAM_CACHE", str(Path(chosen, "jbeams")))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
