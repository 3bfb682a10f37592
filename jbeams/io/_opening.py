"""Opens input files, gzipped or not, and puts what goes wrong as messages for the user."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jbeams._errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"


@contextmanager
def opened(source: str) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    try:
        with Path(source).open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw
    except UnicodeDecodeError:
        raise InputError(f"{source} is not UTF-8 text. Save it as text in UTF-8.") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Get it again.") from None
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None
