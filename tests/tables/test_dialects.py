"""Every way to save a table gives the clean file's values, or a message that names the cause."""

import gzip
import io
import pickle

import astropy.table
import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import jbeams
from jbeams import Catalogue, Column
from jbeams.tables import _opening, _text

FRAME = pd.DataFrame(
    {"name": ["007", "1e5", "Bé"], "y": [-0.5, 0.001, 12.25], "y_err": [0.1, 1.0, 2.5]}
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",", "  ")
COLUMNS = [Column("y", shiftable=True), Column("y_err", above=0)]


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return written(book.save)


def as_astropy():
    return astropy.table.Table.from_pandas(FRAME)


def as_fits(stream):
    table = as_astropy()
    table["name"] = [name.encode("ascii", "replace") for name in table["name"]]
    table["spectrum"] = np.zeros((3, 4))
    table.write(stream, format="fits")


def as_text(form, **options):
    table = as_astropy()
    table["y"].unit = table["y_err"].unit = "mag"
    table.write(stream := io.StringIO(), format=f"ascii.{form}", **options)
    return stream.getvalue()


def as_votable(form):
    return written(lambda s: as_astropy().write(s, format="votable", tabledata_format=form))


VIZIER = """#RESOURCE=yCat_1
#Column\tName\t(a3)\tIts name\t[ucd=meta.id]

Name\ty\te_y
 \tmag\tmag
---\t------\t---
007\t-0.500\t0.1
1e5\t 0.001\t1.0
Bé \t12.250\t2.5
"""
PAPER = r"""
\begin{table*} % 3 objects & more \\
\caption{Values} \begin{tabular}{l@{\ }c} \toprule
\multicolumn{2}{c}{All} \\ Name & $y$ \\ & (mag) \\
\hline 007 & $-0.5 \pm 0.1$ \\[2pt] 1e5 & $1\times10^{-3}\pm1$\\
\textbf{Bé}\tablenotemark{a} &
  12.25 $\pm$ 2.5 \\ \bottomrule
\end{tabular}\end{table*}
"""

