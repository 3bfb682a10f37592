"""A feature that is set to do nothing changes nothing, and two spellings give one likelihood.

Each change below is tried beside every feature. It returns any constant that it adds.
"""

import numpy as np
import pandas as pd
import pytest

from jbeams.analysis import _selecting
from jbeams.fitting._fingerprint import difference_of_data, fingerprint
from jbeams.likelihood import _systematics
from tests.laws import cells as c
from tests.laws.cells import require
from tests.pairs import features as f

pytestmark = pytest.mark.usefixtures("float64")


def a_systematic_of_zeros(cell):
    require(not {"systematics", "cov", "sys_cov"} & cell.settings.keys())
    zeros = {"name": cell.table["name"], "systematic": "none", f"d_{cell.case.roles[0]}": 0.0}
    cell.settings["systematics"] = pd.DataFrame(zeros)


def a_covariance_of_zeros(cell):
    require(cell.case.response and not {"cov", "sys_cov"} & cell.settings.keys())
    cell.settings["sys_cov"] = np.zeros((len(cell.table),) * 2)


def a_cut_far_from_all_rows(cell):
    cell.settings["cuts"] = {cell.case.roles[-1]: (-1e3, 1e3)} | cell.settings.get("cuts", {})
    if dict(cell.settings.get("selection", {})).get("method") == "fresh-draws":
        cell.allow_for_draws()  # a second cut changes how the same draws are smoothed


def a_cut_just_beyond_the_limits(cell):
    """Whatever lies beyond it is in the table as a limit."""
    require("upper_limit" in cell.table)
    values = cell.table[cell.case.response]
    cell.settings["cuts"] = {cell.case.response: (values.min() - 0.01, values.max() + 0.01)}


def a_selection_far_from_all_rows(cell):
    require(not cell.case.lacks and not {"selection", "cuts"} & cell.settings.keys())
    if cell.settings.keys() & {"cov", "sys_cov"}:
        require(cell.case is not c.CASES["hubble"])  # unselected, it keeps the matrix whole
    cell.settings["selection"] = {"upper": 1e3, "width": 0.1, "coefficients": cell.case.along}


def flags_of_no_limits(cell):
    require("upper_limit" not in cell.table)
    cell.table = cell.table.assign(upper_limit=0, lower_limit=0)


def redshift_errors_of_zero(cell):
    require("z_err" not in cell.table)
    c.set_on_model(cell, photo_z=True)
    cell.table = cell.table.assign(z_err=0.0)
    if "injections" in cell.settings:
        cell.settings["injections"]["z_err"] = 0.0


def simulations_without_error(cell):
    require(not {"simulations", "injections", "selection", "cuts"} & cell.settings.keys())
    c.simulations(cell, error=0)
    cell.tolerance = 1e-3  # of the search for their mode


def certain_probabilities(cell):
    require("prob" not in cell.table and cell.case.truth.keys() & {"offset", "step_ratio"})
    require(c.has_setting(cell, "weights"))
    require(not {"simulations", "cov", "sys_cov"} & cell.settings.keys())  # they change their form
    cell.table = cell.table.assign(prob=1.0)


def rows_in_another_order(cell):
    require(
        "injections" in cell.settings or "injected" not in dict(cell.settings.get("selection", {}))
    )
    cell.table = cell.table[::-1]
    cell.settings |= {
        k: cell.settings[k][::-1, ::-1] for k in {"cov", "sys_cov"} & {*cell.settings}
    }
    cell.either_sign = cell.survey.shared is not None  # of an eigenvector of that covariance


def a_subclass_that_changes_nothing(cell):
    class Same(type(cell.model)):
        def prepare(self, catalogue):
            return super().prepare(catalogue)

        def log_terms(self, parameters, data):
            return super().log_terms(parameters, data)

    require(not {"cov", "sys_cov"} & cell.settings.keys())  # it takes them in another form
    cell.model = Same(**dict(cell.model))


def a_wider_cosmology_with_fixed_values(cell):
    require(getattr(cell.model, "cosmology", None) == "flat-lcdm")
    c.set_on_model(cell, cosmology="flat-w0wa")
    cell.settings["fix"] = {"w0": -1, "wa": 0}


def columns_under_other_names(cell):
    names = {role: f"column {role}" for role in cell.table if role not in {"name", "quality"}}
    cell.table, cell.settings["columns"] = cell.table.rename(columns=names), names


def a_condition_that_every_row_meets(cell):
    cell.table = cell.table.assign(grade="good")
    cell.settings["where"] = " and ".join(
        [*filter(None, [cell.settings.get("where")]), "grade == 'good'"]
    )


def limits_as_signs_in_the_cells(cell):
    require("upper_limit" in cell.table)
    signs = np.select([cell.table["upper_limit"] == 1, cell.table["lower_limit"] == 1], [*"<>"], "")
    cells = signs + cell.table[cell.case.response].map(repr)
    cell.table = cell.table.assign(**{cell.case.response: cells}).filter(regex="(?<!_limit)$")


