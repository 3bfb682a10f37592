"""Models that a compiled run would get wrong are noticed, and go to the host."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from jbeams.inference._progress import Silent
from jbeams.study import build_run
from jbeams.study._plan import Plan
from jbeams.study._settings import Variant
from tests.study.test_compiled import KEYS, assert_mapped_as_looped
from tests.study.test_study import OWN, ROOT_N, Mean


class Centred(Mean):
    """A right model, whose `prepare` breaks the rule for measured columns."""

    def prepare(self, catalogue):
        return jbeams.Data({"y": catalogue["y"]}, {"centre": catalogue["y"].mean()})

    def log_terms(self, parameters, data):
        own = dist.Normal(parameters["mean"], 1 / ROOT_N).log_prob(data["centre"])
        return jnp.full((data.n_objects, 1), own / data.n_objects)


class Clipped(Mean):
    """No catalogue of the pilot's kind shows that."""

    def prepare(self, catalogue):
        return jbeams.Data({"y": np.minimum(catalogue["y"], 20)})


class Choosy(Mean):
    def prepare(self, catalogue):
        catalogue.reject(catalogue["y"] < -20, ["y"], "is too low.")
        return super().prepare(catalogue)


class ForItsPrior(Mean):
    def prepare(self, catalogue):
        return jbeams.Data({"y": catalogue["y"]}, {"centre": catalogue["y"].mean()})

    def priors(self, data):
        return {"mean": dist.Normal(data["centre"], 100.0)}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("model", [Centred(), Clipped(), Choosy(), ForItsPrior(), Mean()], ids=repr)
def test_a_prepare_that_computes_from_measured_columns_is_noticed(model):
    plan = Plan.of(Variant.of(OWN, {"model": model, "method": "map"}), Silent())
    assert (plan.obstacle is None) == (type(model) in {Mean, ForItsPrior})


@pytest.mark.usefixtures("float64")
def test_so_is_a_measured_column_that_is_read_under_another_name():
    class Renamed(Mean):
        def columns(self):
            return [jbeams.Column("value", aliases=("y",), shiftable=True)]

        def log_terms(self, parameters, data):
            return super().log_terms(parameters, jbeams.Data({"y": data["value"]}))

    assert Plan.of(Variant.of(OWN, {"model": Renamed(), "method": "map"}), Silent()).obstacle


def test_such_a_model_gets_its_right_answers_on_the_host():
    expected = jbeams.study.run(OWN, len(KEYS), method="map").runs["mean.mean"]
    study = jbeams.study.run(OWN, len(KEYS), method="map", model=Centred())
    assert study._record["on_host"] == len(KEYS)
    np.testing.assert_allclose(study.runs["mean.mean"], expected, atol=1e-4)
    found = assert_mapped_as_looped(build_run(OWN, method="map", model=Centred()))
    np.testing.assert_allclose(found["mean"]["mean"], expected, atol=1e-4)


@pytest.mark.integration
def test_without_that_notice_its_answers_would_be_the_pilots(monkeypatch):
    monkeypatch.setattr(Plan, "obstacle", None)
    runs = jbeams.study.run(OWN, 5, method="map", model=Centred()).runs
    assert np.ptp(runs["mean.mean"]) < 1e-4
