"""Runs compiled programs side by side, and reports progress.

Threads are enough, since compiled JAX code releases the interpreter's lock. Unlike JAX's own CPU
devices, they need no flag set before JAX starts.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import jax
import threadpoolctl

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_worker = threading.local()


class Progress(Protocol):
    def begin(self, stage: str, total: int | None = None) -> None: ...

    def advance(self, steps: int) -> None: ...


def in_parallel(task: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Returns `task` of each item, in float64. Long tasks call `stop_if_cancelled` now and then."""
    if getattr(_worker, "in_order", False):
        with jax.enable_x64():
            return [task(item) for item in items]
    signals = (*getattr(_worker, "signals", ()), threading.Event())

    def work(item: Item) -> Outcome:
        _worker.signals = signals
        # The precision belongs to a thread. All cores are busy, so this one starts no others.
        with jax.enable_x64(), in_order():
            return task(item)

    # BLAS's own threads would spin on the cores that these need.
    with _blas().limit(limits=1), ThreadPoolExecutor(_usable_cores()) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        finally:
            signals[-1].set()


@contextmanager
def meanwhile(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Runs tasks in the background, to compile what is needed later on a core that would idle. A
    failure is left for that later use to meet and report."""

    def work(task: Callable[[], object]) -> None:
        with jax.enable_x64(), in_order():
            task()

    pool = ThreadPoolExecutor(1)
    try:
        for task in tasks if _usable_cores() > 1 else ():
            pool.submit(work, task)
        yield
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_order(needed: bool = True) -> Iterator[None]:
    """Runs one task at a time. Programs that span devices must start in the same order on all."""
    before = getattr(_worker, "in_order", False)
    _worker.in_order = needed or before
    try:
        yield
    finally:
        _worker.in_order = before


def stop_if_cancelled() -> None:
    """End a worker's task after Ctrl-C, or after the failure of another task."""
    if any(signal.is_set() for signal in getattr(_worker, "signals", ())):
        raise CancelledError


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a batch job may own only part of its node
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
