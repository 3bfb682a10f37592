"""Tables from a paper's source: tabular, longtable and deluxetable.

astropy's reader wants one bare row on each line, and drops a row that shares its line with a
rule. So the table is put into that form first.
"""

import re

from jbeams._errors import InputError, listing
from jbeams.tables._cells import MISSING
from jbeams.tables._dialect import is_number
from jbeams.tables._libraries import first_of, from_astropy
from jbeams.tables._table import Table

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
    """The head and the body of the first table."""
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
    """Without those that are empty, or one title across the table."""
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
