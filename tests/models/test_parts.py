"""A user's model that holds the public parts, against the built-in one."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pydantic
import pytest

import jbeams
from examples.own_supernovae import Candles
from jbeams import parts
from jbeams.models import Bao, Hubble, Tripp, Unity, UnityDust
from jbeams.tables._table import as_table
from tests.laws import cells as c
from tests.pairs import features as f
from tests.pairs.cases import CASES
from tests.support import fit_quietly

EVERYTHING = parts.Survey(
    calibrators=parts.Calibrators(),
    redshifts=parts.PhotometricRedshifts(range=(0.01, 1.3), nodes=48),
)


@pytest.mark.integration
def test_a_fit_has_hubbles_likelihood_with_every_part_and_probe(float64):
    cell = c.cell_of("ladder", c.photo_z, c.simulations, f.bao, c.cmb)
    value, slopes, _ = c.log_likelihood(cell)
    cell.model = Candles(survey=EVERYTHING)
    found, own_slopes, _ = c.log_likelihood(cell)
    assert found == pytest.approx(value, abs=1e-4)  # each finds the mode of the simulations anew
    assert own_slopes.keys() == slopes.keys() >= {"h0", "simulation_pull", "redshift_density"}
    for name, slope in slopes.items():
        np.testing.assert_allclose(own_slopes[name], slope, rtol=1e-5, atol=1e-4)


@pytest.mark.integration
@pytest.mark.parametrize("more", [(), pytest.param((c.photo_z, c.cmb), marks=pytest.mark.slow)])
def test_so_it_has_hubbles_fit_comparison_and_study(more):
    cell = c.cell_of("ladder", c.simulations, f.bao, *more)
    survey = EVERYTHING if more else parts.Survey(calibrators=parts.Calibrators())
    wider = survey.model_copy(update={"cosmology": parts.Cosmology(family="flat-wcdm")})
    given = cell.settings | {"method": "map", "prior": {"abs_mag": "uniform(-21, -18)"}}

    def answers(*models):
        fits = [fit_quietly(model, cell.table, **given) for model in models]
        with pytest.warns(jbeams.FitWarning):
            study = jbeams.study.run(fits[0], 3, truth={"w0": -0.9}).runs
        return fits[0].summary(), jbeams.compare(fits)["delta_chi2"], study.filter(like=".mean")

    ours = answers(Candles(survey=survey), Candles(survey=wider))
    theirs = answers(cell.model, cell.model.model_copy(update={"cosmology": "flat-wcdm"}))
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other.reindex_like(own), rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("kind", [Hubble, Bao, Tripp, Unity, UnityDust])
def test_a_subclass_of_a_built_in_model_passes_every_call_on_to_its_part(kind):
    uncalled = {n for n in dir(jbeams.Part) if n[0] != "_"} - {*dir(pydantic.BaseModel)}

    def noting(name):
        def method(self, *arguments):
            uncalled.discard(name)
            return getattr(jbeams.Part, name)(self, *arguments)

        return method

    Noting = type("Noting", (jbeams.Part,), {name: noting(name) for name in uncalled})

    class Own(kind):
        noting: Noting = Noting()

    bao = {"z": [0.5], "value": [13.0], "value_err": [0.2], "quantity": ["DM_over_rs"]}
    table = as_table(bao if kind is Bao else CASES[kind.name].table, "the table")
    model, point = Own().for_terms(()).for_priors(()), defaultdict(lambda: 0.3)
    catalogue = jbeams.Catalogue(table, model.for_table(table, {})[0].columns())
    data = model.for_catalogue(catalogue).prepare(catalogue)
    model.covariance_file(table), model.priors(data), model.guess(data), model.quantities()
    model.derived(point), model.ceilings(point), model.centres(), model.ridge_parameter()
    model.review_summary(pd.DataFrame({"mean": [0.3], "sd": 0.1}, ["omega_m"]), data)
    assert uncalled == set()


def test_and_its_priors_reach_the_fit():
    class Drift(jbeams.Part):
        def priors(self, data):
            return {"drift": 0.5}

    class Own(Hubble):
        drift: Drift = Drift()

    cell = c.cell_of("hubble", c.cmb)
    cell.model = Own()
    assert c.analysed(cell).parameters.fixed["drift"] == 0.5


def test_parts_in_the_wrong_place_are_refused():
    with pytest.raises(TypeError, match="Composite last"):

        class Own(jbeams.Composite, jbeams.NormalSpecies):
            pass

    with pytest.raises(ValueError, match="need light_curves"):
        parts.Survey(limits=parts.MagnitudeLimits())
    with pytest.raises(jbeams.InputError, match="takes no simulations"):
        Bao().for_simulations()
