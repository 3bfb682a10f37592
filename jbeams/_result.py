"""The outcome of a fit, and how a saved one is opened."""

import os
import warnings
from pathlib import Path

from jbeams._errors import FitWarning, InputError
from jbeams.results._checkpoint import CHECKPOINT, has_checkpoint
from jbeams.results._claims import claim_folder, sole_writer
from jbeams.results._fit import FitNumbers
from jbeams.results._folder import REPORT, read_result, read_summary, result_files, write_result
from jbeams.results._study import Study, read_study


class Result(FitNumbers):
    """What `jbeams.fit` and `jbeams.load` return. It is not meant to be constructed by hand."""

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write summary.json, posterior.nc, objects.csv, config.toml, any binned distances, and
        with `report` also report.html. If that cannot be drawn, there is only a `FitWarning`."""
        folder = Path(folder)
        inputs = self._record.get("provenance", {}).get("inputs", {}).values()
        with sole_writer(folder):
            claim_folder(folder, "fit", overwrite, result_files("nodes" in self._config), inputs)
            if report:
                self._figure_data()
            write_result(folder, self._stored())
        if report:
            from jbeams.report._page import write_or_explain  # matplotlib loads slowly

            for message in write_or_explain(self, folder / REPORT):
                warnings.warn(message, FitWarning, stacklevel=2)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Returns the report as one page of HTML, which is also written to any `path`."""
        from jbeams.report import page

        return page(self, path)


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
