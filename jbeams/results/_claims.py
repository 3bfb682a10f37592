"""The right to write: a folder has one writer, and only what jbeams wrote is ever replaced."""

import hashlib
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jbeams._errors import InputError
from jbeams.results._checkpoint import BATCHES, CHECKPOINT, has_checkpoint
from jbeams.results._distances import DISTANCE_FILES
from jbeams.results._folder import REPORT, stale_files

# What every release has left in each kind of file.
PAGE = re.compile(rb'<meta name="generator" content="jbeams')
LATEX = re.compile(rb"\\jbeamsbegin")
FIGURE = re.compile(rb"(?s)\A%PDF(?!.*/CreationDate).*/Producer \(Matplotlib")
CHAIN = re.compile(rb"\A(?:1 [^\n]*+\n)++\Z")
_SUMMARY = re.compile(rb'\A\{\s*"format": ')
_OF_A_STUDY, _OF_A_FIT = re.compile(rb'\n "runs": '), re.compile(rb'\n "n_objects": ')

_LOCK = ".writing"
_LARGEST = 10**9


def is_own(path: Path, mark: re.Pattern[bytes]) -> bool:
    """An empty file counts too, since nothing would be lost."""
    if not path.is_file() or path.stat().st_size > _LARGEST:
        return False
    return not (content := path.read_bytes()) or bool(mark.search(content))


def require_own(path: Path, mark: re.Pattern[bytes]) -> None:
    if path.exists() and not is_own(path, mark):
        raise _someone_elses(path)


def _someone_elses(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and is not what jbeams would have written there, so it is not replaced. "
        "Choose another place, or move it."
    )


@contextmanager
def sole_writer(folder: Path, what: str = "a result") -> Iterator[None]:
    """Makes the folder, and keeps other writers out. The lock ends with its process."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} cannot hold {what}: {error.strerror}. Choose another folder."
        ) from None
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another fit or study is writing to {folder}. Wait for it, or give each a folder of "
            "its own."
        ) from None
    except (NotImplementedError, OSError):
        pass  # some clusters' file systems have no locks
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()


def claim_folder(
    folder: Path,
    kind: str,
    overwrite: bool,
    names: Sequence[str],
    inputs: Iterable[Mapping[str, str]] = (),
) -> None:
    """Makes sure that a "fit" or a "study" would replace only an earlier one, and none of its own
    `inputs`, which are known by their `sha256`. Worth knowing before a long wait."""
    if (held := _kind_in(folder, kind)) not in {None, kind}:
        raise InputError(
            f"{folder} holds a {held}, which no {kind} replaces. Choose another folder."
        )
    present = [name for name in (*names, REPORT) if (folder / name).exists()]
    stale, hashes = stale_files(folder), {each["sha256"] for each in inputs if "file" in each}
    for path in (folder / name for name in (*present, *stale)):
        if hashes and path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() in hashes:
            raise InputError(
                f"{path} is an input of this fit, and its result would replace it. Choose another "
                "folder."
            )
    require_own(folder / REPORT, PAGE)
    is_finished = (folder / "summary.json").exists()
    for name in (name for name in present if name != REPORT):
        if held is None or (is_finished and name in DISTANCE_FILES and name not in stale):
            raise _someone_elses(folder / name)
    if present and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(present)}. Choose another folder, or ask for it "
            "to be overwritten: --overwrite, or overwrite=True."
        )


def _kind_in(folder: Path, if_damaged: str) -> str | None:
    if is_own(summary := folder / "summary.json", _SUMMARY):
        marks = {"study": _OF_A_STUDY, "fit": _OF_A_FIT}
        return next(
            (k for k, mark in marks.items() if mark.search(summary.read_bytes())), if_damaged
        )
    if summary.exists():
        return None
    unfinished = {"study": BATCHES, "fit": CHECKPOINT}
    return next((kind for kind, name in unfinished.items() if has_checkpoint(folder / name)), None)
