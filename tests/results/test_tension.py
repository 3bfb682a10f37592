"""Tension between fits: its value, its calibration, and the fits that it refuses."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams._tension import tension_of
from jbeams.models import Hubble
from tests.support import SIGMAS, fit_quietly


class Mean(jbeams.Model):
    def columns(self):
        return [jbeams.Column("y")]

    def priors(self, data):
        return {"mu": dist.Uniform(-100, 100)}

    def log_terms(self, parameters, data):
        return dist.Normal(parameters["mu"]).log_prob(data["y"])[:, None]


def fitted(table, model=None, **settings):
    return fit_quietly(model or Mean(), table, method="map", starts=1, **settings)


def sample(seed, mean=0.0, **columns):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(mean, 1, 50), **columns})


def test_two_means_differ_by_their_errors():
    first, second = sample(0), sample(1, 0.7)
    found = jbeams.tension(fitted(first), fitted(second))
    apart, error = first["y"].mean() - second["y"].mean(), np.sqrt(2 / 50)
    assert found.differences.loc["mu"].tolist() == pytest.approx([apart, error], rel=2e-3)
    assert found.sigma == pytest.approx(abs(apart) / error, rel=2e-3)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(found.sigma))


@pytest.mark.slow
def test_the_p_values_of_surveys_of_one_universe_are_uniform():
    model, rng = Hubble(cosmology="flat-wcdm"), np.random.default_rng(0)
    z = np.geomspace(0.02, 1.2, 300)
    mu = jbeams.cosmology.distance_modulus(jbeams.cosmology.distance_grid(z), omega_m=0.3)

    def survey():
        table = {"z": z, "mu": mu + rng.normal(0, 0.05, z.size), "mu_err": np.full(z.size, 0.05)}
        return fit_quietly(model, table, starts=1, loo=False)

    chances = [tension_of(survey(), survey(), None).p_value for _ in range(200)]
    assert stats.kstest(chances, "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)


NAMES = [f"{2000 + index}ab" for index in range(100)]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (sample(0), sample(0), "50 objects"),
        (sample(0), pd.concat([sample(0)[::5], sample(1)[:40]]), r"10 objects \(1, 6, 11"),
        (sample(0, name=NAMES[:50]), sample(1, name=[f"SN {n}" for n in NAMES[49:99]]), "2049ab"),
    ],
)
def test_shared_objects_are_refused(first, second, message):
    with pytest.raises(jbeams.InputError, match=f"share .*{message}"):
        jbeams.tension(fitted(first), fitted(second))


def test_names_that_count_and_values_that_are_rounded_meet_by_chance():
    first, second = (sample(seed, name=[f"SN{n}" for n in range(50)]).round(1) for seed in (0, 1))
    assert jbeams.tension(fitted(first), fitted(second)).warnings == []


def test_parts_of_one_table_are_independent_unless_they_overlap():
    table = pd.concat([sample(0), sample(1)], ignore_index=True).assign(order=range(100))
    low, high, middle = (fitted(table, cuts={"order": (n, n + 49)}) for n in (0, 50, 1))
    assert jbeams.tension(low, high).sigma == jbeams.tension(high, low).sigma
    with pytest.raises(jbeams.InputError, match=r"share 1 object \(51\)"):
        jbeams.tension(middle, high)


def test_a_shared_term_is_refused_and_a_shared_prior_is_named():
    def calibration(parameters):
        return -(parameters["mu"] ** 2)

    with pytest.raises(jbeams.InputError, match="share calibration"):
        jbeams.tension(*(fitted(sample(seed), terms=[calibration]) for seed in (0, 1)))
    with pytest.warns(jbeams.FitWarning, match="the same prior.mu"):
        jbeams.tension(*(fitted(sample(seed), prior={"mu": "normal(0, 9)"}) for seed in (0, 1)))


@pytest.mark.integration
def test_from_the_command_line_with_and_without_blinding(command):
    fits = {"a": (1, None), "b": (2, None), "c": (1, "one"), "d": (2, "one"), "e": (2, "two")}
    for out, (seed, phrase) in fits.items():
        command("simulate", "hubble", "--out", f"{out}.csv", "--seed", seed)
        blind = ["--blind", phrase] if phrase else []
        assert command("fit", "hubble", f"{out}.csv", "--method=map", "--out", out, *blind)[0] == 0
    plain, blinded = (
        json.loads(command("compare", *p, "--tension", "--json")[1]) for p in ("ab", "cd")
    )
    assert list(plain["differences"]) == ["omega_m"]
    assert blinded["sigma"] == pytest.approx(plain["sigma"])
    assert f"tension: {plain['sigma']:.1f} sigma" in command("compare", "a", "b", "--tension")[1]
    for arguments, message in {
        "a d --tension": "same phrase",
        "c e --tension": "same phrase",
        "a a --tension": "The fits share",
        "a b e --tension": "two fits, not 3",
        "a b --tension --parameter omegam": "Did you mean 'omega_m'",
        "a b --parameter omega_m": "goes with --tension",
    }.items():
        status, _, error = command("compare", *arguments.split())
        assert (status, message in error) == (2, True), error
