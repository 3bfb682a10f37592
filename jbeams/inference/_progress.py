"""How a long computation shows its progress, and keeps its finished steps.

A fit is a fixed function of its seed. A resumed one takes the same path, and looks up the costly
steps in place of computing them.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import rich.console
import rich.progress

from jbeams._arrays import Arrays
from jbeams.inference._workers import Progress


class _Stages:
    def __init__(self, bars: rich.progress.Progress, as_lines: bool) -> None:
        self._bars, self._as_lines = bars, as_lines

    def begin(self, stage: str, total: int | None = None) -> None:
        self.finish()
        self._bars.add_task(stage, total=total)
        if self._as_lines:
            self._bars.console.print(stage)

    def advance(self, steps: int) -> None:
        self._bars.advance(self._bars.task_ids[-1], steps)

    def finish(self) -> None:
        for task in self._bars.task_ids[-1:]:
            self._bars.update(task, total=1, completed=1)


@contextmanager
def showing_progress(show: bool | None) -> Iterator[Progress]:
    """None shows progress only on a terminal."""
    console = rich.console.Console(stderr=True)
    animate = console.is_terminal and show is not False
    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=console,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    stages = _Stages(bars, as_lines=bool(show) and not animate)
    if animate:
        with bars:
            yield stages
            stages.finish()
    else:
        yield stages


class Silent:
    """For the fits within a study, which has a bar of its own."""

    def begin(self, stage: str, total: int | None = None) -> None:
        pass

    def advance(self, steps: int) -> None:
        pass


class Checkpoint:
    """This one keeps nothing."""

    def load(self, name: str) -> Arrays | None:
        return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        pass
