"""The folder of a result."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
import xarray as xr

from jbeams._errors import InputError

FORMAT = 1

# In the order in which they appear: a folder with a summary is complete.
_FILES = ("posterior.nc", "objects.csv", "config.toml", "summary.json")


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make sure that a result can go there. Worth knowing before a long fit."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} cannot hold a result: {error.strerror}. Choose another folder."
        ) from None
    present = [name for name in _FILES if (folder / name).exists()]
    if present and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(present)}. Choose another folder, or ask for it "
            "to be overwritten: --overwrite, or overwrite=True."
        )


def summary_text(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=1, allow_nan=False) + "\n"


def write_result(
    folder: Path,
    summary: Mapping[str, Any],
    draws: xr.DataTree,
    membership: pd.DataFrame,
    config: Mapping[str, Any],
) -> None:
    """All files are written aside first, so a failure leaves the folder as it was."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as aside:
        posterior, objects, settings, overview = paths = [Path(aside, name) for name in _FILES]
        draws.to_netcdf(posterior, engine="h5netcdf")
        membership.to_csv(objects, lineterminator="\n")
        settings.write_text(tomli_w.dumps(config), encoding="utf-8")
        overview.write_text(summary_text(summary), encoding="utf-8")
        for path in paths:
            with path.open("rb+") as written:
                os.fsync(written.fileno())
        (folder / overview.name).unlink(missing_ok=True)
        for path in paths:
            path.replace(folder / path.name)
