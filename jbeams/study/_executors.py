"""Where batches run: on this machine's cores, or on a Dask cluster."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import pandas as pd

from jbeams._errors import InputError
from jbeams.inference import _device
from jbeams.inference._workers import in_order, in_parallel
from jbeams.study._batch import run_batch
from jbeams.study._plan import Plan

Keep = Callable[[pd.DataFrame], None]
Batches = Callable[[int, int], Sequence[Sequence[int]]]
"""From the plan's `width` and `runs_at_once`, where the runs are computed."""
Executor = Callable[[Plan, Batches, Keep], None]

_CONNECT_SECONDS, _WATCH_SECONDS = 10, 3.0
_QUEUED = 2000  # batches that the scheduler knows of at once


@contextmanager
def executor(scheduler: str | None) -> Iterator[Executor]:
    """Yields what runs the batches. It hands their rows to `keep` as they come, one at a time."""
    if scheduler is None:
        yield _on_threads
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install jbeams with its extra [cluster]."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`."
        ) from None

    def on_cluster(plan: Plan, batches: Batches, keep: Keep) -> None:
        try:
            with _watching_for_workers(client, scheduler):
                _on_cluster(client, plan, batches, keep)
        except Exception as error:  # Dask raises all kinds when it loses its scheduler
            if client.status == "running" and not isinstance(error, lost):
                raise
            raise InputError(
                f"The Dask cluster at {scheduler} was lost, or its workers keep dying. Start it "
                "again, and repeat the study with --resume."
            ) from None

    lost = (distributed.CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError)
    log = logging.getLogger("distributed.client")  # which would add a traceback of its own
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with client:
            yield on_cluster
    finally:
        log.setLevel(level)


@contextmanager
def _watching_for_workers(client: Any, address: str) -> Iterator[None]:
    """A cluster's workers may be in a queue, so the study says that it waits, and goes on."""
    ended = threading.Event()

    def watch() -> None:
        had_some = True
        while not ended.wait(_WATCH_SECONDS):
            with suppress(Exception):
                if not (has_some := bool(client.nthreads())) and had_some:
                    logging.getLogger("jbeams").warning(
                        f"The scheduler has no workers, so the study waits. Start one with `dask "
                        f"worker {address}`, or stop with Ctrl-C."
                    )
                had_some = has_some

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _on_threads(plan: Plan, batches: Batches, keep: Keep) -> None:
    keeping = threading.Lock()

    def task(indices: Sequence[int]) -> None:
        rows = run_batch(plan, indices)
        with keeping:
            keep(rows)

    with in_order(plan.variant.settings.devices > 1 or _device.is_accelerator()):
        in_parallel(task, batches(plan.width, plan.runs_at_once))


def _in_order(plan: Plan, indices: Sequence[int]) -> pd.DataFrame:
    with jax.enable_x64(), in_order():  # Dask has given this task one core
        return run_batch(plan, indices)


def _on_cluster(client: Any, plan: Plan, batches: Batches, keep: Keep) -> None:
    import cloudpickle
    import distributed

    # A task and not scattered data, so that it is made again if its worker dies. As bytes, so
    # that Dask does not look inside, and the scheduler needs no jbeams.
    shared = client.submit(cloudpickle.loads, cloudpickle.dumps((_in_order, plan)), pure=False)

    def task(shared: tuple[Any, Any], indices: Sequence[int]) -> Any:
        return shared[0](shared[1], indices)

    # The workers may have a GPU, and this machine none.
    sizes = client.submit(lambda s: (s[1].width, s[1].runs_at_once), shared, pure=False).result()
    futures = (client.submit(task, shared, list(batch), pure=False) for batch in batches(*sizes))
    finished = distributed.as_completed(itertools.islice(futures, _QUEUED), loop=client.loop)
    for future in finished:
        keep(future.result())
        future.release()
        finished.update(itertools.islice(futures, 1))
