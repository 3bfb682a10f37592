"""Sums by blocks, in float32 and over devices, against the plain sum on one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import jbeams
from jbeams.fitting import _search as search
from jbeams.fitting._search import target_of
from jbeams.inference._density import compiled_potential
from jbeams.likelihood._summation import FEW_OBJECTS
from jbeams.mixture._sums import total_log_likelihood
from jbeams.models import Beams, Hubble
from jbeams.study._scenarios import HubbleScenario
from tests.support import analysed, beams_table, fit_quietly

ROOT = Path(__file__).parents[2]
SHORT = {"chains": 2, "warmup": 20, "draws": 10, "starts": 2}


@pytest.mark.parametrize("species", [1, 2, 4])
def test_the_total_and_its_gradient_are_those_of_scipy(float64, species):
    terms = np.random.default_rng(0).normal(0, 300, (101, species))
    terms[::7, 1:] = -np.inf
    value, gradient = jax.jit(jax.value_and_grad(total_log_likelihood))(terms)
    assert value == pytest.approx(special.logsumexp(terms, axis=1).sum(), rel=1e-13)
    np.testing.assert_allclose(gradient, special.softmax(terms, axis=1), atol=1e-14)


def with_systematics(count):
    table = HubbleScenario(n=count).catalogue(seed=0)
    shifts = pd.DataFrame({"name": table["name"], "systematic": table["name"] % 3})
    return Hubble(weights="shift"), table, shifts.assign(d_mu=0.05 * table["z"])


def test_blocks_give_the_plain_sum(float64):
    analysis = analysed(*with_systematics(FEW_OBJECTS + 77), precision="float32")
    position = np.linspace(-0.3, 0.1, analysis.posterior.transform.size)
    target = target_of(analysis)
    plain, blocked, rough = (
        compiled_potential(p)(position)
        for p in (analysis.posterior, target.density, target.sampled)
    )
    assert analysis.summation.block < FEW_OBJECTS
    for found, error in ((blocked, 1e-11), (rough, 1e-4)):
        assert found[0] == pytest.approx(plain[0], rel=error)
        np.testing.assert_allclose(found[1], plain[1], atol=error * np.abs(plain[1]).max())


def test_a_model_whose_rows_depend_on_each_other_is_left_whole():
    class Centred(jbeams.Model):
        def columns(self):
            return [jbeams.Column("y")]

        def priors(self, data):
            return {"sd": dist.Uniform(0.1, 9)}

        def log_terms(self, parameters, data):
            return dist.Normal(jnp.mean(data["y"]), parameters["sd"]).log_prob(data["y"])[:, None]

    table = beams_table(size=FEW_OBJECTS)
    assert analysed(Centred(), table).summation is None
    with pytest.raises(jbeams.InputError, match="object by object"):
        analysed(Centred(), table, precision="float32")


def test_a_search_on_part_of_a_catalogue_ends_at_the_mode_of_all(monkeypatch):
    table = beams_table(size=12_000)
    whole = fit_quietly(Beams(), table, method="map", starts=4).summary()
    monkeypatch.setattr(search, "MANY_OBJECTS", 10_000)
    monkeypatch.setattr(search, "_SKETCH", 2000)
    sketched = fit_quietly(Beams(), table, method="map", starts=4).summary()
    assert (abs(sketched["mean"] - whole["mean"]) < 0.01 * whole["sd"]).all()
    np.testing.assert_allclose(sketched["sd"], whole["sd"], rtol=0.01)


def test_more_devices_than_there_are():
    with pytest.raises(jbeams.InputError, match="devices = 999: JAX has"):
        analysed(Beams(), beams_table(), devices=999)


@pytest.mark.integration
def test_several_devices_give_the_gradient_of_one(float64):
    selection = {"upper": 50, "width": 2, "method": "fresh-draws", "injected": 10_000}
    analysis = analysed(*with_systematics(2501), selection=selection, devices=2)
    sampled = target_of(analysis).sampled
    assert len(sampled.data["mu"].addressable_shards[0].data) == 1251
    position = np.linspace(-0.3, 0.1, analysis.posterior.transform.size)
    one, two = (compiled_potential(p)(position) for p in (analysis.posterior, sampled))
    for a, b in zip(one, two, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)


@pytest.mark.integration
def test_several_devices_give_the_fit_of_one():
    one, two = (fit_quietly(Beams(), beams_table(), devices=n, **SHORT) for n in (1, 2))
    np.testing.assert_allclose(one.summary()["mean"], two.summary()["mean"], rtol=1e-4)


@pytest.mark.skipif(jax.__version_info__[:2] == (0, 12), reason="it hangs across hosts' CPUs")
@pytest.mark.slow
def test_two_processes_give_what_one_does(tmp_path):
    beams_table().to_csv(tmp_path / "beams.csv", index=False)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pairs = [f"{key}={value}" for key, value in SHORT.items()]
    script = [sys.executable, ROOT / "examples/two_hosts.py", address, "2"]
    local = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen([*script, index, "beams.csv", "out", *pairs], cwd=tmp_path, env=local)
        for index in "01"
    ]
    try:
        assert [process.wait(150) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    one, two = fit_quietly(Beams(), beams_table(), **SHORT), jbeams.load(tmp_path / "out")
    np.testing.assert_allclose(one.summary()["mean"], two.summary()["mean"], rtol=1e-4)
