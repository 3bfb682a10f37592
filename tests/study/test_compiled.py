"""The compiled run as a function of a key: mapped, looped and batched."""

import gc
import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import jbeams
from jbeams.inference import _device, _programs, _workers
from jbeams.inference._progress import Silent
from jbeams.study import Simulation, _batch, _executors, _plan, build_run
from jbeams.study._plan import Plan
from jbeams.study._scenarios import SCENARIOS
from jbeams.study._settings import Variant
from tests import gpu
from tests.study.test_study import OWN, ROOT_N, Mean

KEYS = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(3))
SHORT = {"nuts": {"warmup": 20, "draws": 100, "max_draws": 100}}
"""A long chain on a curved posterior magnifies rounding to the Monte Carlo error."""
LARGE = {"unity": {}, "photometric": {"n": 400}, "ladder": {"n": 400}}
"""A smaller survey of `unity` would take longer, since map integrates its coefficients out."""
NEARLY_NORMAL = ("beams", "regression", "hubble")


def assert_mapped_as_looped(run):
    mapped, looped = jax.jit(jax.vmap(run))(KEYS), [run(key) for key in KEYS]
    assert set(mapped) == {"truth", "mean", "sd", "ess", "ok"}
    for place, one in enumerate(jax.device_get(looped)):
        for name, sd in one["sd"].items():
            found = [np.asarray(mapped[field][name])[place] for field in ("mean", "sd")]
            np.testing.assert_allclose(found, [one["mean"][name], sd], rtol=0, atol=1e-3 * sd)
        assert np.asarray(mapped["ok"])[place] == one["ok"]
    return jax.device_get(mapped)


def test_a_run_is_a_function_of_a_key_even_where_jax_is_in_float32():
    found = assert_mapped_as_looped(build_run(OWN, method="map"))
    study = jbeams.study.run(OWN, len(KEYS), method="map")
    assert found["ok"].all()
    assert study._record["on_host"] == 0
    np.testing.assert_allclose(found["mean"]["mean"], study.runs["mean.mean"], rtol=1e-12)
    np.testing.assert_allclose(found["sd"]["mean"], 1 / ROOT_N, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("scenario", "method"),
    [(s, m) for s in SCENARIOS for m in gpu.METHODS if not (s in LARGE and m == "nuts")],
)
def test_every_scenario_is_mapped_as_it_is_looped(scenario, method):
    run = build_run(scenario, method=method, sim=LARGE.get(scenario, {}), **SHORT.get(method, {}))
    assert "callback" not in str(jax.make_jaxpr(run)(KEYS[0]))
    assert_mapped_as_looped(run)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("scenario", [s for s in SCENARIOS if s not in NEARLY_NORMAL])
def test_whole_chains_are_so_within_their_error_and_ignore_their_neighbours(scenario):
    """For a large model, even a short chain magnifies rounding so far."""
    run = build_run(scenario, sim=LARGE.get(scenario, {}))
    assert "callback" not in str(jax.make_jaxpr(run)(KEYS[0]))
    program = jax.jit(jax.vmap(run))
    mapped, turned = jax.device_get((program(KEYS), program(KEYS[::-1])))
    jax.tree.map(lambda one, other: np.testing.assert_array_equal(one, other[::-1]), mapped, turned)
    looped = jax.tree.map(lambda *values: np.array(values), *map(run, KEYS))
    both = mapped["ok"] & looped["ok"]  # a slow chain may pass the criteria by one route only
    assert both.sum() >= 2
    ours, theirs = (
        {
            field: [v for values in each[field].values() for v in values[both]]
            for field in gpu.FIELDS
        }
        for each in (mapped, looped)
    )
    assert gpu.disagreement(ours, theirs) < 1


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["map", "importance", "nuts"])
@pytest.mark.parametrize("scenario", ["beams", "line", "regression", "selected", "hubble"])
def test_so_they_are_side_by_side_as_on_a_gpu(scenario, method, monkeypatch):
    monkeypatch.setattr(_device, "is_accelerator", lambda: True)
    assert_mapped_as_looped(build_run(scenario, method=method, **SHORT.get(method, {})))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("scenario", NEARLY_NORMAL)
def test_so_are_whole_chains_where_the_posterior_is_nearly_normal(scenario):
    assert assert_mapped_as_looped(build_run(scenario))["ok"].all()


@pytest.mark.usefixtures("float64")
def test_a_cpu_gets_no_batches_of_linear_algebra_on_which_it_can_hang():
    text = jax.jit(jax.vmap(build_run(OWN, method="map"))).lower(KEYS).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d)"', text)) == {"0"}


