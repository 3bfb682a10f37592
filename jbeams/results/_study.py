"""The outcome of a study, and its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from jbeams._errors import InputError
from jbeams.results._display import html_table
from jbeams.results._folder import REPORT, read_settings, reading, summary_text, written_aside

STUDY_FILES = ("runs.csv", "config.toml", "summary.json")
MAX_FAILED_SHARE = 0.05

BY_NUTS, ON_HOST = "by_nuts", "on_host"
RANKED_DRAWS = 99
LOG_LIKELIHOOD = "log_likelihood"
"""A calibration ranks it beside the parameters."""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `jbeams.study.run` returns. It is not meant to be constructed by hand."""

    _record: dict[str, Any]
    _rows: pd.DataFrame
    _config: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """Returns a row for each parameter, and in a sweep for each value too."""
        tables = [
            pd.DataFrame.from_dict(part["parameters"], orient="index", dtype=float)
            for part in self._parts
        ]
        if "sweep" not in self._record:
            return tables[0]
        values = [tuple(v) if isinstance(v := part["value"], list) else v for part in self._parts]
        keys = pd.Index(values, tupleize_cols=False)
        return pd.concat(tables, keys=keys, names=[self._record["sweep"]["key"], "parameter"])

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each: `variant`, `run`, `failure`, and `PARAMETER.FIELD`."""
        return self._rows.copy()

    @property
    def passed(self) -> bool:
        """Whether at most 5 % of the runs failed, and any calibration held."""
        return all(
            part["failed"] <= MAX_FAILED_SHARE * part["runs"]
            and part.get("calibration", {}).get("passed", True)
            for part in self._parts
        )

    @property
    def warnings(self) -> list[str]:
        """What you must know before you trust the study, as sentences."""
        return list(self._record["warnings"])

    @property
    def _parts(self) -> list[dict[str, Any]]:
        return self._record["sweep"]["results"] if "sweep" in self._record else [self._record]

    def __repr__(self) -> str:
        record = self._record
        return f"<Study of {record['model']}: {record['runs']} runs, {record['failed']} failed>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], self.summary(), self.warnings)


def write_study(folder: Path, study: Study) -> None:
    with written_aside(folder, STUDY_FILES, [REPORT]) as (table, settings, overview):
        study._rows.to_csv(table, index=False, lineterminator="\n")
        settings.write_text(tomli_w.dumps(study._config), encoding="utf-8")
        overview.write_text(summary_text(study._record), encoding="utf-8")


def read_study(folder: Path, summary: dict[str, Any]) -> Study:
    with reading(path := folder / STUDY_FILES[0]):
        if len(rows := read_runs(path)) != summary["runs"]:
            raise ValueError(f"it has {len(rows)} of {summary['runs']} rows")
    return Study(summary, rows, read_settings(folder))


def read_runs(path: Path) -> pd.DataFrame:
    try:
        rows = pd.read_csv(path, engine="pyarrow")  # the default one rounds
        return rows.assign(failure=rows["failure"].astype(object).fillna(""))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to run its part again.") from None
