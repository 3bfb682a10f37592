import json

import numpyro.distributions as dist
import pandas as pd
import pytest

import jbeams
from jbeams.models import UnityDust
from tests.support import SIGMAS, analysed, fit_quietly


@pytest.fixture
def union3(public_data):
    folder = public_data / "union3"
    reference = json.loads((public_data / "union3/reference.json").read_text())["parameters"]
    return folder / "union3.csv", folder / "union3_systematics.csv.gz", pd.DataFrame(reference).T


def test_the_release_is_read_whole(union3):
    analysis = analysed(UnityDust(), jbeams.read(union3[0]), jbeams.read(union3[1]))
    assert len(analysis.catalogue["name"]) == 2085
    assert (len(analysis.labels["sigma_int"]), len(analysis.labels["systematics"])) == (25, 515)
    assert {name for name in analysis.reported if "[" not in name} == set(union3[2].index)


@pytest.mark.slow
def test_the_default_fit_gives_the_published_result(union3, command):
    table, systematics, reference = union3
    status, out, err = command("fit", "unity-dust", table, "--systematics", systematics, "--json")
    assert status == 0, err
    summary = pd.DataFrame(json.loads(out)["parameters"]).T
    assert summary.loc["omega_m", "mean"] == pytest.approx(0.334, abs=0.005)
    assert 0.022 < summary.loc["omega_m", "sd"] < 0.027
    offsets = (summary.loc[reference.index, "mean"] - reference["mean"]) / reference["sd"]
    assert offsets.abs().max() < 0.3
    alone = jbeams.fit(UnityDust(), table).summary().loc["omega_m"]
    left = (alone["sd"] / summary.loc["omega_m", "sd"]) ** 2
    by_chance = left * (8 / alone["ess"] + 8 / summary.loc["omega_m", "ess"]) ** 0.5
    budget = json.loads(out)["error_budget"]["omega_m"]
    assert budget["statistical"] == pytest.approx(left, abs=SIGMAS * by_chance)
    pulls = json.loads(out)["prior_pulls"]["omega_m"]
    assert max(pulls, key=pulls.get) == "m_cut"
    assert sum(pulls.values()) == pytest.approx(0.007, abs=0.003)


class WiderLimits(UnityDust):
    """The prior of the limits has half its weight."""

    def priors(self, data):
        own = (found := dict(super().priors(data)))["m_cut"]
        mean, sd = own.base_dist.loc, own.base_dist.scale * 2**0.5
        return found | {"m_cut": dist.TruncatedNormal(mean, sd, low=own.low, high=own.high)}


@pytest.mark.slow
def test_a_wider_prior_takes_back_its_part_of_the_pull(union3):
    settings = {"systematics": union3[1], "draws": 1000, "loo": False}
    fits = [fit_quietly(model, union3[0], **settings) for model in (UnityDust(), WiderLimits())]
    usual, wider = (fit.summary().loc["omega_m"] for fit in fits)
    error = usual["sd"] * (1 / usual["ess"] + 1 / wider["ess"]) ** 0.5
    pull = fits[0]._record["prior_pulls"]["omega_m"]["m_cut"]
    assert usual["mean"] - wider["mean"] == pytest.approx(pull / 2, abs=SIGMAS * error)
