"""Opens what a fit or a study has saved."""

import os
from pathlib import Path

from jbeams._errors import InputError
from jbeams._result import Result
from jbeams.results._checkpoint import CHECKPOINT, has_checkpoint
from jbeams.results._folder import read_result, read_summary
from jbeams.results._study import Study, read_study


def load(folder: str | os.PathLike[str]) -> Result | Study:
    """Open the folder of a fit or a study, written by this release or an earlier one.

    Raises:
        InputError: Which says whether it is of a newer format, unfinished or damaged.
    """
    folder = Path(folder)
    if has_checkpoint(folder / CHECKPOINT) and not (folder / "summary.json").exists():
        raise InputError(f"{folder} holds an unfinished fit. Continue it with --resume.")
    summary = read_summary(folder)
    if "runs" in summary:
        return read_study(folder, summary)
    return Result(*read_result(folder), _source=folder.absolute())
