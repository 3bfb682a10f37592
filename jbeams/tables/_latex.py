"""A LaTeX tabular, longtable or deluxetable. Markup that is not known stays in its cell, so that
no number is made of what was something else."""

import re

import numpy as np

from jbeams._errors import InputError, listing
from jbeams.tables import _opening
from jbeams.tables._cells import parts_of
from jbeams.tables._dialect import is_number
from jbeams.tables._libraries import first_of
from jbeams.tables._table import MISSING, Table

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
_SYMBOLS = {
    "...": "nodata|[lc]?dots|textellipsis",
    "±": "pm|textpm",
    "×": "times|texttimes|cdot",
    "-": "textminus",
    "<": "textless|lt",
    ">": "textgreater|gt",
    "≤": "le|leq|leqslant|lesssim|la",
    "≥": "ge|geq|geqslant|gtrsim|ga",
}
_FONTS = r"d?colhead|math[a-z]+|text(?:rm|bf|it|sf|tt|sc|sl|up|md|normal)?|rm|bf|it"
_MARKUP = {
    **{rf"\\(?:{names})(?![a-zA-Z])": symbol for symbol, names in _SYMBOLS.items()},
    rf"\\phs|\\phn|\\phd|\\h?phantom{_GROUP}|\\[,;! ]|~": " ",
    rf"\\(?:{_FONTS})\b": "",
    r"(?<=\d)\}(?=\d)": " ",  # so that no digits run together
    r"[\\${}]": "",
    r"(?<=\d)\s+(?=e[+-]?\d)|(?<=^-)\s+": "",
}


def is_latex(head: bytes) -> bool:
    return b"\\begin{" in head and bool(re.search(rb"(?m)^[^#%\n]*?" + _BEGIN.encode(), head))


def parse_latex(data: bytes, source: str) -> Table:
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
    _opening.require_shape(source, len(rows), len(header))
    columns: dict[str, list[str]] = {}
    for place, heading in enumerate(header):
        name = re.sub(r"text(super|sub)script", "", heading) or f"(column {place + 1})"
        pairs = [_value_and_error(row[place]) for row in rows]
        own = {name: [value for value, _ in pairs], f"{name}_err": [error for _, error in pairs]}
        for key in list(own)[: 1 + any(own[f"{name}_err"])]:
            if key in columns:
                raise InputError(f"{source}: the header has column '{key}' twice. Rename one.")
            columns[key] = own[key]
    found = Table({name: np.array(cells, object) for name, cells in columns.items()}, source)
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


def _value_and_error(cell: str) -> tuple[str, str]:
    """A cell with unequal errors stays whole, as in any other format."""
    if (parts := parts_of(cell)) is None or parts.low or not {*"±×"} & {*cell}:
        return cell, ""
    return parts.sign + parts.value, parts.error


def _is_value(cell: str) -> bool:
    return is_number(cell) or "±" in cell or cell in MISSING - {"", "-", "--", "---"}
