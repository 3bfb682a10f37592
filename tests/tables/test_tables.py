import gzip

import numpy as np
import pytest

import jbeams

CLEAN = b'name,y,note\n007,0.1,"a, b"\n1e5,,c\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN, mtime=0),
        b"\xef\xbb\xbf" + CLEAN.replace(b"\n", b"\r\n"),
        b'\nname , y, note\n 007, 0.1 , "a, b"\n,,\n1e5, ,c\n\n',
    ],
    ids=["clean", "gzip", "windows", "spaces"],
)
def test_names_stay_text_and_numbers_become_floats(tmp_path, content):
    (tmp_path / "table.txt").write_bytes(content)
    table = jbeams.read(tmp_path / "table.txt")
    assert list(table) == ["name", "y", "note"]
    assert (list(table["name"]), list(table["note"])) == (["007", "1e5"], ["a, b", "c"])
    np.testing.assert_array_equal(table["y"], [0.1, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"y,y\n1,2\n", "column 'y' 2 times"),
        (b"y,prob\n1,2\n\n1,2,3\n", r"row 2 \(line 4\): 3 values"),
        (b"y,prob\n1\n", r"row 1 \(line 2\): 1 values"),
        (b'y,prob\n"1,2\n3,4\n', "Check its quotes"),
        (CLEAN.decode().encode("utf-16")[:-1], "damaged utf-16"),
        (CLEAN + b"\0" * 9, "binary or damaged"),
        (b"SIMPLE  = T", "starts as FITS does"),
        (b"PAR1\x15 cut", "starts as Parquet does"),
        (b"PK\x03\x04 cut", "starts as xlsx does"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx or CSV"),
        (gzip.compress(CLEAN, mtime=0)[:-12], "damaged gzip"),
    ],
)
def test_damaged_files_are_refused(tmp_path, content, message):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(jbeams.InputError, match=rf"table\.csv.*{message}"):
        jbeams.read(tmp_path / "table.csv")


def test_a_missing_value_in_the_only_column_is_not_taken_for_an_empty_row(tmp_path):
    (tmp_path / "table.csv").write_text('y\n1\n""\n2\n\n')
    np.testing.assert_array_equal(jbeams.read(tmp_path / "table.csv")["y"], [1, np.nan, 2])


@pytest.mark.parametrize(
    "content",
    [
        "name z\n007  0.1\nb\t0.2\n",
        "# about this table\nname z\n007 0.1\nb 0.2\n",
        "# about this table\n#name z\n007 0.1\n\n#gone 0.3\nb 0.2\n",
        "#name z biascor\n007 0.1\nb 0.2\n",
        "# about, this table\nVARNAMES: name z\nSN: 007 0.1\n# a remark\nSN: b 0.2\n",
    ],
)
def test_tables_without_commas(tmp_path, content):
    (tmp_path / "table.csv").write_text(content)
    table = jbeams.read(tmp_path / "table.csv")
    assert {key: list(table[key]) for key in table} == {"name": ["007", "b"], "z": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("VARNAMES: name z\nSN: a 0.1\nb 0.2\n", "line 3: .* must start with 'SN:'"),
        ("#name z mu\na 0.1\nb 0.2\n", "no line of column names that fits its 2 columns"),
    ],
)
def test_no_row_of_such_a_table_is_passed_over(tmp_path, content, message):
    (tmp_path / "table.txt").write_text(content)
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.Catalogue(jbeams.read(tmp_path / "table.txt"), [jbeams.Column("z")])
