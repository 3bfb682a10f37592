"""A simulated catalogue on disk, with the TOML file that goes beside it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from jbeams._errors import InputError
from jbeams.results._folder import FORMAT, written_aside


def write_simulation(
    path: Path,
    table: pd.DataFrame,
    systematics: pd.DataFrame | None,
    config: Mapping[str, Any],
    overwrite: bool,
) -> Path:
    """Replaces an earlier simulation, but other files only with `overwrite`."""
    beside = path.with_suffix(".toml") if path.name else path
    if beside == path:
        raise InputError(f"--out {path}: name a file for the catalogue, such as mock.csv.")
    tables = {path.name: table}
    if systematics is not None:
        config = {"systematics": f"{path.stem}_systematics.csv", **config}
        tables[config["systematics"]] = systematics
    names = [*tables, beside.name]
    taken = [path.with_name(name) for name in names if path.with_name(name).exists()]
    if taken and not (overwrite or _records_simulation(beside, path)):
        raise InputError(f"{taken[0]} exists already. Choose another --out, or give --overwrite.")
    record = {"format": FORMAT, **config, "sim": {"file": path.name, **config["sim"]}}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with written_aside(path.parent, names) as (*files, settings):
            for file in files:
                tables[file.name].to_csv(file, index=False, lineterminator="\n")
            settings.write_text(tomli_w.dumps(record), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return beside


def _records_simulation(settings: Path, catalogue: Path) -> bool:
    try:
        return tomllib.loads(settings.read_text(encoding="utf-8"))["sim"]["file"] == catalogue.name
    except (OSError, ValueError, KeyError, TypeError):
        return False
