import astropy.table
import numpy as np
import pandas as pd
import pytest

from jbeams import Catalogue, Column, InputError
from jbeams.tables._table import as_table

COLUMNS = [
    Column("y"),
    Column("y_err", required=False, above=0),
    Column("prob", required=False, within=(0, 1)),
    Column("sure", kind="flag", required=False),
]


def catalogue(table, **settings):
    return Catalogue(as_table(table, "the table"), COLUMNS, **settings)


@pytest.mark.parametrize("container", [dict, pd.DataFrame, astropy.table.Table])
def test_any_kind_of_table(container):
    found = catalogue(container({"name": ["007", "b"], "Y": [1, 2], "sure": [True, False]}))
    assert {role: list(values) for role, values in found.items()} == {
        "name": ["007", "b"],
        "y": [1.0, 2.0],
        "sure": [1.0, 0.0],
    }


@pytest.mark.parametrize(
    "column",
    [
        [1.0, None],
        [1.0, np.nan],
        [1.0, np.inf],
        ["1", "one"],
        np.ma.array([1.0, 2.0], mask=[False, True]),
        astropy.table.MaskedColumn([1, 2], mask=[False, True]),
        pd.array([1, None], dtype="Int64"),
    ],
)
def test_a_value_that_is_no_number_is_named(column):
    with pytest.raises(InputError, match=r"row 2, column y: .* is not a finite number"):
        catalogue({"y": column})


def test_a_header_may_be_written_as_words():
    assert list(catalogue({"y": [1], "Y Err": [2]})["y_err"]) == [2]


def test_all_problems_come_at_once_and_long_lists_are_counted():
    table = {
        "y": np.zeros(8),
        "y_err": np.zeros(8),
        "prob": [0, 1, 1.2, *[0] * 5],
        "sure": [2, *[0] * 7],
    }
    with pytest.raises(InputError) as caught:
        catalogue(table)
    assert str(caught.value).splitlines()[4:] == [
        "the table, row 5, column y_err: '0.0' must be above 0. If the errors are in a "
        "covariance, give that with --cov.",
        "The same holds for 3 more rows of column y_err.",
        "the table, row 3, column prob: '1.2' must lie between 0 and 1. Correct it, or remove "
        "the row.",
        "the table, row 1, column sure: '2' must be 0 or 1.",
    ]


def test_cuts_count_what_they_remove_and_rows_keep_their_numbers():
    table = {"y": [5, 1, 2, 9], "y_err": [-1, 1, 1, 1]}
    found = catalogue(table, cuts={"y": (1, 2)})
    assert list(found["name"]) == ["2", "3"]
    assert (found.notes, found.warnings) == (["cuts.y = [1, 2] removed 2 of 4 rows: 1, 4."], [])
    with pytest.raises(InputError, match="row 3, column y_err"):
        catalogue(table | {"y_err": [1, 1, -1, 1]}, cuts={"y": (1, 2)})


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        ({"y": [1, "?"]}, {"cuts": {"y": (0, 2)}}, "row 2, column y"),
        ({"y": [1]}, {"cuts": {"y": (2, 3)}}, r"cuts.y = \[2, 3\] leaves no rows"),
        ({"y": [1]}, {"cuts": {"prob": (0, 1)}}, "cuts.prob .* has no column 'prob'"),
        ({"y": [1]}, {"headers": {"porb": "y"}}, "Did you mean 'prob'"),
        ({"y": [1]}, {"headers": {"prob": "P_IA"}}, "column 'P_IA' is missing"),
        ({"y": [1], "PROB": [1], "Prob": [1]}, {}, "PROB and Prob both match"),
        ({"y": []}, {}, "no rows"),
        ({"y": [1, 2], "prob": [1]}, {}, "columns of one length"),
        ("data.csv", {}, r"jbeams\.read"),
    ],
)
def test_refusals(table, settings, message):
    with pytest.raises(InputError, match=message):
        catalogue(table, **settings)