def mirrored_in_other_units(cell, factor=-1e3):
    """Upper limits and edges become lower ones."""
    require(cell.case.truth.keys() == {"mu", "sigma"} and cell.case.response)
    settings, size, selection = cell.settings, abs(factor), cell.settings.get("selection", {})
    require(not settings.keys() & {"terms", "gaussian_prior", "cov", "sys_cov"})
    require(isinstance(selection, dict) and "method" not in selection)

    def converted(table):
        table = table.assign(y=factor * table["y"], y_err=size * table["y_err"])
        return table.rename(columns={"upper_limit": "lower_limit", "lower_limit": "upper_limit"})

    cell.table = converted(cell.table)
    if "injections" in settings:
        table = converted(settings["injections"])
        settings["injections"] = table.assign(log_q=table["log_q"] - np.log(size))
    elif selection:
        selection |= {"lower": factor * selection.pop("upper"), "width": size * selection["width"]}
    if "systematics" in settings:
        settings["systematics"]["d_y"] *= factor
    for role, ends in settings.get("cuts", {}).items():
        settings["cuts"][role] = sorted(np.multiply(ends, factor if role == "y" else size))
    cell.units = {"mu": factor, "sigma": size}
    cell.parameters |= {name: unit * cell.parameters[name] for name, unit in cell.units.items()}


IDLE = [
    *(a_systematic_of_zeros, a_covariance_of_zeros, a_cut_far_from_all_rows),
    *(a_cut_just_beyond_the_limits, a_selection_far_from_all_rows, flags_of_no_limits),
    *(redshift_errors_of_zero, simulations_without_error, certain_probabilities),
    a_condition_that_every_row_meets,
]
SAME = [
    *(rows_in_another_order, a_subclass_that_changes_nothing),
    *(a_wider_cosmology_with_fixed_values, columns_under_other_names, mirrored_in_other_units),
    limits_as_signs_in_the_cells,
]
_OTHER_DATA = {rows_in_another_order, mirrored_in_other_units}


def check(name, feature, change):
    cell = c.cell_of(name, feature)
    value, slopes, first = c.log_likelihood(cell)
    other = c.copied(cell)
    other.tolerance, other.units, other.either_sign = 1e-6, {}, False
    change(other)
    found, other_slopes, second = c.log_likelihood(other)
    if other.either_sign and abs(found - value) > other.tolerance:
        other.parameters["systematics"] = -other.parameters["systematics"]
        found, other_slopes, _ = c.log_likelihood(other)
        other.units = {"systematics": -1}

    values = first.n_objects - sum(
        first.catalogue.get(f"{s}_limit", np.zeros(1)).sum() for s in ("upper", "lower")
    )
    jacobian = values * np.log(other.units.get("sigma", 1))
    assert found + jacobian == pytest.approx(value, rel=1e-7, abs=other.tolerance)
    for parameter, slope in slopes.items():
        ours = other_slopes[parameter] * other.units.get(parameter, 1)
        np.testing.assert_allclose(ours, slope, rtol=1e-4, atol=100 * other.tolerance)
    if change not in _OTHER_DATA:
        records = [fingerprint(each) | {"n_objects": each.n_objects} for each in (first, second)]
        assert difference_of_data(*records) is None


def _cells():
    """Every change meets every feature with up to two models, and no feature with all."""
    found = []
    for column, change in enumerate(IDLE + SAME):
        for row, feature in enumerate(c.FEATURES):
            suited = [name for name in c.CASES if _suits(name, feature, change)]
            turn = (row + column) % max(len(suited), 1)
            chosen = (suited[turn:] + suited[:turn])[:: 1 if feature is c.plain else 7]
            for place, name in enumerate(chosen):
                in_ci = not place and ((row - 2 * column) % 11 == 0 or feature is c.limits)
                marks = [pytest.mark.integration if in_ci else pytest.mark.slow]
                label = f"{name}+{feature.__name__}+{change.__name__}"
                found.append(pytest.param(name, feature, change, id=label, marks=marks))
    return found


def _suits(name, feature, change):
    try:
        change(c.cell_of(name, feature))
    except c.Meaningless:
        return False
    return True


@pytest.mark.parametrize(("name", "feature", "change"), _cells())
def test_the_likelihood_and_its_slopes_stay(name, feature, change):
    check(name, feature, change)


def test_the_laws_reach_the_short_form_of_a_whole_covariance():
    assert c.analysed(c.cell_of("hubble", f.cov)).posterior.likelihood.dense.span is not None


def test_idle_catches_a_cut_that_clips_limits(monkeypatch):
    check("selected", c.limits, a_cut_just_beyond_the_limits)
    monkeypatch.setattr(_selecting, "as_far_as_seen", lambda catalogue, _: catalogue.cuts)
    with pytest.raises(AssertionError):
        check("selected", c.limits, a_cut_just_beyond_the_limits)


def test_same_catches_systematics_that_go_by_place_and_not_by_name(monkeypatch):
    check("selected", f.systematics, rows_in_another_order)
    first, tiled = [], _systematics.tiled
    monkeypatch.setattr(
        "jbeams.analysis._preparation.tiled", lambda s: first.append(s) or tiled(first[0])
    )
    with pytest.raises(AssertionError):
        check("selected", f.systematics, rows_in_another_order)
