"""A study's run as a function of a key alone, for users to map as they like."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jbeams._errors import FitWarning, InputError
from jbeams.analysis._settings import Method
from jbeams.inference import _device
from jbeams.inference._programs import compiled
from jbeams.inference._progress import Silent
from jbeams.inference._tracing import is_traced
from jbeams.likelihood._contract import Model
from jbeams.results._fit import FitNumbers
from jbeams.study._batch import FAILURE, host_run
from jbeams.study._designer import PreparedDesign
from jbeams.study._plan import Plan
from jbeams.study._run import Experiment, Outcome, run
from jbeams.study._settings import subject_of, variants
from jbeams.study._simulation import Simulation

_FIELDS = ("truth", "mean", "sd", "ess")
_MOST_DESIGNS, _MOST_ROWS = 100, 100_000


def build_run(
    source: str | Simulation | FitNumbers,
    *,
    model: Model | None = None,
    method: Method | None = None,
    **settings: Any,
) -> Callable[[Array], dict[str, Any]]:
    """Returns one run of a study as a pure function of a key, for `jax.jit` and `jax.vmap`.

    The function simulates a catalogue and fits it, in float64. It gives a mapping with `truth`,
    `mean`, `sd` and `ess`, each by parameter, and `ok`. Where `ok` is False the other numbers
    cannot be trusted: `jbeams.study.run` would fit that catalogue again, as a fit would. On
    a CPU, `jax.vmap` takes the keys in turn, so that no run waits for a slower one.

    A design or a truth that is a function of a NumPy generator cannot be compiled. Up to 100 of
    them are drawn here, with 100,000 rows in all, and each key picks one.

    If the model's `prepare` computes from measured columns, no run can be compiled. The function
    then calls back to the host, and is as slow as a fit.

    Args:
        source: The name of a scenario, a `Simulation`, or the `Result` of a fit.
        model: What is fitted. By default the scenario's model, or the one that simulates.
        method: "nuts" (the default), "importance" or "map". The last has no `ess`, but NaN.
        settings: Those of `jbeams.study.run` that say what to simulate and how to fit it, such as
            `sim`, `truth` and `calibrate`. The `seed` is that of the pilot and the designs.

    Raises:
        InputError: For a bad source or settings.

    Warns:
        FitWarning: For each warning about the pilot.
    """
    given = settings | {"model": model, "method": method}
    subject, config = subject_of(source, {k: v for k, v in given.items() if v is not None})
    swept, _, (variant, *_) = variants(subject, config)
    if swept is not None:
        raise InputError(f"A run takes no sweep. Build one for each value of {swept}.")
    with jax.enable_x64():
        plan = Plan.of(variant, Silent())
        for message in (*getattr(subject, "warnings", ()), *plan.warnings()):
            warnings.warn(message, FitWarning, stacklevel=2)
        of_key = _on_the_host(plan) if plan.obstacle else _with_designs(plan)
    names, sealed = list(plan.pilot.reported), of_key if plan.obstacle else _sealed(of_key)

    def run_of(key: Array) -> dict[str, Any]:
        data = jax.random.key_data(key)
        if is_traced(data) and not jax.config.read("jax_enable_x64"):
            found = sealed(data)
        else:
            with jax.enable_x64():
                found = of_key(data)
        by_name = {field: dict(zip(names, found[field], strict=True)) for field in _FIELDS}
        return by_name | {"ok": found["ok"]}

    return run_of


def _with_designs(plan: Plan) -> Callable[[Array], Outcome]:
    rows = plan.pilot.n_objects if plan.variant.simulation._varies else 1
    count = min(max(_MOST_ROWS // rows, 1), _MOST_DESIGNS)
    each = [plan.design_of(plan.generator_of(index)) for index in range(count)]
    designs = jax.device_put(jax.tree.map(lambda *values: np.array(values), *each))
    one = _with_one_design.bound((designs, plan.experiment))
    in_turn = one if _device.is_accelerator() else jax.custom_batching.sequential_vmap(one)
    return lambda key_data: (in_turn if is_traced(key_data) else one)(key_data)


@compiled
def _with_one_design(key_data: Array, given: tuple[PreparedDesign, Experiment]) -> Outcome:
    key, (designs, experiment) = jax.random.wrap_key_data(key_data), given
    chosen = jax.random.randint(jax.random.fold_in(key, 2**31 + 1), (), 0, len(designs.fits))
    found = run(key, jax.tree.map(lambda values: values[chosen], designs), experiment)
    return _published(found, found["ok"])


def _on_the_host(plan: Plan) -> Callable[[Array], Outcome]:
    def fitted(key_data: Any) -> Outcome:
        with jax.enable_x64():
            key_data = np.asarray(key_data)
            rng = np.random.default_rng(key_data)
            found = host_run(plan, jax.random.wrap_key_data(key_data), rng)
        return _published(found, np.bool_(not found[FAILURE]))

    def as_words(key_data: Any) -> Outcome:
        """A callback's thread may be in float32, and would round a float64."""
        found = fitted(key_data)
        return found | {f: np.array(found[f], float)[:, None].view(np.uint32) for f in _FIELDS}

    def of_key(key_data: Array) -> Outcome:
        if not is_traced(key_data):
            return fitted(key_data)
        words = jax.ShapeDtypeStruct((len(plan.pilot.reported), 2), np.uint32)
        shapes = dict.fromkeys(_FIELDS, words) | {"ok": jax.ShapeDtypeStruct((), bool)}
        found = jax.pure_callback(as_words, shapes, key_data, vmap_method="sequential")
        with jax.enable_x64():
            numbers = {f: jax.lax.bitcast_convert_type(found[f], np.float64) for f in _FIELDS}
            return _published(numbers, found["ok"])

    return of_key


def _published(found: Outcome, ok: Any) -> Outcome:
    unknown = np.full(len(found["truth"]), np.nan)
    return {field: list(found.get(field, unknown)) for field in _FIELDS} | {"ok": ok}


def _sealed(function: Callable[[Array], Outcome]) -> Callable[[Array], Outcome]:
    """Returns a function that stays in float64 inside a program of float32.

    JAX lowers and batches a whole program in one precision, so this one is lowered beforehand.
    """

    @functools.cache
    def exported(shape: tuple[int, ...]) -> Any:
        with jax.enable_x64():
            return jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(shape, np.uint32))

    @functools.cache
    def batched() -> Callable[[Array], Outcome]:
        return _sealed(jax.vmap(function))

    @jax.custom_batching.custom_vmap
    def call(key_data: Array) -> Outcome:
        return exported(key_data.shape).call(key_data)

    @call.def_vmap
    def _(size: int, is_batched: list[bool], key_data: Array) -> tuple[Outcome, Any]:
        found = batched()(key_data)
        return found, jax.tree.map(lambda _: True, found)

    return call
