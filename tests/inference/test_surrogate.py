"""NUTS under a surrogate that is wrong on purpose."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jbeams
from tests.support import assert_moments

TABLE = {"y": [0.0]}


class Costly(jbeams.Model, jbeams.HasSurrogate):
    """A unit normal. Its surrogate lies `shift` to one side, and is wider."""

    shift: float
    is_surrogate: bool = False

    def columns(self):
        return [jbeams.Column("y")]

    def priors(self, data):
        return {"x": dist.Uniform(-20, 20)}

    def log_terms(self, parameters, data):
        x = (parameters["x"] - self.shift) / 1.2 if self.is_surrogate else parameters["x"]
        return -0.5 * (x - data["y"][:, None]) ** 2

    def surrogate(self):
        return Costly(shift=self.shift, is_surrogate=True)


def test_the_draws_and_their_density_are_the_models_own():
    result = jbeams.fit(Costly(shift=0.4), TABLE, draws=4000)
    assert_moments(result.summary().loc["x"], mean=0, sd=1)
    x, statistics = result.inference_data["posterior"]["x"], result.inference_data["sample_stats"]
    refused = statistics["refused"].values[:, 1:]
    assert refused.any()
    assert not np.diff(x)[refused].any()
    position = dist.Normal().icdf((x.values + 20) / 40)
    assert np.ptp(statistics["lp"].values + (x.values**2 + position**2) / 2) < 1e-3


@pytest.mark.slow
def test_a_poor_surrogate_is_dropped():
    result = jbeams.fit(Costly(shift=3), TABLE)
    assert_moments(result.summary().loc["x"], mean=0, sd=1)
    assert "refused" not in result.inference_data["sample_stats"]


def test_the_method_map_has_no_use_for_it():
    result = jbeams.fit(Costly(shift=3), TABLE, method="map")
    assert result.summary().loc["x", "mean"] == pytest.approx(0, abs=1e-3)


def test_such_a_fit_resumes_to_the_same_draws(tmp_path):
    def draws():
        return jbeams.fit(Costly(shift=0.4), TABLE, checkpoint=tmp_path).inference_data["posterior"]

    whole, sampling = draws(), list(tmp_path.glob("chains-4-*"))
    assert sampling
    for file in sampling:
        file.unlink()
    assert draws().equals(whole)
