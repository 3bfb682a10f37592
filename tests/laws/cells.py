"""The set-ups that the laws range over: a model of `tests/pairs`, with some features.

A feature joins the laws by an entry in `FEATURES`. It raises `Meaningless` for a model that it does
not suit. A setting or a column that only varies a model joins by one in `VARIANTS`.
"""

import copy

import jax
import numpy as np
import pandas as pd
import pytest

from jbeams._fit import analysis_of
from jbeams.analysis._analysis import trial_positions
from jbeams.analysis._posterior import Posterior
from tests.pairs import features as f
from tests.pairs.cases import CASES, COUNT, _moduli
from tests.pairs.test_grid import refusals

STEPS = np.linspace(0, 1, COUNT)

_value_and_slopes = jax.jit(jax.value_and_grad(Posterior.log_likelihood, 1))


class Meaningless(Exception):
    pass


def require(condition):
    if not condition:
        raise Meaningless


def has_setting(cell, name):
    return name in type(cell.model).model_fields


def set_on_model(cell, **settings):
    require(all(has_setting(cell, name) for name in settings))
    cell.model = type(cell.model)(**dict(cell.model) | settings)


def plain(cell):
    pass


def limits(cell):
    """The ranges of both kinds lie across the edge of any selection or cut."""
    require(cell.case.response)
    cell.table = cell.table.assign(upper_limit=1 * (STEPS < 0.2), lower_limit=1 * (STEPS > 0.8))


def soft_cut(cell):
    require(not {"density", "normal species", "a free selection"} & {*cell.case.lacks})
    cell.select(0.3 * cell.case.scale)


def photo_z(cell):
    set_on_model(cell, photo_z=True, photo_z_range=(0.01, 1.3), photo_z_nodes=48)
    slopes = {f"d{role}_dz": 1 - STEPS for role in cell.case.roles}
    cell.table = cell.table.assign(z_err=0.04 * (STEPS > 0.3), **slopes)
    cell.parameters |= {"wrong_host_fraction": np.array(0.03), "redshift_density": np.zeros(7)}


def simulations(cell, error=0.05):
    """They have no noise, and an error that grows with the distance."""
    require(cell.case.response == "mu")
    table = pd.DataFrame({"z": (z := np.linspace(0.05, 0.9, 200)), "mu_err": 0.1})
    true = _moduli({"omega_m": 0.3}, table)
    table = table.assign(true_mu=true, mu=true + error * z + cell.case.truth.get("abs_mag", 0))
    cell.settings["simulations"] = table.assign(prob=1.0) if "prob" in cell.table else table
    cell.parameters["simulation_pull"] = np.zeros(3)


def cmb(cell):
    require("omega_m" in cell.case.truth)
    cell.settings["cmb"] = True
    cell.parameters = {"h0": np.array(68.0), "omega_b_h2": np.array(0.0223)} | cell.parameters


def bbn(cell):
    cmb(cell)
    f.bao(cell)
    cell.settings["bbn"] = cell.settings.pop("cmb")
    del cell.parameters["h_rd"]


def binned(cell):
    set_on_model(
        cell, cosmology="binned", nodes=(0.105, 0.2) if "h0" in cell.case.truth else (0.42, 0.5)
    )
    moduli = _moduli({"omega_m": 0.3}, pd.DataFrame({"z": cell.model.nodes}))
    cell.parameters["distance_modulus"] = moduli


def absolute_distances(cell):
    require("abs_mag" in cell.case.truth and "h0" not in cell.case.truth)
    set_on_model(cell, absolute_distances=True)
    cell.parameters["h0"] = np.array(68.0)


def chosen_rows(cell):
    cell.table = cell.table.assign(quality=STEPS)
    cell.settings["where"] = "quality < 0.4 or quality > 0.5"


FEATURES = [
    *(plain, limits, soft_cut, photo_z, simulations, cmb, bbn, binned, absolute_distances),
    *f.WAYS_OF_SELECTING,
    *(f.systematics, f.cov, f.sys_cov, f.joint_prior, f.term, f.bao),
    *(f.measured_cut, f.covariate_cut, chosen_rows),
]

_FITTED_Z = {"x0": 1e-5, "z_fit_err": 0.04, "cov_x0_z": -4e-9, "cov_x1_z": 4e-3, "cov_c_z": -1e-3}
_CHI2 = {"prob": None, "chi2_a": 4 * STEPS, "chi2_b": 3 - 2 * STEPS}
_MASSES = {"mass": 9 + 2 * STEPS, "mass_err": 0.2}

