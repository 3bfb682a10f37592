"""A journal on disk, from which an interrupted fit goes on."""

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

from jbeams._errors import InputError
from jbeams.inference._journal import Arrays, Journal
from jbeams.results._folder import written_aside

CHECKPOINT = "checkpoint"
"""Its folder within that of a result."""

_ENDING, _IDENTITY = ".step", "identity"
_SALT = 16


class Checkpoint(Journal):
    """It takes up what the folder holds, if that is of the same fit.

    The steps of a blinded fit hold true values, so with a `key` they are masked.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any], key: bytes | None) -> None:
        self._folder, self._key = folder, key
        self.failure: str | None = None
        if (kept := self.load(_IDENTITY)) is not None:
            require_same(folder, json.loads(str(kept[_IDENTITY])), identity)
            return
        discard_checkpoint(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._write(_IDENTITY, {_IDENTITY: json.dumps(identity)})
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


def require_same(folder: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    now = json.loads(json.dumps(now))
    if changed := [key for key in {**before, **now} if before.get(key) != now.get(key)]:
        raise InputError(
            f"{folder} holds a run that differs in {', '.join(changed)}, so it cannot be resumed. "
            "Give the same data and settings, or choose another folder."
        )


def has_checkpoint(folder: Path) -> bool:
    return (folder / f"{_IDENTITY}{_ENDING}").exists()


def discard_checkpoint(folder: Path) -> None:
    """Removes only what a fit writes, should the folder be someone else's."""
    (folder / f"{_IDENTITY}{_ENDING}").unlink(missing_ok=True)
    for pattern in ("*modes", "chains-*"):
        for path in folder.glob(pattern + _ENDING):
            path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
