"""Layouts that need more than a separator, and formats that are only recognised."""

import bz2
import lzma
import pickle
import zipfile

import numpy as np
import pytest

import jbeams
from jbeams import Catalogue, Column
from tests.support import analysed
from tests.tables.test_dialects import CLEAN, COLUMNS, FORMS, FRAME, PAPER, values, written


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table1.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jbeams.read(path)

    return read


ROWS = CLEAN.partition("\n")[2]


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        "# alpha 0.13\n# made in 2012, by hand\n" + ROWS.replace(",", "\t"),
        ROWS.replace(",", " ").replace(".", ","),
        "0,1,2\n" + ROWS,
    ],
    ids=["csv", "comments", "decimal commas", "pandas' numbers"],
)
def test_columns_without_names_are_given_by_number(read, content):
    table = read(content)
    with pytest.raises(jbeams.InputError, match=r"settings columns\.y=N, columns\.y_err=N"):
        values(table)
    found = Catalogue(table, COLUMNS, {"name": 1, "y": 2, "y_err": 3})
    assert {role: list(cells) for role, cells in found.items()} == FRAME.to_dict("list")


def test_numbers_serve_for_named_columns_and_in_lists():
    analysis = analysed(
        jbeams.models.Selected(), FRAME.rename(columns={"y_err": "w"}), columns={"y": [3, "y"]}
    )
    assert analysis.model.y == ("w", "y")
    for number in (0, 4):
        with pytest.raises(jbeams.InputError, match="count from 1 to 3"):
            analysed(jbeams.models.Beams(), FRAME, columns={"y": number})


def test_fixed_widths_may_have_blank_cells_and_spaces(read):
    table = read(
        "name       band     y  y_err  note\n"
        "SN 2011fe  g     -0.5    0.1  a\n"
        "\n"
        "SN 2014J          1.0    1.0\n"
    )
    assert values(table) == {"name": ["SN 2011fe", "SN 2014J"], "y": [-0.5, 1], "y_err": [0.1, 1]}
    assert (list(table["band"]), table.place(1)[-8:]) == (["g", ""], "(line 4)")
    assert "by the positions of its columns" in table.warnings[0]


@pytest.mark.parametrize(
    "content", ["a b c\n1 2 3\n4 6\n7 8 9\n", "a    b    c\n1.0  2.0  3.0\n4.25 6.12345\n7  8  9\n"]
)
def test_a_short_row_is_not_taken_for_fixed_widths(read, content):
    with pytest.raises(jbeams.InputError, match=r"row 2 .*: 2 values"):
        read(content)


def test_row_numbers_are_guessed_only_with_a_warning(read):
    table = read("y y_err\n1 0.5 0.1\n2 0.7 0.2\n")
    assert (list(table["y"]), "taken for row numbers" in table.warnings[0]) == ([0.5, 0.7], True)
    with pytest.raises(jbeams.InputError, match="3 values, but the header names 2"):
        read("y y_err\n17 0.5 0.1\n4 0.7 0.2\n")


def test_a_cds_table_is_read_by_the_readme_beside_it(read, tmp_path):
    described, rows = FORMS["mrt"].rsplit("-" * 80 + "\n", 1)
    readme = f"File Summary:\n{described.replace('table.dat', 'table1.dat')}{'-' * 80}\n"
    (tmp_path / "ReadMe").write_text(readme, "utf-8")
    assert values(read(rows)) == FRAME.to_dict("list")
    with pytest.raises(jbeams.InputError, match="is a CDS ReadMe"):
        jbeams.read(tmp_path / "ReadMe")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("|  y |y_err|\n  0.5  0.1\n-10.5  0.1\n", "row 2: a value lies outside the columns"),
        (FORMS["mrt"].replace("\n1e5", "\n1e5 "), "row 2: a value lies outside the columns"),
        (PAPER.replace("007 &", "007 & &"), "row 1: 3 values|row 2: 2 values"),
        (PAPER.partition(r"\bottomrule")[0], "is cut short"),
        (PAPER.replace(r"0.5 \pm 0.1", r"0.5^{+1}_{+2}"), "column y: .* not understood whole"),
        ('<VOTABLE><STREAM href="file:rows.bin"/></VOTABLE>', "keeps its rows in another file"),
    ],
    ids=["ipac", "mrt", "latex row", "latex end", "latex errors", "votable"],
)
def test_what_a_library_would_misread_is_refused(read, content, message):
    with pytest.raises(jbeams.InputError, match=message):
        values(read(content))


@pytest.mark.parametrize("mark", ["", "NA", "-", "--", "...", "null"])
def test_marks_for_no_value_are_blanks(read, mark):
    table = read(f"y,z\n1.5,1\n{mark},2\n")
    np.testing.assert_array_equal(Catalogue(table, [Column("y", blanks=True)])["y"], [1.5, np.nan])


def zipped(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("table.csv", CLEAN)


UNREAD = {
    "HTML": FRAME.to_html(),
    "JSON": FRAME.to_json(),
    "Feather": written(FRAME.to_feather),
    "HDF5": bytes(FRAME[["y"]].to_xarray().to_netcdf(engine="h5netcdf")),
    "NumPy array": written(lambda stream: np.save(stream, np.eye(2))),
    "NumPy archive": written(lambda stream: np.savez(stream, np.eye(2))),
    "pickle": pickle.dumps(FRAME),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip archive": written(zipped),
    "Git LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n",
    "SNANA light curve": "SNID: 1\nVARLIST: MJD FLT FLUXCAL\nOBS: 5.0 g 1.0\n",
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named(read, name):
    with pytest.raises(jbeams.InputError, match=rf"table1\.dat is [^,.]*{name}"):
        read(UNREAD[name])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("0,1,2\n" + ROWS, "Line 1 counts the columns from 0"),
        (PAPER.replace(r"\hline 007", r"a & $\sim5$ \\ 007"), "left out: a & sim5."),
    ],
    ids=["numbers", "latex"],
)
def test_a_line_that_may_be_a_row_is_not_left_out_silently(read, content, warning):
    assert [warning in each for each in read(content).warnings] == [True]
    assert read(PAPER).warnings == []
