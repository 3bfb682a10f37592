"""Compiled programs: how hard XLA works on each, and how they are called."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np

from jbeams.inference import _store
from jbeams.inference._tracing import is_traced

Options = dict[str, bool | int]

# A processor with narrower vectors uses its own widest.
_FAST_TO_RUN: Options = {"xla_cpu_prefer_vector_width": 512}
_LEAN: Options = _FAST_TO_RUN | {"xla_cpu_use_fusion_emitters": False}
_FAST_TO_COMPILE: Options = _LEAN | {"xla_backend_optimization_level": 0}

# JAX 0.12 compiles a small loop as one kernel, which doubles the speed of a small NUTS. Before
# that it takes a flag, which no single program can be given.
_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1048576"
if jax.__version_info__ < (0, 12) and "extra_options" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_SMALL_LOOPS}".strip()


@functools.cache
def _executables(program: "Program") -> dict[Any, Any]:
    return {}


jax.extend.backend.register_backend_cache(_executables, "jbeams")  # for jax.clear_caches


class Program:
    """A function of pytrees, compiled for each set of shapes that it meets.

    Called with traced arrays, it becomes part of the caller's program. Either way it is traced
    only once.
    """

    def __init__(self, function: Callable[..., Any], options: Options) -> None:
        self._function, self._options = function, options
        self._inlined = jax.jit(function)
        self._compiling = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        return self.bound(arguments[-1])(*arguments[:-1])

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def bound(self, last: Any) -> Callable[..., Any]:
        """Returns the function with the pytree `last` as its last argument, for many calls."""
        leaves, form = jax.tree.flatten(last)  # once: it takes as long as a small gradient
        if is_traced(leaves):
            return lambda *arguments: self._inlined(*arguments, last)
        ready: dict[Any, Any] = {}

        def call(*arguments: Any) -> Any:
            own, own_form = jax.tree.flatten(arguments)
            if is_traced(own):
                return self._inlined(*arguments, last)
            with jax.core.eval_context():  # options are refused under another function's trace
                if (kind := (own_form, *map(_kind, own))) not in ready:
                    ready[kind] = self._executable((own_form, form), own, leaves)
                return ready[kind](own, leaves)

        return call

    def compile_for(self, *arguments: Any) -> None:
        """Compiles it for arguments of these shapes, without running it."""
        (own, own_form), (leaves, form) = map(jax.tree.flatten, (arguments[:-1], arguments[-1]))
        self._executable((own_form, form), own, leaves)

    def _executable(self, forms: tuple[Any, Any], own: list[Any], leaves: list[Any]) -> Any:
        key = (forms, *map(_kind, own + leaves), jax.config.read("jax_enable_x64"))
        with self._compiling:  # or every thread would compile it
            if key not in (known := _executables(self)):
                known[key] = _store.stored(
                    self._function,
                    _unflattened(forms, own, leaves),
                    functools.partial(self._compile, forms, own, leaves),
                )
                _return_free_memory()
            return known[key]

    def _compile(self, forms: tuple[Any, Any], own: list[Any], leaves: list[Any], tag: str) -> Any:
        def flat(own: list[Any], leaves: list[Any]) -> Any:
            return self._inlined(*_unflattened(forms, own, leaves))

        flat.__name__ = getattr(self._function, "__name__", "program") + tag  # for logs and caches
        options = {name: value for name, value in self._options.items() if _takes(name, value)}
        executable = jax.jit(flat, compiler_options=options).lower(own, leaves).compile()
        _return_free_memory()  # storing it takes as much again
        return executable


def _return_free_memory() -> None:
    """glibc would keep the hundreds of megabytes that XLA's threads free after compiling."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _kind(leaf: Any) -> Any:
    """Returns what a program assumes of an argument: its type, and any devices that hold it."""
    if isinstance(leaf, np.ndarray | np.generic):  # `jax.typeof` takes ten times as long
        return leaf.shape, leaf.dtype, False, None
    aval = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    devices = leaf.sharding if getattr(leaf, "committed", False) else None
    return aval.shape, aval.dtype, aval.weak_type, devices


def _unflattened(forms: tuple[Any, Any], own: list[Any], leaves: list[Any]) -> tuple[Any, ...]:
    return (*jax.tree.unflatten(forms[0], own), jax.tree.unflatten(forms[1], leaves))


def compiled(function: Callable[..., Any]) -> Program:
    """Compiles a function that runs many times."""
    return Program(function, _FAST_TO_RUN)


def compiled_leanly(function: Callable[..., Any]) -> Program:
    """Compiles a long function in under half the memory that `compiled` takes. A gradient over
    thousands of objects then takes about a quarter longer."""
    return Program(function, _LEAN)


def compiled_quickly(function: Callable[..., Any]) -> Program:
    """Compiles a function that runs so little that optimising it would take longer."""
    return Program(function, _FAST_TO_COMPILE)


@functools.cache
def _takes(option: str, value: bool | int) -> bool:
    """XLA's options differ between versions of jaxlib."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
