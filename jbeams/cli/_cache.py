"""Keeps compiled programs between commands."""

import contextlib
import glob
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import platformdirs

from jbeams.inference._processor import processor

_MOST_BYTES = 10**9
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_DAMAGE = re.compile(r"Error \w+ persistent compilation cache entry for '([^'/]+)'")


def keep_compiled_programs() -> None:
    """Turns on the caches by JAX's environment variables, in any folder that the user has set."""
    chosen = os.environ.get(_FOLDER)
    if "jax" in sys.modules or chosen == "":
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if chosen and "://" in chosen:
        return
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("jbeams")
    folder = folder if folder.name == processor() else folder / processor()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        os.environ.pop(_FOLDER, None)
        return
    os.environ[_FOLDER] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
    os.environ.setdefault("JBEAMS_PROGRAM_CACHE", str(folder / "programs"))
    _heal_on_complaints(folder)


def _heal_on_complaints(folder: Path) -> None:
    """A full disk can cut an entry off, and JAX would complain of that in every later command."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        if (damage := _DAMAGE.match(str(message))) is None:
            show(message, *place, **more)
            return
        entries = {path.name.removesuffix("-cache") for path in folder.glob("*-cache")}
        timed = {path.name.removesuffix("-atime") for path in folder.glob("*-atime")}
        for name in (f"{damage[1]}-", *(entries - timed if timed else ())):
            for path in folder.glob(f"{glob.escape(name)}*"):
                with contextlib.suppress(OSError):
                    path.unlink()

    warnings.showwarning = heal_or_show  # type: ignore[assignment]