FORMS = {
    "tsv": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": SPACED,
    "header behind #": "# three words here\n# " + SPACED.replace("\n", "\n# --- --- ---\n", 1),
    "csv header behind #": "#" + CLEAN,
    "snana": "NVAR: 3\nVARNAMES: CID " + SPACED[4:].strip().replace("\n", "\nSN: "),
    "snana rows": "VARNAMES: " + SPACED.strip().replace("\n", "\nROW: "),
    **{form: as_text(form) for form in ("ecsv", "mrt", "ipac", "latex", "aastex")},
    **{form: as_text(form) for form in ("fixed_width", "fixed_width_two_line")},
    **{f"votable {form}": as_votable(form) for form in ("tabledata", "binary2")},
    "vizier": VIZIER,
    "vizier with bars": VIZIER.replace("\t", "|"),
    "latex as typed": PAPER,
    "pandas with spaces": FRAME.to_csv(sep=" "),
    "pandas to_string": FRAME.to_string(),
    "R": '"name" "y" "y_err"\n"a" "007" -0.5 0.1\n"b" "1e5" 0.001 1\n"c" "Bé" 12.25 2.5\n',
    "parquet": written(FRAME.to_parquet),
    "xlsx": written(lambda stream: FRAME.to_excel(stream, index=False)),
    "xlsx with a title": workbook(
        ["Survey", 2024], [], *([None, *r] for r in [FRAME, *FRAME.values])
    ),
    "semicolons": SEMICOLONS,
    "sep=": "sep=;\n" + SEMICOLONS,
    "decimal commas and tabs": SEMICOLONS.replace(";", "\t"),
    "decimal commas and spaces": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": "".join(f'"{r}"\n'.replace(";", '","') for r in SEMICOLONS.split()),
    "quotes and spaces": FRAME.to_csv(index=False, sep=" ", quoting=2),
    "index column": FRAME.to_csv(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{name: CLEAN.replace("\n", end) for name, end in (("crlf", "\r\n"), ("cr", "\r"))},
    "no last line end": CLEAN.strip(),
    "title": "My supernovae\n\n" + CLEAN,
    "title with commas": "Distances, errors, and names\n" + CLEAN,
    "padded title": "Export,,\nDate,2024,\n,,\n" + CLEAN,
    "title of three words": "My best supernovae\n" + SPACED,
    "comments": "# made by hand, today\n" + CLEAN.replace("\n1e5", "\n# a remark\n1e5"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "letter case": CLEAN.replace("name,y,y_err", "NAME,Y,Y Err"),
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "minus sign": CLEAN.replace("-", "\u2212").replace("12.25", "+12.25"),
    "fortran": SPACED.replace("0.001", "1.0D-3"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("dialects") / "table.dat"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jbeams.read(path)

    return read


def values(table):
    return {role: list(cells) for role, cells in Catalogue(table, COLUMNS).items()}


@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_values(read, content, packed):
    if packed:
        content = gzip.compress(content.encode() if isinstance(content, str) else content)
    assert values(read(content)) == FRAME.to_dict("list")


def test_fits(read):
    assert values(read(written(as_fits))) == FRAME.to_dict("list") | {"name": ["007", "1e5", "B?"]}


def test_a_second_table_is_mentioned(read):
    unit = fits.table_to_hdu(as_astropy()["y", "y_err"])
    content = written(fits.HDUList([fits.PrimaryHDU(), unit, unit.copy()]).writeto)
    assert "has 2 tables" in Catalogue(read(content), COLUMNS).warnings[0]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        (SPACED.replace("1e5", "#1e5"), "left out as comments: 3"),
        (CLEAN.replace("1e5", "#1e5"), "kept as rows: 3"),
    ],
)
def test_what_had_to_be_guessed_is_said(read, content, warning):
    assert warning in Catalogue(read(content), COLUMNS).warnings[0]


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("y\ty_err\n1,234\t1\n2,345\t1\n", r"row 1 \(line 2\), column y: '1,234'"),
        ("y;y_err\n0,5;0,1\n1.234;0,1\n", r"row 2 \(line 3\), column y: '1.234'"),
        ('y,y_err\n0.5,0.1\n"1,234.5",0.1\n', r"row 2 \(line 3\), column y: '1,234.5'"),
    ],
)
def test_ambiguous_numbers_are_refused(read, content, place):
    with pytest.raises(jbeams.InputError, match=f"{place} is ambiguous.*decimals or thousands"):
        values(read(content))


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("BYTES", 20, CLEAN, "20 bytes,"),
        ("BYTES", 500, gzip.compress(CLEAN.encode() * 100), "500 bytes once unpacked"),
        ("BYTES", 9000, FORMS["xlsx"], "9,000 bytes once unpacked"),
        ("ROWS", 2, CLEAN, "2 rows"),
        ("ROWS", 2, FORMS["parquet"], "2 rows"),
        ("ROWS", 2, written(as_fits), "2 rows"),
        ("COLUMNS", 2, CLEAN + "x,1,2,3", "2 columns"),
    ],
    ids=range(7),
)
def test_limits(read, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(_opening, limit, value)
    with pytest.raises(jbeams.InputError, match=f"has more than {message}"):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(_opening.BYTES + 1)
    with pytest.raises(jbeams.InputError, match="more than 16,000,000,000 bytes"):
        jbeams.read(tmp_path / "huge")


def test_rows_keep_their_lines_across_pieces(read, monkeypatch):
    monkeypatch.setattr(_text, "_PIECE", 50)
    rows = "".join(f"{index},1\n\n" for index in range(200))
    assert list(read(f"y,y_err\n{rows}")["y"]) == list(range(200))
    with pytest.raises(jbeams.InputError, match=r"row 201 \(line 402\): 3 values"):
        read(f"y,y_err\n{rows}1,2,3\n")


NAMES = st.text("abXYZ019é_+=$<'.- ,;\"", min_size=1, max_size=8).map(str.strip).filter(bool)
NUMBERS = st.floats(-1e30, 1e30)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@st.composite
def tables(draw):
    rows = draw(st.lists(st.tuples(NAMES, NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=12))
    frame = pd.DataFrame(rows, columns=["name", "x", "y", "z"])[
        draw(st.permutations(["name", *"xyz"]))
    ]
    delimiter = draw(st.sampled_from(",;\t| "))
    text = frame.to_csv(
        index=False,
        sep=delimiter,
        decimal=draw(st.sampled_from(".," if delimiter == ";" else ".")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", f"{delimiter}\n"])),
        quoting=draw(st.sampled_from([0, 0, 1])),
    )
    above = draw(st.sampled_from(["", "\n", "# 3 notes, on it\n", "Survey of 2024\n"]))
    content = (above + text).encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    return frame, gzip.compress(content, mtime=0) if draw(st.booleans()) else content


@SEEDED
@given(tables())
def test_random_tables_in_random_dialects_come_back(read, case):
    frame, content = case
    assert {name: list(cells) for name, cells in read(content).items()} == frame.to_dict("list")


@SEEDED
@given(tables(), st.data())
def test_a_row_with_a_value_too_many_is_named(read, case, data):
    lines = case[0].drop(columns="name").to_csv(index=False).splitlines()
    row = data.draw(st.integers(1, len(lines) - 1))
    lines[row] += ",1"
    with pytest.raises(jbeams.InputError, match=rf"row {row} \(line {row + 1}\): 4 values"):
        read("\n".join(lines))


@SEEDED
@given(
    st.sampled_from([*FORMS, "fits"]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=4)),
        min_size=1,
        max_size=3,
    ),
)
def test_damage_gives_a_table_or_a_message_that_names_the_file(read, form, wounds):
    content = FORMS.get(form) or written(as_fits)
    content = content.encode() if isinstance(content, str) else content
    for place, lost, added in wounds:
        start = int(place * len(content))
        content = content[:start] + added + content[start + lost :]
    try:
        outcome = len(set(map(len, values(read(content)).values()))) == 1
    except jbeams.InputError as error:
        outcome = "table.dat" in str(error)
    assert outcome


@pytest.mark.parametrize("form", [name for name, text in FORMS.items() if isinstance(text, str)])
def test_the_quick_reader_gives_what_the_general_one_does(read, monkeypatch, form):
    quick = read(FORMS[form])
    monkeypatch.setattr(_text, "clean_table", lambda *arguments: None)
    general = read(FORMS[form])
    assert {n: list(quick.text(n)) for n in quick} == {n: list(general.text(n)) for n in general}
    assert [quick.place(row) for row in range(3)] == [general.place(row) for row in range(3)]
    for name in general:
        np.testing.assert_array_equal(quick.numbers(name), general.numbers(name))


def test_a_table_keeps_its_numbers_as_typed_when_the_file_is_gone(tmp_path):
    (path := tmp_path / "table.csv").write_text("name,y\n007,1.50\n1e5,\n")
    table = jbeams.read(path)
    path.unlink()
    table["y"][0] = 9
    for copy in (table, pickle.loads(pickle.dumps(table))):
        assert (list(copy["name"]), list(copy.text("y"))) == (["007", "1e5"], ["1.50", ""])
        np.testing.assert_array_equal(copy["y"], [1.5, np.nan])


@pytest.mark.parametrize("row", ["a,{},1", "{},x,1"])
def test_a_long_cell_is_not_echoed_whole(read, row):
    with pytest.raises(jbeams.InputError, match="row 4") as refusal:
        values(read(CLEAN + row.format("x" * 5 * 10**6)))
    assert len(str(refusal.value)) < 500


def test_a_lack_of_memory_is_explained(read, monkeypatch):
    monkeypatch.setattr(_text, "clean_table", lambda *arguments: np.empty(2**50))
    with pytest.raises(jbeams.InputError, match=r"table\.dat is too large for the memory"):
        read(CLEAN)
