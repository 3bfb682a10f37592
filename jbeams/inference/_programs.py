"""Calls of compiled programs: each on its own, or those of several threads as one under `vmap`.

The optimiser and the warm-up are loops in Python around such calls. So one copy of them serves a
single fit on a CPU, and hundreds of fits side by side on a GPU.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_thread = threading.local()
_compiling: "defaultdict[Any, threading.Lock]" = defaultdict(threading.Lock)


def bound(function: Callable[..., Any], last: Any) -> Callable[..., Any]:
    """`function` compiled, with the pytree `last` as its last argument, for calling many times."""
    leaves, form = jax.tree.flatten(last)  # once: it takes as long as a small gradient
    compiled = False

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if (lanes := getattr(_thread, "lanes", None)) is not None:
            return lanes.call(_Call((form, function), arguments, leaves, Future()))
        if compiled:
            return _alone(arguments, leaves, (form, function))
        with _compiling[function]:  # or every thread would compile it
            found = _alone(arguments, leaves, (form, function))
        compiled = True
        return found

    return call


def _apply(arguments: Sequence[Any], leaves: list[Any], program: Any) -> Any:
    form, function = program
    return function(*arguments, jax.tree.unflatten(form, leaves))


_alone = jax.jit(_apply, static_argnums=2)


@functools.partial(jax.jit, static_argnums=(2, 3))
def together(arguments: Any, leaves: list[Any], program: Any, axes: tuple[int | None, ...]) -> Any:
    return jax.vmap(functools.partial(_apply, program=program), (0, list(axes)))(arguments, leaves)


class _Call(NamedTuple):
    program: Any
    arguments: Sequence[Any]
    leaves: list[Any]
    outcome: Future[Any]


class Lanes:
    """Holds the calls of `width` threads until all of them wait, and then runs those alike."""

    def __init__(self, width: int) -> None:
        self._width = self._running = width
        self._waiting: list[_Call] = []
        self._programs: list[Any] = []
        self._lock = threading.Lock()

    @contextmanager
    def joined(self) -> Iterator[None]:
        _thread.lanes = self
        try:
            yield
        finally:
            _thread.lanes = None
            with self._lock:
                self._running -= 1
                self._serve()

    def call(self, call: _Call) -> Any:
        with self._lock:
            if call.program not in self._programs:
                self._programs.append(call.program)
            self._waiting.append(call)
            self._serve()
        return call.outcome.result()

    def _serve(self) -> None:
        if not 0 < len(self._waiting) == self._running:
            return
        # The earliest stage goes first, so that threads that have fallen behind catch up.
        program = min((call.program for call in self._waiting), key=self._programs.index)
        calls = [call for call in self._waiting if call.program == program]
        self._waiting = [call for call in self._waiting if call.program != program]
        try:
            for call, outcome in zip(calls, self._outcomes(calls), strict=True):
                call.outcome.set_result(outcome)
        except Exception as error:
            for call in calls:
                call.outcome.set_exception(error)

    def _outcomes(self, calls: list[_Call]) -> list[Any]:
        if len(calls) == 1:
            return [_alone(calls[0].arguments, calls[0].leaves, calls[0].program)]
        padded = calls + calls[-1:] * (self._width - len(calls))
        columns = list(zip(*(call.leaves for call in padded), strict=True))
        axes = tuple(None if all(leaf is own[0] for leaf in own) else 0 for own in columns)
        leaves = [
            c[0] if axis is None else jnp.stack(c) for c, axis in zip(columns, axes, strict=True)
        ]
        arguments = jax.tree.map(lambda *v: np.stack(v), *(call.arguments for call in padded))
        found = jax.device_get(together(arguments, leaves, calls[0].program, axes))
        return [jax.tree.map(lambda v, lane=lane: v[lane], found) for lane in range(len(calls))]
