"""Text that describes its own columns, which astropy reads: ECSV, VOTable, CDS, IPAC and LaTeX.

astropy's LaTeX reader wants one bare row on each line, and drops a row that shares its line with a
rule. So a tabular, longtable or deluxetable is put into that form first.
"""

import fnmatch
import functools
import io
import re
from pathlib import Path
from typing import Any

from jbeams._errors import InputError, listing
from jbeams.tables import _opening
from jbeams.tables._dialect import is_number
from jbeams.tables._libraries import first_of, from_astropy, guarded
from jbeams.tables._opening import HEAD
from jbeams.tables._table import MISSING, Table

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


_BEGIN = r"\\begin\{(tabular|longtable|deluxetable)[*x]?\}"
_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\})*+\}"
_ARGUMENTS = rf"(?:\s*+(?:{_GROUP}|\[[^\[\]]*+\]))*+"
_LAYOUT = (
    r"\\(?:hline|tableline|toprule|midrule|bottomrule|endhead|endfirsthead|endfoot|endlastfoot)\b"
    r"|\\(?:cline|cmidrule|noalign|vspace|cutinhead|sidehead|caption|label|tablenotemark|footnote)"
    rf"(?:\(\w+\))?(?:\[\w*\])?{_GROUP}"
)
_ROW_END = r"\\\\\*?(?:\[[^\[\]]*+\])?|\\tabularnewline|\\cr\b"
_SEPARATOR = r"(?<!\\)&"
_MARKUP = {
    r"\\(?:nodata|[lc]?dots)\b": "...",
    r"\^\{?([+][\d.]+)\}?\s*_\{?(-[\d.]+)\}?": r" \1 \2",  # so that no digits run together
    r"\\times\s*10\^\{?([+-]?\d+)": r"e\1",
    r"\\pm": "±",
    r"\\phs|\\phn|\\phd|\\[,;! ]|~": " ",
    r"\\(?:colhead|dcolhead|math[a-z]+|text[a-z]*|rm|bf|it)\b": "",
    r"[\\${}]": "",
    r"(?<=\d)\s+(?=e[+-]?\d)|(?<=^-)\s+": "",
}


def is_latex(head: bytes) -> bool:
    return b"\\begin{" in head and bool(re.search(rb"(?m)^[^#%\n]*?" + _BEGIN.encode(), head))


def parse_latex(data: bytes, source: str) -> Table:
    from astropy.io import ascii

    text = re.sub(r"(?<!\\)%.*", "", data.decode())
    header, *rest = _rows(_content(text, source))
    # Units and further lines of the head come before the first value.
    start = next((i for i, row in enumerate(rest) if any(map(_is_value, row))), len(rest))
    rows, passed = rest[start:], rest[:start]
    if any(map(_is_value, header)):
        rows, passed, header = [header, *rest], [], [""] * len(header)
    elif rows and len(header) != len(rows[0]):  # a line that spans groups of columns
        header = next((row for row in passed if len(row) == len(rows[0])), header)
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise InputError(
                f"{source}, row {number}: {len(row)} values, but the header names {len(header)} "
                "columns. Give one value for each."
            )
    names = [name or f"(column {index})" for index, name in enumerate(header, 1)]
    lines = [" & ".join(row) + r" \\" for row in (header, *rows)]
    table = ascii.read(
        [r"\begin{tabular}", *lines, r"\end{tabular}"],
        format="latex",
        names=names,
        converters={"*": str},
        guess=False,
    )
    for name in names:
        if any("±" in cell for cell in table[name].data.tolist() if cell):
            parts = [(cell or "").partition("±") for cell in table[name].data.tolist()]
            table.replace_column(name, [value for value, _, _ in parts])
            errors = [error for _, _, error in parts]
            table.add_column(errors, table.colnames.index(name) + 1, f"{name}_err")
    found = from_astropy(table, source)
    doubtful = (" & ".join(row) for row in passed if row is not header)
    if with_digits := [line for line in doubtful if re.search(r"\d", line)]:
        found.warnings.append(
            f"{source}: lines without a plain number are taken for part of the header, and left "
            f"out: {listing(with_digits)}."
        )
    return first_of(found, len(re.findall(_BEGIN, text)), "tables", "on top")


def _content(text: str, source: str) -> str:
    begin = re.search(_BEGIN + _ARGUMENTS, text)
    assert begin is not None
    text, kind = text[begin.end() :], begin[1]
    content, ended, _ = text.partition(r"\enddata" if kind == "deluxetable" else rf"\end{{{kind}")
    if not ended:
        raise InputError(f"{source} is cut short: its {kind} does not end. Get it again.")
    if kind != "deluxetable":
        return content
    head = re.search(rf"\\tablehead\s*({_GROUP})", content)
    return (head[1][1:-1] if head else "") + r" \\ " + content.partition(r"\startdata")[2]


def _rows(content: str) -> list[list[str]]:
    lines = re.split(_ROW_END, " ".join(re.sub(_LAYOUT, "", content).split()))
    titles = re.compile(r"\s*\\multicolumn[^&]*")
    rows = [re.split(_SEPARATOR, line) for line in lines if not titles.fullmatch(line)]
    return [cells for row in rows if any(cells := list(map(_plain, row)))]


def _plain(cell: str) -> str:
    cell = re.sub(rf"\\multicolumn\{{1\}}{_GROUP}", "", cell).replace(r"\&", "and")
    for pattern, replacement in _MARKUP.items():
        cell = re.sub(pattern, replacement, cell).strip()
    return cell


def _is_value(cell: str) -> bool:
    return is_number(cell.partition("±")[0].strip()) or cell in MISSING - {"", "-", "--", "---"}
