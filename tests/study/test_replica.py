"""The study of a fit: its catalogues, its truth, and the files that it needs."""

import json
import shutil
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest

import jbeams
from jbeams.fitting._arguments import hashes_of
from jbeams.inference._progress import Silent
from jbeams.models import Hubble, Selected
from jbeams.study._batch import run_batch
from jbeams.study._plan import Plan, _pilot
from jbeams.study._replica import Replica
from jbeams.study._scenarios import HubbleScenario
from jbeams.study._settings import Variant
from tests.pairs import features as f
from tests.pairs.cases import CASES
from tests.pairs.test_grid import refusals
from tests.support import SIGMAS, fit_quietly

QUICK = {"method": "map", "starts": 1}
CUTS = {"z": (0.1, 2)}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    HubbleScenario(n=200).catalogue(0).rename(columns={"mu": "MU"}).to_csv(folder / "mu.csv")
    for name, phrase in (("fit", None), ("blinded", "a phrase")):
        table = jbeams.read(folder / "mu.csv")
        result = fit_quietly(Hubble(), table, cuts=CUTS, blind=phrase, **QUICK)
        result.save(folder / name, report=False)
    return folder


def pilot_of(result, **settings):
    with jax.enable_x64():
        return _pilot(Variant.of(Replica.of(result, settings), settings))


@pytest.mark.integration
def test_the_truth_is_the_fits_mean_unless_it_is_set(saved, command):
    sweep = "sweep.truth.non_ia_shift=[1, 2]"
    status, out, _ = command("study", saved / "fit", "--runs", 20, "--set", sweep, "--json")
    mean = jbeams.load(saved / "fit").summary().loc["omega_m", "mean"]
    assert (status, json.loads(out)["method"]) == (0, "map")
    for part in json.loads(out)["sweep"]["results"]:
        for name, truth in (("omega_m", mean), ("non_ia_shift", part["value"])):
            found = part["parameters"][name]
            assert found["truth"] == truth
            assert abs(found["bias"]) < SIGMAS * found["bias_err"]


def test_only_the_measurements_are_new(saved):
    _, pilot = pilot_of(jbeams.load(saved / "fit"))
    real = pd.read_csv(saved / "mu.csv").query("z >= 0.1")
    for role in ("z", "mu_err", "prob"):
        np.testing.assert_allclose(pilot.catalogue[role], real[role])
    assert np.all(np.abs(pilot.catalogue["mu"] - real["MU"]) > 1e-6)


def test_a_worker_makes_the_same_runs(saved):
    variant = Variant.of(Replica.of(jbeams.load(saved / "fit"), {}), {})
    with jax.enable_x64():
        plan = Plan.of(variant, Silent())
        ours, theirs = (
            run_batch(p, [3]) for p in (plan, cloudpickle.loads(cloudpickle.dumps(plan)))
        )
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.integration
def test_a_blinded_fit_stays_blinded(saved, command):
    _, out, _ = command("study", saved / "blinded", "--runs", 2, "--out", "study")
    study, shown = jbeams.load("study"), jbeams.load(saved / "blinded").summary()["mean"]
    pd.testing.assert_series_equal(study.summary()["truth"], shown, check_names=False)
    assert "BLINDED" in out
    assert not any("offset" in path.read_text() for path in Path("study").iterdir())


def test_the_truth_may_leave_the_fits_cosmology(saved):
    result = jbeams.load(saved / "fit")
    usual, other = (pilot_of(result, truth=t)[1].catalogue for t in ({}, {"w0": -0.5}))
    assert np.all(other["mu"] < usual["mu"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"truth": {"omega_n": 0.3}}, "no such parameter.*omega_m"),
        ({"truth": {"omega_m": "high"}}, "give one number"),
        ({"sim": {"n": 5}}, "takes truth.PARAMETER"),
        ({"cuts": {"z": (0, 2)}}, "rows that the fit left out"),
    ],
)
def test_bad_settings(saved, settings, words):
    with pytest.raises(jbeams.InputError, match=words):
        pilot_of(jbeams.load(saved / "fit"), **settings)


def test_files_that_have_moved_or_changed(saved, tmp_path):
    shutil.copytree(saved / "fit", tmp_path / "fit")
    result, gone = jbeams.load(tmp_path / "fit"), tmp_path / "old" / "mu.csv"
    result._tree.attrs["catalogue"] = str(gone)
    with pytest.raises(jbeams.InputError, match=r"has moved or is gone.*data=FILE"):
        result._origin({})
    gone.parent.mkdir()
    gone.write_text((saved / "mu.csv").read_text().replace("0.15", "0.16"))
    with pytest.raises(jbeams.InputError, match="has changed since the fit"):
        result._origin({})
    assert not result._origin({"data": str(saved / "mu.csv")}).warnings
    shutil.copy(saved / "mu.csv", tmp_path)
    assert "has moved or changed" in result._origin({}).warnings[0]


def test_a_result_of_the_first_release_takes_its_catalogue_by_name():
    folder = Path(__file__).parents[1] / "results" / "format_1"
    with pytest.raises(jbeams.InputError, match="data=FILE"):
        jbeams.study.run(jbeams.load(folder), 2)


WAYS = [(f.systematics, f.term), (f.closed_form, f.cov), (f.injections, f.covariate_cut)]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", WAYS, ids=lambda way: "+".join(each.__name__ for each in way))
def test_every_model_is_fitted_as_it_was(name, way):
    case = CASES[name]
    if refusals(case, way):
        pytest.skip("no such fit")
    result = fit_quietly(case.model, case.table, **f.cell_of(case, way).settings, **QUICK)
    _, pilot = pilot_of(result)
    assert list(pilot.reported) == list(result.summary().index)
    assert hashes_of(pilot.inputs).keys() == result._record["provenance"]["inputs"].keys()
    assert not np.isin(pilot.catalogue[case.roles[0]], case.table[case.roles[0]]).all()


@pytest.mark.integration
def test_limits_in_cells_and_chosen_rows_are_studied_as_plain_ones(tmp_path):
    y = np.random.default_rng(0).normal(size=60).round(3).clip(-0.5)
    plain = pd.DataFrame(
        {"y": y, "y_err": 0.2, "upper_limit": y == -0.5, "night": np.arange(60) % 3}
    )
    cells = plain.drop(columns="upper_limit").assign(y=[f"{'<' * int(v == -0.5)}{v}" for v in y])
    cells.to_csv(tmp_path / "cells.csv", index=False)
    jbeams.fit(Selected(), tmp_path / "cells.csv", where="night != 1", **QUICK).save(
        tmp_path / "fit", report=False
    )
    fits = (
        jbeams.load(tmp_path / "fit"),
        jbeams.fit(Selected(), plain.query("night != 1").drop(columns="night"), **QUICK),
    )
    ours, theirs = (jbeams.study.run(fit, 5).runs for fit in fits)
    assert ours["on_host"].sum() == 0
    np.testing.assert_allclose(ours["mu.mean"], theirs["mu.mean"], atol=1e-5)
