"""The finished steps of a fit or a study on disk, from which it goes on after an interruption."""

import hashlib
import io
import json
import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jbeams._arrays import Arrays
from jbeams._errors import InputError
from jbeams.fitting._fingerprint import differences
from jbeams.inference._progress import Checkpoint
from jbeams.results._folder import written_aside
from jbeams.results._study import read_runs

CHECKPOINT, BATCHES = "checkpoint", "batches"
"""Its folder within that of a fit, and within that of a study."""

_ENDING, _IDENTITY = ".step", "identity"
_RUNS = "[0-9]*-" + "[0-9]" * 7 + "*.csv"
_FIRST_RELEASES_IDENTITY = "study.json"
_SALT = 16


class SavedCheckpoint(Checkpoint):
    """It takes up what the folder holds, if that is of the same analysis.

    The steps of a blinded fit hold true values, so with a `key` they are masked.
    """

    def __init__(
        self,
        folder: Path,
        identity: Mapping[str, Any],
        key: bytes | None = None,
        earlier: Mapping[str, Any] | None = None,
    ) -> None:
        self._folder, self._key = folder, key
        self.failure: str | None = None
        if (kept := self.load(_IDENTITY)) is not None:
            require_same(folder, json.loads(text := str(kept[_IDENTITY])), identity, earlier)
            self._tag = _tag_of(text)
            return
        if has_checkpoint(folder):
            raise InputError(
                f"{folder} was begun by an earlier release. Finish it with that one, or start "
                "again with --overwrite."
            )
        discard_checkpoint(folder)
        self._tag = _tag_of(text := json.dumps(identity))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._write(_IDENTITY, {_IDENTITY: text})
        except OSError as error:
            raise InputError(f"{folder} cannot hold a checkpoint: {error.strerror}.") from None

    def load(self, name: str) -> Arrays | None:
        path = self._folder / f"{name}{_ENDING}"
        if not path.exists():
            return None
        try:
            content = path.read_bytes()
            unmasked = self._masked(content[_SALT:], content[:_SALT])
            with np.load(io.BytesIO(unmasked), allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is damaged, or its fit had another --blind. Give the same phrase, or "
                "start again with --overwrite."
            ) from None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        try:
            self._write(name, arrays)
        except OSError as error:  # no reason to lose the fit itself
            self.failure = f"A checkpoint could not be written: {error.strerror}."

    def save_runs(self, rows: pd.DataFrame) -> None:
        name = f"{rows['variant'].iloc[0]}-{rows['run'].iloc[0]:07d}{self._tag}.csv"
        with written_aside(self._folder, [name]) as (path,):
            rows.to_csv(path, index=False, lineterminator="\n")

    def load_runs(self) -> list[pd.DataFrame]:
        """Where locks fail, another study may have left batches here. Those of earlier releases
        have no tag."""
        paths = sorted(self._folder.glob(_RUNS))
        return [read_runs(p) for p in paths if p.stem.endswith(self._tag) or "." not in p.stem]

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        packed, salt = io.BytesIO(), os.urandom(_SALT)
        np.savez(packed, **arrays)
        with written_aside(self._folder, [f"{name}{_ENDING}"]) as (path,):
            path.write_bytes(salt + self._masked(packed.getvalue(), salt))

    def _masked(self, content: bytes, salt: bytes) -> bytes:
        if self._key is None:
            return content
        mask = hashlib.shake_256(self._key + salt).digest(len(content))
        return (np.frombuffer(content, np.uint8) ^ np.frombuffer(mask, np.uint8)).tobytes()


def _tag_of(identity: str) -> str:
    return f".{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


def require_same(
    folder: Path,
    before: Mapping[str, Any],
    now: Mapping[str, Any],
    earlier: Mapping[str, Any] | None = None,
) -> None:
    """A study of release db9a46c has text for each value, and is held to its `earlier` form."""
    now = earlier if earlier and isinstance(before.get("model"), str) else now
    if changed := differences(before, now):
        raise InputError(
            f"{folder} holds a run that differs in {', '.join(changed)}, so it cannot be resumed. "
            "Give the same data and settings, or choose another folder."
        )


def has_checkpoint(folder: Path) -> bool:
    return any((folder / name).exists() for name in (_IDENTITY + _ENDING, _FIRST_RELEASES_IDENTITY))


def discard_checkpoint(folder: Path) -> None:
    """Removes only what jbeams writes, should the folder be someone else's."""
    steps = (name + _ENDING for name in (_IDENTITY, "*modes", "ridge", "chains-*"))
    for pattern in (_FIRST_RELEASES_IDENTITY, *steps, _RUNS):
        for path in folder.glob(pattern):
            path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
