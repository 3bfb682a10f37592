"""The folder of a result, and the files of a simulated catalogue."""

import json
import os
import re
import tempfile
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import tomli_w
import xarray as xr

from jbeams._errors import InputError
from jbeams.results._distances import DISTANCE_FILES, binned_distances, distance_texts

FORMAT = 1
REPORT = "report.html"
CATALOGUE, TRUTH = "catalogue", "truth"
"""Attributes of the draws: the path of the file fitted, and a simulation's parameters as JSON."""

# In the order in which they appear: a folder with a summary is complete.
_FILES = ("posterior.nc", "objects.csv", "config.toml", "summary.json")
_CHAINS = re.compile(r"chain(_\d+\.txt|\.ranges|\.paramnames|\.py_mcsamples)")

# A spreadsheet would compute such a name. One that has the apostrophe already gets another.
_FORMULA = r"^('*[=+@\t\r-])"


def result_files(binned: bool) -> tuple[str, ...]:
    return (*DISTANCE_FILES * binned, *_FILES)


def stale_files(folder: Path) -> list[str]:
    """Returns what an earlier result in the folder has left beside its own four files."""
    if not (folder / "summary.json").exists():
        return [REPORT]
    chains = [p for p in (folder / "getdist").glob("*") if _CHAINS.fullmatch(p.name)]
    try:
        binned = "nodes" in read_settings(folder)
    except InputError:
        binned = False
    return [REPORT, *DISTANCE_FILES * binned, *(f"getdist/{path.name}" for path in chains)]


def summary_text(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=1, allow_nan=False) + "\n"


class Stored(NamedTuple):
    summary: dict[str, Any]
    draws: xr.DataTree
    membership: pd.DataFrame
    config: dict[str, Any]
    residuals: pd.DataFrame | None = None


def write_result(folder: Path, result: Stored) -> None:
    distances = binned_distances(result.draws)
    texts = {} if distances is None else distance_texts(*distances)
    texts |= {
        "config.toml": tomli_w.dumps(result.config),
        "summary.json": summary_text(result.summary),
    }
    names = result.membership.index.astype(str).str.replace(_FORMULA, r"'\1", regex=True)
    objects = result.membership.set_axis(names)
    if result.residuals is not None:
        objects = objects.assign(**{name: v.to_numpy() for name, v in result.residuals.items()})
    with written_aside(folder, result_files(distances is not None), stale_files(folder)) as paths:
        for path in paths:
            if path.name == "posterior.nc":  # in memory, since HDF5 copes badly with a full disk
                path.write_bytes(result.draws.to_netcdf(engine="h5netcdf"))
            elif path.name == "objects.csv":
                objects.to_csv(path, lineterminator="\n")
            else:
                path.write_text(texts[path.name], encoding="utf-8")
    with suppress(OSError):  # unless it is empty
        (folder / "getdist").rmdir()


@contextmanager
def written_aside(
    folder: Path, names: Sequence[str], stale: Sequence[str] = ()
) -> Iterator[list[Path]]:
    """Returns paths to write to, which move into `folder` once all are whole. A failure leaves it
    as it was, and the last file is never there beside an old and a new one. `stale` files go
    then."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as aside:
        paths = [Path(aside, name) for name in names]
        yield paths
        for path in paths:
            with path.open("rb+") as written:
                os.fsync(written.fileno())
        for name in (*names[1:][-1:], *stale):
            (folder / name).unlink(missing_ok=True)
        for path in paths:
            path.replace(folder / path.name)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    if not path.exists():
        raise InputError(f"{folder} holds no result: it lacks {path.name}.")
    with reading(path):
        summary = json.loads(path.read_text(encoding="utf-8"))
        require_format(summary["format"], folder)
        needed = ("runs", "failed") if "runs" in summary else ("parameters", "diagnostics")
        if absent := [
            key for key in ("model", "method", "warnings", *needed) if key not in summary
        ]:
            raise ValueError(f"it lacks {absent[0]}")
    return summary


def require_format(found: Any, source: Path) -> None:
    if isinstance(found, int) and found > FORMAT:
        raise InputError(
            f"{source} has format {found}, and this release reads up to {FORMAT}. Install a newer "
            "jbeams."
        )
    if found != FORMAT:
        raise InputError(f"{source} is damaged: no release has the format {found!r}.")


def read_settings(folder: Path) -> dict[str, Any]:
    with reading(path := folder / "config.toml"):
        settings = tomllib.loads(path.read_text(encoding="utf-8"))
        if absent := [key for key in ("model", "method") if key not in settings]:
            raise ValueError(f"it lacks {absent[0]}")
    return settings


def read_result(folder: Path) -> Stored:
    summary = read_summary(folder)
    if "runs" in summary:
        raise InputError(f"{folder} holds a study, not a fit.")
    with (
        reading(path := folder / "posterior.nc"),
        xr.open_datatree(path, engine="h5netcdf") as tree,
    ):
        draws = tree.load()
        if "posterior" not in draws:
            raise ValueError("it has no posterior")
    with reading(path := folder / "objects.csv"):
        table = pyarrow.csv.read_csv(
            path,
            parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
            convert_options=pyarrow.csv.ConvertOptions(column_types={"name": pa.string()}),
        )
        membership = table.to_pandas().set_index("name").astype(float)
        if len(membership) != summary["n_objects"]:
            raise ValueError(f"it has {len(membership)} of {summary['n_objects']} rows")
    if "provenance" in summary:  # results without it have no apostrophes either
        membership.index = membership.index.str.replace(f"^'{_FORMULA[1:]}", r"\1", regex=True)
    residuals = membership.filter(["residual", "pull"]).reset_index(drop=True)
    membership = membership.drop(columns=residuals.columns)
    return Stored(
        summary, draws, membership, read_settings(folder), None if residuals.empty else residuals
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or missing ({error}). Restore it, or run again."
        ) from None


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
