"""Compiled programs on disk, found by their function and the shapes of its arguments.

JAX's own cache finds a program by its text, and so must trace and lower it first. For a large model
that takes seconds. These files are pickles, so they belong in a folder of the user's own.
"""

import contextlib
import functools
import hashlib
import io
import math
import os
import pickle
import secrets
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import optax
from jax._src import config as jax_config
from jax.experimental import serialize_executable

from jbeams.inference import _device
from jbeams.inference._processor import processor


@functools.cache
def code_digest() -> str:
    """Names the source of jbeams, and the versions of what it computes with."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [module.__version__ for module in (jax, jax.lib, numpyro, optax, np)]
    return " ".join([digest.hexdigest(), sys.version, *versions])


FOLDER = "JBEAMS_PROGRAM_CACHE"
"""The environment variable that names the folder. Without it nothing is stored."""

_MOST_BYTES = 5 * 10**8
_ENDING = ".program"
# The key covers the code of these alone. A user's may change without a trace in it.
_KNOWN_CODE = {"jbeams", "jax", "jaxlib", "numpyro", "optax", "numpy", *sys.stdlib_module_names}


@functools.cache
def folder() -> Path | None:
    """A GPU, or several devices, are left to JAX's cache."""
    named = os.environ.get(FOLDER)
    usable = not _device.is_accelerator() and jax.device_count() == 1
    return Path(named) if named and usable and jax.config.jax_enable_compilation_cache else None  # type: ignore[attr-defined]


def stored(function: Any, arguments: Any, compile_anew: Callable[[str], Any]) -> Any:
    """Returns the executable from the folder, or compiles and stores it. A damaged file, or a
    folder that cannot be written, costs only the time to compile.

    `compile_anew` takes an ending for the program's name.
    """
    if (home := folder()) is None or (key := _key(function, arguments)) is None:
        return compile_anew("")
    path = home / f"{key}{_ENDING}"
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(path.read_bytes())
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
        path.touch()
        return executable
    # What JAX has read from its own cache would be stored without its machine code. Under a new
    # name it is never found there, and so need not be written there either.
    with jax_config.persistent_cache_min_compile_time_secs(math.inf):  # for this thread alone
        executable = compile_anew(f"_{secrets.token_hex(8)}")
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(executable))
        home.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=home, suffix=_ENDING, delete=False) as file:
            file.write(content)
        Path(file.name).replace(path)
        _remove_oldest(home)
    return executable


def _remove_oldest(home: Path) -> None:
    files, total = {path: path.stat() for path in home.glob(f"*{_ENDING}")}, 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        if (total := total + files[path].st_size) > _MOST_BYTES:
            path.unlink()


def _key(function: Any, arguments: Any) -> str | None:
    """Returns None if they hold anything that no key can vouch for."""
    leaves, form = jax.tree.flatten(arguments)
    shapes = [f"{place} {jax.typeof(leaf)!r}" for place, leaf in enumerate(leaves)]
    text = io.BytesIO()
    try:
        _Describer(text).dump((function, jax.tree.unflatten(form, shapes), _surroundings()))
    except Exception:
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes equal values alike in every process, which a plain pickle does not."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # no references to what is written already

    def persistent_id(self, value: Any) -> Any:
        owner = value if isinstance(value, type | types.FunctionType) else type(value)
        if owner.__module__.partition(".")[0] not in _KNOWN_CODE or type(value) is object:
            raise pickle.PicklingError
        if isinstance(value, types.FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return [value.__module__, value.__qualname__, value.__code__.co_firstlineno, *cells]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(value)]
        if isinstance(value, numpyro.distributions.Distribution):  # its attributes are in any order
            return [type(value), *sorted(vars(value).items())]
        return None


def _surroundings() -> tuple[Any, ...]:
    options = {name: v for name, v in os.environ.items() if name.startswith(("JAX_", "XLA_"))}
    return code_digest(), processor(), jax.config.read("jax_enable_x64"), sorted(options.items())
