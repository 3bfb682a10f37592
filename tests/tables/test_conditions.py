"""Rows chosen by `where`, and by `cuts` on any column."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams import Catalogue, Column
from jbeams.models import Hubble, Regression, Selected
from jbeams.tables._table import as_table
from tests.support import analysed
from tests.tables.fuzzing import damaged
from tests.tables.test_spellings import prepared

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "name": [f"n{number}" for number in range(40)],
        "y": RNG.normal(size=40),
        "q": RNG.uniform(size=40),
        "ID": RNG.choice([10, 150, 4], 40),
        "kind": RNG.choice(["Ia", "II P"], 40),
        "3rd var": RNG.normal(size=40),
    }
)


def rows(table=FRAME, **settings):
    return list(Catalogue(as_table(table, "the table"), [Column("y")], **settings).rows)


@pytest.mark.parametrize(
    "where",
    [
        "q > 0.2 and ID != 150",
        "not (0.2 <= q < 0.7 or kind == 'II P')",
        "ID in [10, 4] and kind not in ('Ia',)",
        "(abs(`3rd var`) < 1) & ~(log10(q) * 2 < -1)",
        "ID % 4 == 2 or q ** 2 / -ID > -0.01",
    ],
)
def test_against_pandas(where):
    assert 0 < len(rows(where=where)) < 40
    assert rows(where=where) == list(FRAME.query(where).index)


@pytest.mark.parametrize(
    ("cuts", "where"),
    [
        ({"q": (0.2, 0.6)}, "0.2 <= q <= 0.6"),
        ({"id": (5, np.inf)}, "ID > 5"),
        ({"ID": ("4", "150")}, "ID != 10"),
        ({"y": ("0", "9")}, "y >= 0"),
        ({"kind": ("Ia",), "Y": (0, 9)}, "kind == 'Ia' and y >= 0"),
    ],
)
def test_cuts_take_any_column(cuts, where):
    assert rows(cuts=cuts) == list(FRAME.query(where).index)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("__import__('os').getcwd() == 1", "is not understood here"),
        ("q.mean() > 0", r"q.mean\(\) is not understood"),
        ("q > 0.1 & ID > 4", "0.1 & ID is not understood"),
        ("q = 1", "Equality is =="),
        ("1 > 0", "names no column"),
        ("qq > 0", "Did you mean 'q'"),
        ("kind == Ia", "A label goes between quotes"),
        ("kind > 0", "row 1, object n0, column kind: .* leaves where undecided"),
        ("q > 9", "leaves no rows"),
        ("q" + " + q" * 200 + " > 0", "too long"),
    ],
)
def test_refusals(where, message):
    with pytest.raises(jbeams.InputError, match=message):
        rows(where=where)


def test_damage_raises_nothing_but_input_errors():
    for seed in range(2000):
        text = damaged("abs(`3rd var`) < 1 and (ID in [4] or kind != 'Ia')", random.Random(seed))
        with contextlib.suppress(jbeams.InputError):
            assert rows(where=text.decode(errors="replace"))


def test_a_missing_value_matters_only_where_it_would_decide():
    table = {"y": [1, 2, 3], "q": [1, np.nan, 0], "r": [0, 1, 0]}
    assert rows(table, where="q > 0 or r") == [0, 1]
    assert rows(table, where="q != '' and q > 0") == [0]
    assert rows(table, where="q > 0", drop_incomplete=True) == [0]
    with pytest.raises(jbeams.InputError, match="row 2, column q"):
        rows(table, cuts={"q": (0, 9)})


def test_a_misspelt_label_is_warned_of():
    (warning,) = prepared(FRAME[["y", "kind"]], Selected(), where="kind != 'IA'").catalogue.warnings
    assert warning == "where: no row has 'IA' for kind. Did you mean 'Ia'?"


def test_a_covariance_and_systematics_follow():
    table, kept = FRAME[["name", "y", "ID"]], (FRAME["ID"] != 150).to_numpy()
    cov = np.diag(1 + FRAME["q"]) + 0.3 * np.outer(FRAME["q"], FRAME["q"])
    shifts = pd.DataFrame({"name": FRAME["name"], "systematic": "s", "d_y": FRAME["3rd var"]})
    ours = analysed(Selected(), table, shifts, cov=cov, where="ID != 150").prepared
    theirs = analysed(Selected(), table[kept], shifts[kept], cov=cov[kept][:, kept]).prepared
    np.testing.assert_array_equal(ours.data["y_err"], theirs.data["y_err"])
    assert (ours.directions.shifts["y"] != theirs.directions.shifts["y"]).nnz == 0


@pytest.mark.parametrize("where", ["y > 0", "abs(Flux) < 1 and q > 0"])
def test_a_condition_on_a_measured_column_is_refused(where):
    with pytest.raises(jbeams.InputError, match=r"y is measured.* cuts\.y=\[LOW, HIGH\]"):
        prepared(
            FRAME.rename(columns={"y": "flux"}), Selected(), columns={"y": "flux"}, where=where
        )


def test_so_is_one_on_a_photometric_redshift():
    z = np.linspace(0.1, 1, 20)
    table = {"z": z, "mu": 44 + 5 * np.log10(z), "mu_err": 0 * z + 0.1, "z_err": 0 * z + 0.04}
    assert prepared(table, Hubble(), where="z > 0.2").catalogue.rows.size == 17
    with pytest.raises(jbeams.InputError, match="z is measured"):
        prepared(table, Hubble(photo_z=True), where="z > 0.2")


def test_a_cut_by_its_header_is_corrected_for():
    table, settings = FRAME[["y"]].rename(columns={"y": "flux"}), {"columns": {"y": "flux"}}
    correction = analysed(Selected(), table, cuts={"flux": (0, None)}, **settings).posterior
    assert [tuple(map(float, c.ends)) for c in correction.likelihood.correction.kept] == [
        (0, np.inf)
    ]


@pytest.mark.parametrize(
    ("column", "warns"),
    [("flux", True), ("residual", True), ("upper_limit", True), ("q", False), ("y_err", False)],
)
def test_a_column_that_follows_a_measured_one_is_warned_of(column, warns):
    table = FRAME[["y", "q"]].assign(x=FRAME["3rd var"], y_err=FRAME["q"], flux=np.exp(FRAME["y"]))
    table = table.assign(residual=table["y"] - table["x"], upper_limit=table["q"] > 0.9)
    found = prepared(table, Regression(), where=f"{column} < 0.8").catalogue.warnings
    assert any("follows the measured values" in warning for warning in found) == warns


def test_injections_are_chosen_alike_or_a_warning_says_not():
    injections = FRAME[["y", "ID"]].assign(log_q=0.0)
    settings = {"selection": {"injected": 99}, "where": "ID != 150"}
    found = analysed(Selected(), FRAME[["y", "ID"]], injections=injections, **settings)
    assert found.injected.catalogue.rows.size == found.n_objects < 40
    found = analysed(
        Selected(), FRAME[["y", "ID"]], injections=injections[["y", "log_q"]], **settings
    )
    assert "lacks ID, so where is not applied" in found.catalogue.warnings[0]
