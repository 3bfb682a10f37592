"""What can be shown without a GPU: the programs lower for one, and never call back to the host."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from jbeams import models
from jbeams.inference._chains import Chains, _program
from jbeams.inference._compiled.sampling import Effort
from jbeams.inference._journal import Journal
from jbeams.inference._metric import Whitening
from jbeams.inference._posterior import potential_and_gradient
from jbeams.inference._progress import showing_progress
from jbeams.study._plan import plan_of
from jbeams.study._program import run_lanes
from jbeams.study._scenarios import scenario_of
from jbeams.study._settings import Variant
from tests.support import beams_table, problem

pytestmark = pytest.mark.usefixtures("float64")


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
    posterior = problem(model, table, source.systematics(), **settings).sampled
    position = np.zeros(posterior.space.size)
    assert not host_calls(potential_and_gradient, position, posterior.guiding)


def test_the_loop_of_nuts():
    posterior = replace(problem(models.Beams(), beams_table()).sampled, guide=models.Beams())
    whitening = Whitening(np.zeros(4), np.eye(4))
    chains = Chains(posterior, [], np.random.default_rng(0), None, None, Journal())
    states = jax.tree.map(lambda v: np.stack([v, v]), chains._state(np.zeros(4), whitening))
    assert not host_calls(_program(vectorised=True), states, 5, 0.8, whitening, posterior)


def test_the_program_of_a_study():
    with showing_progress(False) as progress:
        plan = plan_of(Variant.of("beams", {}), progress)
    inputs = jax.tree.map(lambda *v: np.stack(v), plan.inputs(0), plan.inputs(1))
    leaves, form = jax.tree.flatten(plan.setup)
    assert not host_calls(
        functools.partial(run_lanes, form=form), inputs, leaves, Effort(100, 0.8, 1)
    )
