"""Text that describes its own columns, which astropy reads: ECSV, VOTable, CDS and IPAC."""

import fnmatch
import functools
import io
import re
from pathlib import Path
from typing import Any

from jbeams._errors import InputError
from jbeams.tables import _opening
from jbeams.tables._latex import is_latex, parse_latex
from jbeams.tables._libraries import first_of, from_astropy, guarded
from jbeams.tables._opening import HEAD
from jbeams.tables._table import Table

_DESCRIPTION = re.compile(rb"^Byte-by-byte Description of file:?(.*)", re.I | re.M)
# Only the header has bars.
_IPAC = re.compile(rb"(?:(?:\\.*+|[ \t]*+)\n)*+(?:\|.*\n){1,4}+\s*+[^|\n]++(?:\n|$)")


def parse_described(data: bytes, source: str) -> Table | None:
    """Returns None if the text is in none of these formats."""
    head, readme = data[:HEAD], _readme_of(source)
    formats = (
        (head.startswith(b"# %ECSV"), "ECSV", _ecsv),
        (head.lstrip().startswith(b"<") and b"VOTABLE" in head, "VOTable", _votable),
        (_DESCRIPTION.search(head), "a CDS or MRT table", _machine_readable),
        (is_latex(head), "a LaTeX table", parse_latex),
        (_IPAC.match(head), "an IPAC table", _ipac),
        (readme, "a table of its ReadMe", functools.partial(_by_readme, readme)),
    )
    for recognised, name, parse in formats:
        if recognised:
            _opening.require(source, data.count(b"\n"), _opening.ROWS, "rows")
            return guarded(parse, data, source, name)
    return None


def _ecsv(data: bytes, source: str) -> Table:
    from astropy import table

    return from_astropy(table.Table.read(data.decode().split("\n"), format="ascii.ecsv"), source)


def _votable(data: bytes, source: str) -> Table:
    from astropy.io import votable

    # astropy would open whatever address or file is named there.
    if re.search(rb"<!ENTITY|STREAM\b[^<]*href|<(\w+:)?PARQUET", data):
        raise InputError(f"{source} keeps its rows in another file. Give that file instead.")
    for stated in re.findall(rb"""nrows\s*=\s*["'](\d{1,18})""", data):
        _opening.require(source, int(stated), len(data), "rows for its bytes")
    text = re.sub(rb"^<\?xml[^>]*>", b"", data.lstrip())  # whatever it says, it is UTF-8 by now
    tables = list(votable.parse(io.BytesIO(text), verify="ignore").iter_tables())
    if not tables:
        raise InputError(f"{source} is a VOTable without a table. Get it again.")
    first = from_astropy(tables[0].to_table(use_names_over_ids=True), source)
    return first_of(first, len(tables), "tables", tables[0].name or "without a name")


def _machine_readable(data: bytes, source: str) -> Table:
    from astropy.io import ascii

    if re.search(rb"^File Summary:", data[:HEAD], re.M):
        raise InputError(
            f"{source} is a CDS ReadMe, which only describes tables. Give one of those, and keep "
            "the ReadMe beside it."
        )
    return _by_position(ascii.Cds(), data, source)


def _readme_of(source: str) -> list[str] | None:
    """Returns the lines of a CDS ReadMe beside the table, if it describes a file of that name."""
    readme = Path(source).parent / "ReadMe"
    try:
        text = readme.read_bytes() if readme.is_file() else b""
    except OSError:
        return None
    patterns = b" ".join(_DESCRIPTION.findall(text)).decode("latin-1").replace(",", " ").split()
    described = any(fnmatch.fnmatch(_unpacked_name(source), each) for each in patterns)
    return text.decode("latin-1").splitlines() if described else None


def _unpacked_name(source: str) -> str:
    return Path(source).name.removesuffix(".gz")


def _by_readme(readme: list[str] | None, data: bytes, source: str) -> Table:
    from astropy.io import ascii

    reader = ascii.Cds(readme=readme)
    reader.data.table_name = _unpacked_name(source)
    return _by_position(reader, data, source)


def _ipac(data: bytes, source: str) -> Table:
    from astropy.io import ascii

    return _by_position(ascii.Ipac(), data, source)


def _by_position(reader: Any, data: bytes, source: str) -> Table:
    """astropy passes over what stands between the columns, such as a sign that has slipped."""
    reader.data.fill_values = [("", "0"), *reader.data.fill_values]  # a blank is missing
    table = reader.read([line for line in data.decode().split("\n") if line.strip()])
    starts, ends = zip(*((column.start, column.end) for column in reader.header.cols), strict=True)
    gaps = [slice(*edges) for edges in zip((0, *ends), (*starts, None), strict=True)]
    for row, line in enumerate(reader.data.data_lines, 1):
        if re.search(r"[\d+-]", "".join(line[gap] for gap in gaps)):
            raise InputError(
                f"{source}, row {row}: a value lies outside the columns that the header describes. "
                "Line it up, or get the file again."
            )
    return from_astropy(table, source)
