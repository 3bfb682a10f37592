"""Tables in formats that have a library of their own. Each loads when it is needed."""

import csv
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jbeams._errors import InputError
from jbeams.tables import _limits
from jbeams.tables._opening import ZIP_MAGIC, require_small_archive
from jbeams.tables._table import Table, as_table
from jbeams.tables._text import parse_text

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def parse_binary(data: bytes, source: str) -> Table | None:
    """None if the data are in none of these formats."""
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{source} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    formats = (
        (b"SIMPLE  =", "FITS", _fits),
        (b"PAR1\x15", "Parquet", _parquet),
        (ZIP_MAGIC, "xlsx", _xlsx),
    )
    for magic, name, parse in formats:
        if data.startswith(magic):
            return _guarded(parse, data, source, name)
    return None


def parse_ecsv(data: bytes, source: str) -> Table | None:
    return _guarded(_ecsv, data, source, "ECSV") if data.startswith(b"# %ECSV") else None


def _guarded(parse: Callable[[bytes, str], Table], data: bytes, source: str, name: str) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units and styles, which are not read
            return parse(data, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise all kinds for a damaged file
        raise InputError(
            f"{source} starts as {name} does, but cannot be read as that ({error}). Get it or "
            "save it again."
        ) from None


def _fits(data: bytes, source: str) -> Table:
    from astropy import table
    from astropy.io import fits

    with fits.open(io.BytesIO(data)) as units:
        tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{source} is a FITS file without a table, or is cut short.")
        header = tables[0].header
        _limits.require_shape(source, header["NAXIS2"], header["TFIELDS"])
        if header["NAXIS1"] * header["NAXIS2"] > len(data) - tables[0].fileinfo()["datLoc"]:
            raise InputError(f"{source} is cut short. Get it again.")
        found = _from_astropy(table.Table.read(tables[0], mask_invalid=True), source)
    return _first_of(found, len(tables), "tables", tables[0].name or "without a name")


def _ecsv(data: bytes, source: str) -> Table:
    from astropy import table

    _limits.require(source, data.count(b"\n"), _limits.ROWS, "rows")
    return _from_astropy(table.Table.read(data.decode().split("\n"), format="ascii.ecsv"), source)


def _from_astropy(table: Any, source: str) -> Table:
    _limits.require_shape(source, len(table), len(table.columns))
    arrays = np.broadcast_to(np.array("[array]"), len(table))
    return as_table({n: c if np.ndim(c) == 1 else arrays for n, c in table.items()}, source)


def _parquet(data: bytes, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    _limits.require_shape(source, file.metadata.num_rows, file.metadata.num_columns)
    _limits.require_unpacked(source, sum(group.total_byte_size for group in groups), len(data))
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
    """By way of text, so that titles and typed numbers are dealt with once."""
    import openpyxl

    require_small_archive(data, source)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly
    filled = [s for s in book.worksheets if any(any(map(_cell, row)) for row in s.values)]
    if not filled:
        raise InputError(f"{source} is empty. It needs a line of column names, then the rows.")
    rows = [list(map(_cell, row)) for row in filled[0].values]
    width, text = max(map(len, rows)), io.StringIO()
    _limits.require_shape(source, len(rows), width)
    padded = (row + [""] * (width + 1 - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    table = parse_text(text.getvalue().encode(), source, "\t")
    return _first_of(table, len(filled), "sheets", filled[0].title)


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).splitlines())


def _first_of(table: Table, count: int, kind: str, name: str) -> Table:
    if count > 1:
        table.warnings.append(
            f"{table.source} has {count} {kind}. Only the first, {name}, is read."
        )
    return table
