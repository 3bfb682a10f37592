"""The outcome of a fit."""

import os
import warnings
from pathlib import Path

from jbeams._errors import FitWarning
from jbeams.results._fit import FitNumbers
from jbeams.results._folder import REPORT, Stored, claim_folder, result_files, write_result


class Result(FitNumbers):
    """What `jbeams.fit` and `jbeams.load` return. It is not meant to be constructed by hand."""

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write summary.json, posterior.nc, objects.csv, config.toml, any binned distances, and
        with `report` also report.html. If that cannot be drawn, there is only a `FitWarning`."""
        folder = Path(folder)
        inputs = self._record.get("provenance", {}).get("inputs", {}).values()
        claim_folder(folder, overwrite, result_files(binned="nodes" in self._config), inputs)
        if report:
            self._figure_data()
        write_result(folder, Stored(self._record, self._tree, self._membership, self._config))
        if report:
            from jbeams.report._page import write_or_explain  # matplotlib loads slowly

            for message in write_or_explain(self, folder / REPORT):
                warnings.warn(message, FitWarning, stacklevel=2)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one page of HTML, which is also written to any `path`."""
        from jbeams.report import page

        return page(self, path)
