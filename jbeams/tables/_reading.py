"""Reads a table in any format. The library for a binary one loads when it is needed."""

import csv
import io
import itertools
import os
import re
from typing import Any

import numpy as np

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.tables import _opening
from jbeams.tables._covariance import bordered_covariance, image_in, is_bordered
from jbeams.tables._described_text import parse_described
from jbeams.tables._dialect import is_number
from jbeams.tables._libraries import first_of, from_astropy, guarded
from jbeams.tables._opening import (
    FITS_MAGIC,
    ZIP_MAGIC,
    as_utf8,
    content_of,
    require_small_archive,
    within_memory,
)
from jbeams.tables._table import Table, as_table
from jbeams.tables._text import parse_text

_SAMPLED_ROWS = 200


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
    _refuse(_BINARY, data, source)
    if (table := _parse_binary(data, source)) is None:
        data, guessed = as_utf8(data, source)
        if (table := parse_described(data, source)) is None:
            _refuse(_TEXT, data, source)
            table = parse_text(data, source)
        table._encoding_is_a_guess = guessed
    table._unhashed_file = stored
    return table


def _parse_binary(data: bytes, source: str) -> Table | None:
    """Returns None if the data are in none of these formats."""
    formats = (
        (FITS_MAGIC, "FITS", _fits),
        (b"PAR1\x15", "Parquet", _parquet),
        (ZIP_MAGIC, "xlsx", _xlsx),
    )
    for magic, name, parse in formats:
        if data.startswith(magic):
            return guarded(parse, data, source, name)
    return None


def _fits(data: bytes, source: str) -> Table:
    from astropy import table
    from astropy.io import fits

    with fits.open(io.BytesIO(data)) as units:
        tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            return _distance_matrix(image_in(data, source), source)
        header = tables[0].header
        _opening.require_shape(source, header["NAXIS2"], header["TFIELDS"])
        if header["NAXIS1"] * header["NAXIS2"] > len(data) - tables[0].fileinfo()["datLoc"]:
            raise InputError(f"{source} is cut short. Get it again.")
        found = from_astropy(table.Table.read(tables[0], mask_invalid=True), source)
    return first_of(found, len(tables), "tables", tables[0].name or "without a name")


def _distance_matrix(image: Floats, source: str) -> Table:
    if not is_bordered(image):
        raise InputError(f"{source} is a FITS image, and no table. A covariance goes after --cov.")
    covariance = bordered_covariance(image, source)
    columns = {"z": image[0, 1:], "mu": image[1:, 0], "mu_err": np.sqrt(np.diag(covariance))}
    table = as_table(columns, source)
    table._covariance = covariance
    return table


def _parquet(data: bytes, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    _opening.require_shape(source, file.metadata.num_rows, file.metadata.num_columns)
    _opening.require_unpacked(source, sum(group.total_byte_size for group in groups), len(data))
    table = file.read()
    if len(set(table.column_names)) < table.num_columns:
        raise InputError(f"{source}: two columns have the same name. Rename one.")
    columns = {
        # With a gap among them, whole numbers would become floats, and names would change.
        name: np.array(cells.to_pylist(), object)
        if cells.null_count and not pa.types.is_floating(cells.type) and not cells.type.num_fields
        else cells.to_numpy()
        for name, cells in zip(table.column_names, table.columns, strict=True)
    }
    return as_table(columns, source)


def _xlsx(data: bytes, source: str) -> Table:
    """Reads it by way of text, so that titles and typed numbers are dealt with once."""
    import openpyxl

    require_small_archive(data, source)
    if b"xl/workbook" not in data:
        raise InputError(f"{source} is a zip archive, and no xlsx file. Unpack it first.")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly
    filled = [s for s in book.worksheets if any(any(map(_cell, row)) for row in s.values)]
    if not filled:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")
    sheet = next(filter(_has_rows, filled), filled[0])
    rows = [list(map(_cell, row)) for row in sheet.values]
    width, text = max(map(len, rows)), io.StringIO()
    _opening.require_shape(source, len(rows), width)
    padded = (row + [""] * (width + 1 - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    table = parse_text(text.getvalue().encode(), source, "\t")
    if others := [each.title for each in filled if each is not sheet]:
        table.warnings.append(
            f"{source} has {len(filled)} sheets. Only {sheet.title} is read, and not "
            f"{listing(others)}. To read another, move it to the front, or save it as CSV."
        )
    return table


def _has_rows(sheet: Any) -> bool:
    """A sheet that only describes the others has hardly any numbers."""
    rows = itertools.islice(sheet.values, _SAMPLED_ROWS)
    numeric = [any(is_number(_cell(value)) for value in row) for row in rows if any(row)]
    return sum(numeric) > max(len(numeric) / 3, 1)


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).splitlines())


_UNPACK = "Unpack it first. Only gzip is read as it is."
_SAVE = "Save its table as CSV, FITS or Parquet."

_BINARY = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", "Save it as xlsx or CSV."),
    rb"\x89HDF\r\n": ("an HDF5 or netCDF file", _SAVE),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", _SAVE),
    rb"\x93NUMPY": ("a NumPy array", f"{_SAVE} A covariance goes after --cov."),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", _SAVE),
    rb"SQLite format 3": ("an SQLite database", _SAVE),
    rb"\x80[\x02-\x05]": ("a Python pickle", _SAVE),
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "Save it with write.csv."),
    rb"root\0": ("a ROOT file", _SAVE),
    rb"#ASDF ": ("an ASDF file", _SAVE),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _SAVE),
    rb"%PDF-": ("a PDF document", "Give the paper's machine-readable table, or its LaTeX."),
    rb"BZh\d1AY": ("packed by bzip2", _UNPACK),
    rb"\xfd7zXZ": ("packed by xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed by zstd", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", _SAVE),
    rb"PK\x03\x04.{26}\w+\.npy": ("a NumPy archive", f"{_SAVE} A covariance goes after --cov."),
}
_TEXT = {
    rb"version https://git-lfs": ("a Git LFS pointer", "Get the file itself with git lfs pull."),
    rb"\s*(<\?xml[^>]*>\s*)?<(?i:!doctype html|html|table)\b": (
        "an HTML page",
        "If it was meant to be a download, get the raw file.",
    ),
    rb"\s*<\?xml": ("XML, and no VOTable", _SAVE),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[': ("JSON", _SAVE),
    rb".*?\nVARLIST:": ("an SNANA light curve", "Give a table of light-curve fits, as in FITRES."),
}
_START = 2**14


def _refuse(formats: dict[bytes, tuple[str, str]], data: bytes, source: str) -> None:
    for pattern, (name, remedy) in formats.items():
        if re.match(pattern, data[:_START], re.DOTALL):
            raise InputError(f"{source} is {name}, which is not read as a table. {remedy}")
