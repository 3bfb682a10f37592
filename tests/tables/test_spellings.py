"""One table with limits or unequal errors, in each of the ways that people write them."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jbeams
from jbeams.analysis._preparation import prepare
from jbeams.analysis._settings import TableSettings
from jbeams.fitting._arguments import inputs_for
from jbeams.models import Hubble, Regression
from jbeams.tables._cells import parts_of

PLAIN = pd.DataFrame(
    {
        "x": [-1.25, 0.5, 0.75, 1.5, 2.25, 3.5],
        "x_err": 0.125,
        "y": [0.25, -1.5, 1.75, 2.5, 3.25, 4.75],
        "y_err": [0.5, 0.25, 0.75, 0.5, 0.25, 0.5],
        "upper_limit": [1, 0, 0, 1, 0, 0],
    }
)
IS_LIMIT, BARE = PLAIN["upper_limit"] == 1, PLAIN.drop(columns="upper_limit")
SIGNS, Y = IS_LIMIT.map({True: "<", False: ""}), PLAIN["y"].astype(str)
JOINED = pd.DataFrame({"x": PLAIN["x"].astype(str) + " ± 0.125"})
JOINED["y"] = SIGNS + Y + " +/- " + PLAIN["y_err"].astype(str)


def prepared(table, model=Regression(), **settings):  # noqa: B008
    return prepare(model, inputs_for(model, table), TableSettings(**settings), False)


def assert_same(table, expected=PLAIN, **settings):
    found, right = prepared(table, **settings), prepared(expected).data.objects
    assert found.data.objects.keys() == right.keys()
    for key, values in right.items():
        np.testing.assert_allclose(found.data[key], values, rtol=1e-12, err_msg=key)
    return found.catalogue


def as_xlsx(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {number}")
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def rows_of(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def as_latex(frame):
    text = " \\\\\n".join(" & ".join(f"${cell}$" for cell in row) for row in rows_of(frame))
    text = text.replace("±", r"\pm").replace("+/-", r"\pm").replace("<", r"\lesssim ")
    return f"\\begin{{tabular}}{{cc}}\n{text}\n\\end{{tabular}}".encode()


SPELLINGS = {
    "VizieR": BARE.assign(l_y=SIGNS),
    "signs under the role": PLAIN.assign(upper_limit=SIGNS.replace("", "=")),
    "linmix": BARE.rename(columns={"x_err": "xsig", "y_err": "ysig"}).assign(delta=1 * ~IS_LIMIT),
    "roxy": BARE.rename(columns={"x_err": "xerr", "y_err": "yerr"}).assign(y_is_detected=~IS_LIMIT),
    "matplotlib": BARE.assign(uplims=IS_LIMIT),
    "blank flags": PLAIN.assign(upper_limit=IS_LIMIT.map({True: 1.0})),
    "words": PLAIN.assign(upper_limit=IS_LIMIT.map({True: "Yes", False: "no"})),
    "signs in the cells": BARE.assign(y=SIGNS.replace("<", "≤ ") + Y),
    "all in the cells": JOINED,
}
SAVED = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "German": lambda frame: (
        frame.to_csv(index=False, sep=";").replace(".", ",").encode("utf-8-sig")
    ),
    "Unicode text": lambda frame: frame.to_csv(index=False, sep="\t").encode("utf-16"),
    "xlsx": lambda frame: as_xlsx(rows_of(frame)),
    "parquet": lambda frame: frame.to_parquet(),
    "LaTeX": as_latex,
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "table").write_bytes(content)
        return path

    return save


@pytest.mark.parametrize("way", ["frame", *SAVED])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_limits_gives_the_same_arrays(saved, spelling, way):
    frame = SPELLINGS[spelling]
    assert assert_same(frame if way == "frame" else saved(SAVED[way](frame))).warnings == []


@pytest.mark.parametrize(
    "table",
    [BARE.assign(f=SIGNS), BARE.assign(f=1 * IS_LIMIT), BARE.assign(Detected=~IS_LIMIT)],
    ids=["signs", "ones", "detections"],
)
def test_a_flag_of_any_name_may_be_chosen(table):
    assert_same(table, columns={"upper_limit": table.columns[-1]})


def test_one_column_holds_both_kinds_of_limit():
    both = BARE.assign(f=["<", "", ">", "<", "", ""])
    expected = PLAIN.assign(lower_limit=[0, 0, 1, 0, 0, 0])
    assert_same(both, expected, columns={"upper_limit": "f"})
    assert_same(BARE.assign(y=both["f"] + Y), expected)


def test_a_delta_that_is_mostly_zero_is_doubted_and_one_of_other_values_is_no_flag():
    assert "Most rows have a 0" in prepared(BARE.assign(delta=1 * IS_LIMIT)).catalogue.warnings[0]
    assert_same(BARE.assign(delta=np.arange(6.0) * 9), BARE)


def test_errors_follow_their_columns_in_any_letter_case():
    named = PLAIN.set_axis(["logM", "e_logM", "logL", "e_logL", "upper_limit"], axis=1)
    assert_same(named, columns={"x": "logm", "y": "LOGL"})


@pytest.mark.parametrize("spelling", ["corxy", "xycov"])
def test_correlations_as_other_programs_have_them(spelling):
    values = {"corxy": -0.5, "xycov": -0.5 * PLAIN["x_err"] * PLAIN["y_err"]}[spelling]
    assert_same(PLAIN.assign(**{spelling: values}), PLAIN.assign(corr_x_y=-0.5))
    with pytest.raises(jbeams.InputError, match=f"row 1, column {spelling}"):
        prepared(PLAIN.assign(**{spelling: 1.5}))


LOPSIDED = PLAIN[["x", "y"]].assign(y_err_low=PLAIN["y_err"], y_err_high=[0.5] + [0.875] * 5)


@pytest.mark.parametrize("form", ["{} +{} -{}", "{}^{{+{}}}_{{-{}}}", "{0} (-{2}/+{1})"])
@pytest.mark.parametrize("way", ["csv", "LaTeX"])
def test_unequal_errors_in_cells_among_equal_ones(saved, form, way):
    cells = [form.format(y, high, low) for _, y, low, high in LOPSIDED.to_numpy()]
    table = PLAIN[["x"]].assign(y=["0.25 ± 0.5", *cells[1:]])
    assert assert_same(saved(SAVED[way](table)), LOPSIDED).warnings == []


def test_viziers_capital_e_is_the_upper_error():
    assert_same(LOPSIDED.set_axis(["x", "y", "e_y", "E_y"], axis=1), LOPSIDED)


@pytest.mark.parametrize(
    ("cell", "numbers"),
    [
        ("(4.1 ± 0.2) × 10^3", (4100, 200)),
        ("(4.1+/-0.2)e-03", (0.0041, 0.0002)),
        ("4.1×10^3 ± 2×10^2", (4100, 200)),
        ("4.1 ± 2e-2", (4.1, 0.02)),
        ("4.1 ± 0.2 × 10^3", None),
        ("4.1(2)", None),
        ("(4.1)", None),
        ("4.1 +0.2 +0.3", None),
        ("4.1 ± 0.2 ± 0.1", None),
        ("4.1^2", None),
    ],
)
def test_a_cell_is_understood_whole_or_not_at_all(cell, numbers):
    parts = parts_of(cell)
    assert (parts and (float(parts.value), float(parts.error))) == numbers


@pytest.mark.parametrize(
    "cell",
    [
        r"$4.1\pm0.2\times10^{3}$",
        r"1.5\textsuperscript{2}$\pm$0.1",
        r"\textsuperscript{2}1.5",
        r"\textbf{2}1.5",
        r"\textasciitilde 4",
        r"$\frac{1}{2}$",
    ],
)
def test_latex_that_could_be_misread_is_named(saved, cell):
    text = as_latex(PLAIN[["x", "y"]]).decode().replace("$1.75$", cell)
    with pytest.raises(jbeams.InputError, match="row 3, column y: '"):
        prepared(saved(text.encode()))


def test_latex_keeps_every_row_and_its_words_for_signs(saved):
    rows = r"name & y \\ a & \textless{}4.1$\pm$0.2 \\ \%7 & \phantom{0}3 \\"
    table = jbeams.read(saved(rf"\begin{{tabular}}{{cc}} {rows} \end{{tabular}}".encode()))
    assert (list(table["name"]), list(table["y"])) == (["a", "%7"], ["<4.1", "3"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BARE.assign(x=SIGNS + BARE["x"].astype(str)), "row 1, column x: '<-1.25' is a limit"),
        (PLAIN.assign(y=["<1", *Y[1:]]), "row 1, column y: '<1' is a limit"),
        (BARE.assign(y=JOINED["y"]), "row 1, column y: .* in two places"),
        (BARE.assign(y_is_detected=[0, 1, 1, 1, 1, None]), "row 6, column y_is_detected"),
        (BARE.assign(l_y=["<", ":", "", "", "", ""]), "row 2, column l_y: ':' must be 0 or 1, or"),
    ],
    ids=["on x", "beside a flag", "errors twice", "unknown detection", "unknown sign"],
)
def test_what_the_fit_could_not_heed_is_refused(table, message):
    chosen = {"upper_limit": "y_is_detected"} if "y_is_detected" in table else {}
    with pytest.raises(jbeams.InputError, match=message):
        prepared(table, columns=chosen)


def test_labels_that_look_like_limits_stay_text():
    table = {"z": [0.1, 0.2, 0.3], "mu": [38.1, 40, 41], "mu_err": [0.1] * 3}
    kept = prepared(table | {"mass": ["<10", ">10", "<10"]}, Hubble(), where="mass == '<10'")
    assert list(kept.catalogue.rows) == [0, 2]


CSV = PLAIN.to_csv(index=False)


@pytest.mark.parametrize(
    "content",
    [
        as_xlsx([["Table 1"], [], *rows_of(PLAIN), [], ["Errors are one sigma"]]),
        f"{CSV}Note: errors are 1 sigma, from Smith\nSee the text.\n".encode(),
        f"{CSV.replace(',', ' ')}\nNotes. Errors are 1 sigma\n".encode(),
    ],
    ids=["xlsx", "csv", "spaces"],
)
def test_notes_below_a_table_are_left_out_with_a_warning(saved, content):
    (warning,) = assert_same(saved(content)).warnings
    assert "taken for notes" in warning


def test_a_last_row_without_numbers_is_no_note(saved):
    with pytest.raises(jbeams.InputError, match="row 7"):
        prepared(saved(f"{CSV}not yet measured,,,,\n".encode()))


def test_the_sheet_with_the_rows_is_read(saved):
    book = as_xlsx([["About"], ["version", 2], ["Made up"]], rows_of(PLAIN))
    assert "Only sheet 1 is read, and not sheet 0" in assert_same(saved(book)).warnings[0]


@pytest.mark.parametrize("keyed", [False, True])
def test_files_may_be_joined_if_their_headers_are_equal(saved, keyed):
    def text(part):
        lines = part.to_csv(index=False, sep=" " if keyed else ",").splitlines(keepends=True)
        return "VARNAMES:  " + "SN: ".join(lines) if keyed else "".join(lines)

    assert_same(saved((text(PLAIN[:3]) + text(PLAIN[3:])).encode()))
    with pytest.raises(jbeams.InputError, match="line 5"):
        prepared(saved((text(PLAIN[:3]) + text(PLAIN.iloc[3:, ::-1])).encode()))
