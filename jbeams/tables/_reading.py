"""Reads a table in any format."""

import os

from jbeams.tables._described_text import parse_described
from jbeams.tables._formats import parse_binary
from jbeams.tables._limits import within_memory
from jbeams.tables._opening import as_utf8, content_of
from jbeams.tables._table import Table
from jbeams.tables._text import parse_text
from jbeams.tables._unread import refuse_unread_binary, refuse_unread_text


def read(path: str | os.PathLike[str]) -> Table:
    """Read a table, whose format is told by its content. It may be gzipped.

    The formats are text with commas, semicolons, tabs, bars or spaces between its columns, or with
    fixed widths; SNANA, VizieR, CDS, MRT, IPAC and LaTeX tables; ECSV, VOTable, FITS, Parquet and
    xlsx. A column without a name is called "(column N)".

    Raises:
        InputError: If the file cannot be read, or a row does not match the header.
    """
    with within_memory(source := os.fspath(path)):
        return _read(source)


def _read(source: str) -> Table:
    data, stored = content_of(source)
    refuse_unread_binary(data, source)
    if (table := parse_binary(data, source)) is None:
        data, guessed = as_utf8(data, source)
        if (table := parse_described(data, source)) is None:
            refuse_unread_text(data, source)
            table = parse_text(data, source)
        table._encoding_is_a_guess = guessed
    table._unhashed_file = stored
    return table
