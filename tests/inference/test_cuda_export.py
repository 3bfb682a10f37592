"""What can be shown without a GPU: the programs lower for one, and never call back to the host."""

import re

import jax
import numpy as np
import pytest

from jbeams import models
from jbeams.fitting._search import target_of
from jbeams.inference import _device
from jbeams.inference._density import potential_and_gradient
from jbeams.likelihood._simulator import simulate
from jbeams.study import build_run
from jbeams.study._scenarios import scenario_of
from tests.support import analysed

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.integration]


def host_calls(function, *arguments):
    leaves, form = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*jax.tree.unflatten(form, leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    calls = re.findall(r"custom_call @(\w+)|stablehlo\.(infeed|outfeed|send|recv)\b", text)
    return {call for call in map("".join, calls) if not call.startswith(("cu", "Sharding"))}


def test_a_callback_would_be_found():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert not host_calls(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3))


@pytest.mark.parametrize(
    ("model", "scenario", "settings"),
    [
        (models.Beams(weights="shift"), "beams", {"precision": "float32"}),
        (models.Line(), "line", {}),
        (models.Selected(), "selected", {"selection": {"lower": 85}}),
        (models.Selected(), "selected", {"selection": {"lower": 85, "method": "fresh-draws"}}),
        (models.Hubble(cosmology="lcdm"), "hubble", {}),
        (models.Tripp(sigma_int=0.1), "unity", {}),
        (models.Unity(), "photometric", {"precision": "float32"}),
        (models.Unity(), "unity", {}),
        (models.UnityDust(), "photometric", {"precision": "float32"}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_gradients(model, scenario, settings):
    source = scenario_of(scenario, {"n": 40})
    design, _ = source.simulation()._drawn(np.random.default_rng(0))
    table = design | {"y": np.linspace(90, 110, 40), "mB": np.full(40, 20.0)}
    target = target_of(analysed(model, table, source.systematics(), **settings))
    position = np.zeros(target.sampled.transform.size)
    assert not host_calls(potential_and_gradient, position, target.surrogate or target.sampled)


@pytest.mark.parametrize("method", ["map", "importance", "nuts"])
def test_a_whole_run_of_a_study_for_many_keys_at_once(method, monkeypatch):
    monkeypatch.setattr(_device, "is_accelerator", lambda: True)
    run = build_run("selected", method=method, calibrate=method != "map", chains=2)
    assert not host_calls(jax.vmap(run), np.zeros((3, 2), np.uint32))


def test_the_simulator():
    analysis = analysed(models.Selected(), {"y": [1, 2, 4]}, selection={"lower": 0})
    arguments = (
        jax.random.PRNGKey(0),
        {"mu": 1.0, "sigma": 1.0},
        100,
        analysis.posterior.likelihood,
    )
    assert not host_calls(simulate, *arguments)
