"""Tables in binary formats. The library for each loads when it is needed."""

import csv
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.tables import _limits
from jbeams.tables._covariance import bordered_covariance, image_in, is_bordered
from jbeams.tables._libraries import first_of, from_astropy, guarded
from jbeams.tables._opening import FITS_MAGIC, ZIP_MAGIC, require_small_archive
from jbeams.tables._table import Table, as_table
from jbeams.tables._text import parse_text


def parse_binary(data: bytes, source: str) -> Table | None:
    """None if the data are in none of these formats."""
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
        _limits.require_shape(source, header["NAXIS2"], header["TFIELDS"])
        if header["NAXIS1"] * header["NAXIS2"] > len(data) - tables[0].fileinfo()["datLoc"]:
            raise InputError(f"{source} is cut short. Get it again.")
        found = from_astropy(table.Table.read(tables[0], mask_invalid=True), source)
    return first_of(found, len(tables), "tables", tables[0].name or "without a name")


def _distance_matrix(image: NDArray[np.float64], source: str) -> Table:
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
    if b"xl/workbook" not in data:
        raise InputError(f"{source} is a zip archive, and no xlsx file. Unpack it first.")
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
    return first_of(table, len(filled), "sheets", filled[0].title)


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).splitlines())