VARIANTS = [
    # A case, what both sides have, and the change. None drops a column.
    ("beams", {}, {"weights": "shift"}),
    ("beams", {}, {"species": 3}),
    ("beams", {}, {"bin": np.where(STEPS < 0.5, "p", "q")}),
    ("beams", {}, {"confirmed": 1 * (STEPS > 0.8)}),
    ("beams", {}, {"prob": None, "prob_b": STEPS}),
    ("beams", {"weights": "uncertain"}, {"prob_err": 0.2}),
    ("beams", _CHI2, {"typical_chi2": (1, 2)}),
    ("line", {"x_err": 0.1}, {"x_errors": True}),
    ("line", {"x_err": 0.1, "x_errors": True}, {"xy_corr": 0.5}),
    ("regression", {}, {"components": 2}),
    ("regression", {}, {"outliers": "detached"}),
    ("regression", {"x_err": None, "corr_x_y": None}, {"x_err_low": 0.2, "x_err_high": 0.3}),
    ("regression", {"y_err": None, "corr_x_y": None}, {"y_err_low": 0.2, "y_err_high": 0.3}),
    ("regression", {"corr_x_y": None}, {"cov_x_y": 1e-3}),
    ("regression", {"x_err": None, "corr_x_y": None}, {"given_x": True}),
    ("hubble", {}, {"cosmology": "flat-wcdm"}),
    ("hubble", {}, {"z_hel": 0.5}),
    ("ladder", {}, {"is_calibrator": 1 * (STEPS > 0.8)}),
    ("tripp", {}, {"lensing": 0.1}),
    ("tripp", {}, {"peculiar_velocity": 900}),
    *(("tripp", {}, {f"cov_{pair}": 1e-3}) for pair in ("mB_x1", "mB_c", "x1_c")),
    ("tripp", {}, {"p_high_mass": STEPS}),
    ("tripp", {"mB_err": None, "mBERR": 0.1}, {"z_hd_err": 0.002}),
    ("tripp", {"mB_err": None, "mBERR": 0.1}, {"vpec_err": 900}),
    ("unity", {}, {"breaks": "zero"}),
    ("unity", {}, {"drift": True}),
    ("unity", {}, {"skew": False}),
    ("unity", {}, {"exact_selection": True}),
    ("unity", {}, {"sample": np.where(STEPS < 0.5, "p", "q")}),
    ("unity", {"m_cut": 22.0}, {"sigma_cut": 0.3}),
    *(("unity", {}, {role: STEPS / 9}) for role in ("cut_offset", "cut_x1", "cut_color")),
    ("unity-dust", {"prob": 0.8}, {"contamination": False}),
    ("unity-dust", _MASSES, {"host": "constant"}),
    ("unity-dust", _MASSES, {"least_mass_err": 0.5}),
    ("unity-dust", _MASSES, {"in_cluster": 1 * (STEPS > 0.5)}),
    ("unity-dust", {"photo_z": True, "z_err": 0.04}, _FITTED_Z),
]  # fmt: skip


def varied(cell, changes):
    cell = copied(cell)
    set_on_model(cell, **{key: v for key, v in changes.items() if has_setting(cell, key)})
    columns = {key: v for key, v in changes.items() if not has_setting(cell, key)}
    cell.table = cell.table.assign(**columns).dropna(axis=1, how="all")
    return cell


def copied(cell):
    other = copy.copy(cell)
    other.settings = {key: copy.deepcopy(v) for key, v in cell.settings.items()}
    other.parameters, other.survey = dict(cell.parameters), copy.deepcopy(cell.survey)
    return other


def cell_of(name, *features):
    require(not refusals(CASES[name], features))
    return f.cell_of(CASES[name], features)


def in_turn(ways, check=lambda cell: None, in_ci=1):
    """Returns each way with every model that it suits, as parameters of a test.

    Each costs seconds to compile, so CI takes one in `in_ci` of the ways, each with one model.
    """
    cells = []
    for number, way in enumerate(ways):
        suited = []
        for name in CASES:
            try:
                check(cell_of(name, *way))
                suited.append(name)
            except Meaningless:
                continue
        label = "+".join(feature.__name__ for feature in way)
        for place, name in enumerate(suited):
            is_taken = number % in_ci == 0 and place == number // in_ci % len(suited)
            marks = [pytest.mark.integration if is_taken else pytest.mark.slow]
            cells.append(pytest.param(name, way, id=f"{name}+{label}", marks=marks))
    return cells


def analysed(cell):
    return analysis_of(cell.model, cell.table, **cell.settings)


def point_of(cell, analysis):
    """Returns the cell's parameters, and a trial value for any that it does not give."""
    resolved = analysis.parameters
    values = analysis.quantities(trial_positions(analysis.posterior.transform)[0])
    point = {name: values[name] for name in resolved.free | resolved.fixed}
    given = {n: v for n, v in cell.parameters.items() if n in resolved.free}
    return point | {name: v for name, v in given.items() if v.shape == point[name].shape}


def log_likelihood(cell):
    """Returns its value and its slopes at that point, and the analysis."""
    analysis = analysed(cell)
    point = point_of(cell, analysis)
    cell.parameters |= {name: point[name] for name in analysis.parameters.free}
    value, slopes = jax.device_get(_value_and_slopes(analysis.posterior, point))
    assert np.isfinite(value)
    return float(value), {name: slopes[name] for name in analysis.parameters.free}, analysis
