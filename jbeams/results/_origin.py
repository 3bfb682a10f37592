"""What a fit was made from, found again: in memory, or in files that are known by their hashes."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jbeams._errors import InputError, refuse
from jbeams.analysis._preparation import Inputs
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import FILE_KEYS, hashes_of, inputs_for, opened
from jbeams.fitting._fingerprint import CLASSES
from jbeams.likelihood._contract import Model
from jbeams.models._registry import MODELS
from jbeams.probes._settings import SWITCHES, listed
from jbeams.results._config import model_and_settings

DATA = "data"
"""The setting that says where the catalogue is now."""

_IN_PYTHON = "Study it in the Python that fitted it, as in jbeams.study.run(result, 100)."


class Origin(NamedTuple):
    """`warnings` are about finding it."""

    model: Model
    inputs: Inputs
    settings: Settings
    warnings: tuple[str, ...] = ()


def origin_of(
    config: Mapping[str, Any],
    provenance: Mapping[str, Any],
    catalogue: str | None,
    folder: Path | None,
    hints: Mapping[str, Any],
) -> Origin:
    """Finds a saved fit's inputs again. The settings in `hints` may name their new places."""
    config = {key: v for key, v in config.items() if key not in {"format", "blind"}}
    if config["model"] not in MODELS or config.keys() & {"terms", CLASSES}:
        raise InputError(f"This fit has a model or terms that no file can hold. {_IN_PYTHON}")
    recorded = {key: config.pop(key) for key in FILE_KEYS if key in config}
    recorded[DATA] = catalogue
    switches = {key: config.pop(key) for key in SWITCHES if key in config}
    model, settings = model_and_settings(config["model"], config)
    hashes = provenance.get("inputs", {})
    paths, warnings = _located(hashes, recorded, hints, folder)
    if (table := paths.pop(DATA, hints.get(DATA))) is None:
        raise InputError(
            f"This fit does not say which file holds its catalogue. Name it with the setting "
            f"{DATA}=FILE."
        )
    if not hashes:
        paths = {key: path for key, path in recorded.items() if key != DATA}
        warnings.append("This fit has no hashes of its files, so they may have changed unnoticed.")
    inputs = inputs_for(model, **opened({"table": table, **paths, **switches}))
    for key, known in hashes.items():
        if key != DATA and "file" not in known and hashes_of(inputs).get(key) != known:
            raise InputError(f"This fit's {key} came from Python, not from a file. {_IN_PYTHON}")
    return Origin(model, inputs, settings, tuple(warnings))


def _located(
    hashes: Mapping[str, Mapping[str, str]],
    recorded: Mapping[str, Any],
    hints: Mapping[str, Any],
    folder: Path | None,
) -> tuple[dict[str, Any], list[str]]:
    """Returns the files' paths by the keys of the settings. Those of BAO have lists."""
    places = [Path(), *([folder, folder.absolute().parent] if folder else [])]
    found: dict[str, Any] = {}
    warnings, problems = [], []
    for label, known in hashes.items():
        if "file" not in known:
            continue
        key, _, number = label.partition(" ")
        old, named = (_paths(each.get(key)) for each in (recorded, hints))
        old = [path for path in old if path.name == known["file"]]
        beside = [place / known["file"] for place in places]
        # Any other file of the settings is one to fit with, and need not be the same.
        candidates = named if key == DATA and named else [*named, *old, *beside]
        path = next((p for p in candidates if _sha256(p) == known["sha256"]), None)
        if path is None:
            problems.append(_lost(key, known["file"], [*named * (key == DATA), *old]))
            continue
        if old and path not in (*old, *named):
            warnings.append(f"{old[0]} has moved or changed. {path} has what was fitted.")
        places.insert(0, path.parent)
        found[key] = [*found.get(key, []), path] if number else path
    refuse(problems)
    return found, warnings


def _paths(given: Any) -> list[Path]:
    return [Path(each) for each in listed(given) if isinstance(each, str | Path)]


def _sha256(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _lost(key: str, name: str, places: Sequence[Path]) -> str:
    remedy = f"Name the file that was fitted with the setting {key}=FILE, or fit again."
    if places and places[0].exists():
        return f"{places[0]} has changed since the fit, or is another file. {remedy}"
    return f"{places[0] if places else name}, which the fit read, has moved or is gone. {remedy}"
