"""What a fit says of its table: what it assumed, and which columns and rows it doubts."""

import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams.models import Hubble, Regression, Selected
from tests.support import analysed
from tests.tables.test_spellings import prepared

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
EXACT = pd.DataFrame({"x": X, "y": 2 * X + RNG.normal(size=60)})
TABLE = EXACT.assign(x_err=0.1, y_err=0.2)
SOME = np.arange(60) % 4 == 0


def warnings_of(table, *model, **settings):
    return " ".join(prepared(table, *model, **settings).catalogue.warnings)


def test_a_fit_says_what_it_assumed():
    table = EXACT.assign(y_err=0.2, airmass=np.linspace(3, 9, 60))
    assert analysed(Regression(), table, cuts={"airmass": (None, 8.85)}).notes == [
        "58 objects, with columns x, y, y_err",
        "cuts.airmass = [-inf, 8.85] removed 2 of 60 rows: 59, 60.",
        "Assumed: x has no errors; no row is a limit",
    ]
    limited = TABLE.assign(delta=~SOME, y_err=0.2 * ~SOME, note="a")
    assert analysed(Regression(), limited).notes[1:] == [
        "Assumed: an object's errors are uncorrelated",
        "Upper limits: 15, marked by a 0 in column delta",
        "Limits without an error, which are hard bounds: 15",
        "Columns not used: note",
    ]


@pytest.mark.parametrize(
    "flag",
    [
        1 * SOME,
        SOME,
        np.where(SOME, "<", ""),
        np.where(SOME, "UL", "ok"),
        np.where(SOME, 1, np.nan),
    ],
    ids=["ones", "booleans", "signs", "words", "ones and blanks"],
)
def test_a_column_of_any_name_that_looks_like_limits(flag):
    assert "Column q may mark limits, and is not used" in warnings_of(TABLE.assign(q=flag))
    assert "columns.upper_limit=NAME" in warnings_of(TABLE.assign(q=flag))
    assert warnings_of(TABLE.assign(q=flag), where="q != 'other'").count("may mark") == 0


def test_a_column_with_the_values_of_the_limits():
    table = TABLE.assign(y=TABLE["y"].mask(SOME), q=TABLE["y"].where(SOME))
    assert "Column q may mark limits" in warnings_of(table)


def test_in_a_wide_table_a_flag_of_the_rows_without_errors():
    flags = pd.DataFrame(RNG.integers(2, size=(60, 30))).add_prefix("flag")
    table = TABLE.assign(y_err=0.2 * ~SOME, q=~SOME).join(flags)
    assert "Column q may mark limits" in warnings_of(table)


@pytest.mark.parametrize("flag", [{"x_upper_limit": SOME}, {"l_x": np.where(SOME, ">", "")}])
def test_limits_on_a_predictor(flag):
    assert "may mark limits on x, and is not used. Only y" in warnings_of(TABLE.assign(**flag))


def test_small_positive_numbers_beside_a_value_without_errors():
    table = EXACT.assign(w=RNG.uniform(0.1, 0.3, 60))
    assert "Column w may hold errors" in warnings_of(table)
    assert "columns.y_err=NAME" in warnings_of(table)


@pytest.mark.parametrize(
    "table",
    [
        TABLE.assign(kind=np.where(SOME, "early", "late"), w=RNG.uniform(0.1, 0.3, 60)),
        EXACT.assign(distance=RNG.uniform(10, 99, 60), count=np.arange(60) % 7),
        TABLE.assign(flux=X, l_flux=np.where(SOME, "<", "")),
        TABLE.join(pd.DataFrame(RNG.integers(2, size=(60, 100))).add_prefix("flag")),
    ],
    ids=["has errors", "large numbers", "limits of an unused column", "a survey's table"],
)
def test_other_columns_get_no_warning(table):
    assert warnings_of(table) == ""


def test_repeated_rows_are_told_from_rounded_values():
    assert "1 of 61 rows repeat an earlier one" in warnings_of(TABLE.iloc[[*range(60), 7]])
    rounded = pd.DataFrame({"y": RNG.normal(size=3000).round(3)})
    assert rounded.duplicated().sum() > 500
    assert warnings_of(rounded, Selected()) == ""
    assert "30 of 90 rows repeat" in warnings_of(
        EXACT.iloc[[*range(60), *range(30)]][["y"]], Selected()
    )


@pytest.mark.parametrize("error", [99, 300])
def test_an_absurd_error_of_a_redshift_is_named(error):
    z = np.linspace(0.1, 1, 20)
    table = {"z": z, "mu": 44 + 5 * np.log10(z), "mu_err": 0 * z + 0.1, "z_err": 0 * z + 0.04}
    table["z_err"][4] = error
    with pytest.raises(jbeams.InputError, match=r"row 5, column z_err: .* is over 1 \+ z"):
        prepared(table, Hubble(photo_z=True))


def test_predictors_that_are_the_same_are_named():
    table = pd.DataFrame({"x1": X, "x2": X**2, "x3": 1 - 2 * X, "y": EXACT["y"]})
    with pytest.raises(jbeams.InputError, match="the predictors x1, x3 are the same"):
        prepared(table)