@pytest.mark.parametrize(
    ("scenario", "method"),
    [("selected", "map"), pytest.param("photometric", "nuts", marks=pytest.mark.slow)],
)
def test_the_program_that_is_compiled_beside_the_pilot_serves_the_runs(
    scenario, method, monkeypatch
):
    counts, run_batch = [], _batch.run_batch

    def noted(*arguments):
        counts.append(len(_programs._executables(_batch._over_groups)))
        found = run_batch(*arguments)
        counts.append(len(_programs._executables(_batch._over_groups)))
        return found

    _programs._executables(_batch._over_groups).clear()
    monkeypatch.setattr(_executors, "run_batch", noted)
    monkeypatch.setattr(_workers, "_usable_cores", lambda: 2)
    jbeams.study.run(scenario, 2, method=method, sim={"n": 400})
    assert counts == [1] * 4


def test_a_sweep_is_refused():
    with pytest.raises(jbeams.InputError, match=r"one for each value of sim\.mean"):
        build_run(OWN, sweep={"sim.mean": [1, 2]})


def test_each_run_has_a_design_and_a_truth_of_its_own():
    class Weighted(Mean):
        def columns(self):
            return [*super().columns(), jbeams.Column("y_err")]

        def prepare(self, catalogue):
            return jbeams.Data({"y": catalogue["y"], "weight": catalogue["y_err"] ** -2})

        def log_terms(self, parameters, data):
            return -0.5 * (data["weight"] * (data["y"] - parameters["mean"]) ** 2)[:, None]

        def simulate(self, key, parameters, data):
            noise = jax.random.normal(key, data["y"].shape)
            return {"y": parameters["mean"] + noise * data["weight"] ** -0.5}

    def design(rng):
        return {"y_err": rng.uniform(0.5, 2, 4)}

    varied = Simulation(Weighted(), design, lambda rng: {"mean": rng.normal()})
    runs = jbeams.study.run(varied, 6, method="map").runs
    for index, row in runs.iterrows():
        errors = design(rng := np.random.default_rng([0, index, 1]))["y_err"]
        assert row["mean.sd"] == pytest.approx(np.sum(errors**-2) ** -0.5, rel=1e-4)
        assert (row["mean.truth"], row["on_host"]) == (rng.normal(), 0)


@pytest.mark.integration
def test_a_slow_chain_draws_on_inside_the_program():
    """So few draws seldom reach the criteria."""
    runs = jbeams.study.run(OWN, 20, draws=150).runs
    assert runs["on_host"].sum() == 0
    assert runs["mean.ess"].min() >= 100
    assert runs["mean.rhat"].max() <= 1.05


@pytest.mark.usefixtures("float64")
def test_a_run_leaves_nothing_that_waits_for_the_garbage_collector():
    """The command collects seldom, so a cycle of references would hold thousands of tables."""
    varied = replace(OWN, design=lambda rng: {"y": rng.normal(size=ROOT_N**2)})
    plan = Plan.of(Variant.of(varied, {"method": "map"}), Silent())
    plan.design_of(plan.generator_of(0))
    gc.collect()
    assert all(plan.design_of(plan.generator_of(index)).fits for index in range(1000))
    assert gc.collect() < 1000  # other tests may have left a few


@pytest.mark.usefixtures("float64")
def test_costly_runs_return_to_python_often_and_get_the_same_answers(monkeypatch):
    plan, sizes = Plan.of(Variant.of(OWN, {"method": "map"}), Silent()), []
    compiled_runs = _batch.compiled_runs
    monkeypatch.setattr(
        _batch, "compiled_runs", lambda p, some: sizes.append(len(some)) or compiled_runs(p, some)
    )
    found = []
    for seconds in (1e9, 0):  # as if every run were cheap, and then costly
        monkeypatch.setattr(_plan, "_SECONDS_AT_ONCE", seconds)
        found.append(_batch.run_batch(replace(plan), range(5)))
    assert sizes == [1, 4, 1, 1, 1, 1, 1]
    assert found[0].equals(found[1])


@pytest.mark.usefixtures("float64")
def test_a_gpu_takes_as_many_runs_as_its_memory_holds(monkeypatch):
    plan = Plan.of(Variant.of(OWN, {"method": "map"}), Silent())

    def width(gigabytes, **changes):
        monkeypatch.setattr(_device, "memory", lambda: gigabytes * 10**9)
        settings = plan.variant.settings.model_copy(update=changes)
        return replace(plan, variant=replace(plan.variant, settings=settings)).width

    assert width(1) == width(1, width=4) == 1
    monkeypatch.setattr(_device, "is_accelerator", lambda: True)
    assert 1 == width(1e-6) < width(0.1, method="nuts") < width(0.1) < width(100) == 1024
    assert width(0.1, method="nuts", chains=8) < width(0.1, method="nuts")


@pytest.mark.parametrize("ess", [[], [1000.0] * 3])
def test_the_check_of_a_gpu_finds_a_wrong_answer(ess):
    right = {"mean": [1.0] * 3, "sd": [0.1] * 3, "ess": ess}
    assert gpu.disagreement(right, right) == 0
    for wrong in ({"mean": [1, 1.03, 1]}, {"sd": [0.1, 0.1, 0.15]}, {"mean": [np.nan, 1, 1]}):
        assert gpu.disagreement(right | wrong, right) > 1
