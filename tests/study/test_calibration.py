import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jbeams
from jbeams.study import Simulation
from jbeams.study._summary import uniformity

RUNS = 60


class Mean(jbeams.Model):
    """`power` is the factor on its log-likelihood."""

    power: float = 1.0

    def columns(self):
        return [jbeams.Column("y", shiftable=True)]

    def priors(self, data):
        return {"mean": dist.Normal(np.zeros(6), 1.0), "offset": dist.Uniform(-1, 1)}

    def log_terms(self, parameters, data):
        centre = np.tile(np.eye(6), (5, 1)) @ parameters["mean"] + parameters["offset"]
        return self.power * dist.Normal(centre).log_prob(data["y"])[:, None]

    def simulate(self, key, parameters, data):
        centre = np.tile(np.eye(6), (5, 1)) @ parameters["mean"] + parameters["offset"]
        return {"y": centre + jax.random.normal(key, centre.shape)}


SIMULATION = Simulation(Mean(), {"y": np.zeros(30)}, {"mean": np.zeros(6), "offset": 0})


def calibrate(**settings):
    return jbeams.study.run(SIMULATION, RUNS, calibrate=True, draws=500, **settings)


@pytest.mark.integration
def test_a_right_model_passes_and_shows_how_far_its_priors_narrow():
    joint = {"parameters": ["offset"], "mean": [0.3], "cov": [[0.01]]}
    study = calibrate(gaussian_prior=joint)
    assert study.passed
    assert stats.kstest(study.runs["offset.truth"], stats.norm(0.3, 0.1).cdf).pvalue > 1e-4
    narrowing = study.summary()["contraction"]
    assert narrowing["mean[0]":"mean[5]"].mean() == pytest.approx(5 / 6, abs=0.06)
    assert narrowing["offset"] < 0.6


@pytest.mark.parametrize("power", [0, 2])
@pytest.mark.integration
def test_a_likelihood_with_a_wrong_factor_fails(power):
    with pytest.warns(jbeams.FitWarning) as caught:
        study = calibrate(model=Mean(power=power))
    assert not study.passed
    assert study._record["calibration"]["log_likelihood_p"] < 1e-3
    assert any("hardly narrow" in str(each.message) for each in caught) == (power == 0)


def test_the_test_of_ranks_raises_false_alarms_at_its_level():
    ranks = np.random.default_rng(0).integers(100, size=(1000, 200))
    assert stats.kstest(list(map(uniformity, ranks)), "uniform").pvalue > 1e-4
