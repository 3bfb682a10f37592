"""Where a command's result goes, and what it says on the way."""

import itertools
import sys
from pathlib import Path

from jbeams._result import Result
from jbeams.results._folder import REPORT
from jbeams.results._study import Study

NOT_CONVERGED = 3


def say(message: str) -> None:
    print(message, file=sys.stderr)


def numbered_folders(stem: str) -> tuple[list[Path], Path]:
    """Those of STEM, STEM-2, … that exist, and the first that does not."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    taken = list(itertools.takewhile(Path.exists, map(Path, names)))
    return taken, Path(f"{stem}-{len(taken) + 1}" if taken else stem)


def prepare_report(result: Result) -> None:
    """Before the result is saved, since it keeps the numbers behind the figures."""
    say("Comparing the data with the model")
    result._figure_data()


def draw_report(result: Result | Study, folder: Path) -> bool:
    from jbeams.report._page import write_or_explain

    say("Drawing the report")
    failures = write_or_explain(result, folder / REPORT)
    for failure in failures:
        say(f"warning: {failure}")
    return not failures
