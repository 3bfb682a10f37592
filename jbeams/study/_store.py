"""The folder of a study, with the batches of one that is under way."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from jbeams._errors import InputError
from jbeams.results._checkpoint import require_same
from jbeams.results._folder import REPORT, claim_folder, summary_text, written_aside

STUDY_FILES = ("runs.csv", "config.toml", "summary.json")

_UNDER_WAY, _IDENTITY = "batches", "study.json"


class Store:
    """Rows carry the index of their `variant`."""

    def __init__(self, folder: Path, resume: bool, overwrite: bool) -> None:
        self._folder, self._batches, self._resume = folder, folder / _UNDER_WAY, resume
        if self._batches.exists() and not (resume or overwrite):
            raise InputError(
                f"{folder} holds an unfinished study. Continue it with --resume, start again with "
                "--overwrite, or choose another folder."
            )
        resumable = (self._batches / _IDENTITY).exists() or (folder / STUDY_FILES[0]).exists()
        claim_folder(folder, overwrite or (resume and resumable), STUDY_FILES)

    def begin(self, identity: Mapping[str, Any]) -> list[pd.DataFrame]:
        """The rows that are done already."""
        parts = []
        marker, summary = self._batches / _IDENTITY, self._folder / STUDY_FILES[-1]
        if self._resume and marker.exists():
            require_same(self._folder, _read_json(marker), identity)
            parts = [read_runs(path) for path in sorted(self._batches.glob("*.csv"))]
        elif self._resume and summary.exists():
            require_same(self._folder, _read_json(summary).get("identity", {}), identity)
            parts = [read_runs(self._folder / STUDY_FILES[0])]
        if not (self._resume and marker.exists()):
            self._clear()
            self._batches.mkdir(exist_ok=True)
            for part in parts:
                self.keep(part)
            with written_aside(self._batches, [_IDENTITY]) as (path,):
                path.write_text(summary_text(identity), encoding="utf-8")
        return parts

    def keep(self, rows: pd.DataFrame) -> None:
        name = f"{rows['variant'].iloc[0]}-{rows['run'].iloc[0]:07d}.csv"
        with written_aside(self._batches, [name]) as (path,):
            rows.to_csv(path, index=False, lineterminator="\n")

    def finish(
        self, summary: Mapping[str, Any], rows: pd.DataFrame, config: Mapping[str, Any]
    ) -> None:
        write_study(self._folder, summary, rows, config)
        self._clear()

    def _clear(self) -> None:
        """Removes only what a study writes, should the folder be someone else's."""
        (self._batches / _IDENTITY).unlink(missing_ok=True)
        for path in self._batches.glob("[0-9]*-[0-9][0-9][0-9][0-9][0-9][0-9][0-9]*.csv"):
            path.unlink()
        for path in self._batches.glob(".partial-*"):
            shutil.rmtree(path)
        if self._batches.is_dir() and not any(self._batches.iterdir()):
            self._batches.rmdir()


def write_study(
    folder: Path, summary: Mapping[str, Any], rows: pd.DataFrame, config: Mapping[str, Any]
) -> None:
    with written_aside(folder, STUDY_FILES, [REPORT]) as (table, settings, overview):
        rows.to_csv(table, index=False, lineterminator="\n")
        settings.write_text(tomli_w.dumps(config), encoding="utf-8")
        overview.write_text(summary_text(summary), encoding="utf-8")


def read_runs(path: Path) -> pd.DataFrame:
    try:
        rows = pd.read_csv(path, engine="pyarrow")  # the default one rounds
        return rows.assign(failure=rows["failure"].astype(object).fillna(""))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to run its part again.") from None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Start again with --overwrite.") from None
