"""From a variant of a study to all that a worker needs, by way of one pilot catalogue."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jbeams._errors import InputError
from jbeams.inference._modes import find_modes
from jbeams.inference._posterior import compiled_potential
from jbeams.inference._problem import Problem, pose
from jbeams.inference._selection.precision import assess_selection, precision_at
from jbeams.inference._workers import Progress
from jbeams.models._contract import Data
from jbeams.study._program import Inputs, Setup
from jbeams.study._scenarios import Scenario
from jbeams.study._settings import Variant
from jbeams.study._simulation import Simulation, true_catalogue
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._reading import read
from jbeams.tables._table import as_table

_PILOT_STARTS = 4
_BYTES_PER_OBJECT = 20_000  # for a gradient of the costliest model, with room to spare
_WIDEST = 1024


@dataclass(frozen=True)
class Plan:
    """It holds NumPy arrays only, so that it reaches a worker in full precision.

    Attributes:
        defaults: The true values that the simulating model fixes by itself.
        stand_ins: The pilot's measured columns, for each run's design to be checked with.
        fingerprint: Of the pilot, by which a resumed study knows a changed simulation.
    """

    setup: Setup
    simulation: Simulation
    defaults: Mapping[str, Any]
    headers: Mapping[str, str]
    stand_ins: Mapping[str, Any]
    names: tuple[str, ...]
    warmup: int
    width: int | None
    fingerprint: str
    warnings: tuple[str, ...]

    def inputs(self, index: int) -> Inputs:
        design, truth = self.simulation._drawn(np.random.default_rng([self.setup.seed, index, 1]))
        design.pop("name", None)  # no program reads names, and they are slow to check
        simulated = self.setup.source.prepare(true_catalogue(self.setup.source, design))
        inputs = Inputs(index, {**self.defaults, **truth}, simulated, self.prepared(design))
        if jax.tree.map(np.shape, inputs.fitted) != jax.tree.map(
            np.shape, self.setup.posterior.data
        ):
            raise InputError(
                f"The design of run {index} gives arrays of other shapes than the first one. Keep "
                "the numbers of objects and of groups the same in every run."
            )
        return inputs

    def prepared(self, design: Mapping[str, Any]) -> Data:
        model, table = (
            self.setup.posterior.model,
            as_table({**design, **self.stand_ins}, "the design"),
        )
        headers = {role: header for role, header in self.headers.items() if header in table}
        data = model.prepare(Catalogue(table, model.columns(), headers))
        return Data(data.objects, data.shared)

    def lanes(self) -> int:
        """Runs side by side in one array. On a CPU they would only wait for each other."""
        if self.width or jax.default_backend() == "cpu":
            return self.width or 1
        memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        n_objects, size = len(next(iter(self.stand_ins.values()))), len(self.setup.start)
        each = _BYTES_PER_OBJECT * n_objects + 64 * size * (size + (self.setup.draws or 0))
        return min(2 ** int(math.log2(max(memory / 2 / each, 1))), _WIDEST)


def plan_of(variant: Variant, progress: Progress) -> Plan:
    """Every run takes the pilot's resolved settings and priors."""
    source, settings = variant.source, variant.settings
    simulation = source.simulation() if isinstance(source, Scenario) else source
    systematics = source.systematics() if isinstance(source, Scenario) else None
    design, measured = simulation._measured(settings.seed)
    problem = pose(
        variant.model,
        as_table(design | measured, "the simulation"),
        settings.of_one_fit(),
        systematics=None if systematics is None else as_table(systematics, "the systematics"),
        injections=None if settings.injections is None else read(settings.injections),
    )
    roles = {h: role for role, h in problem.catalogue.headers.items() if h in measured}
    if not roles or not all(role in problem.data.objects for role in roles.values()):
        raise _not_passed_on(problem)

    rng = np.random.default_rng(settings.seed)
    mode = find_modes(problem, _PILOT_STARTS, rng, progress)[0]
    other = simulation._measured(settings.seed, draw=1)[1]
    if settings.calibrate and isinstance(source, Scenario):
        simulation = source.simulation(calibrated=problem.posterior.model)
    simulating, _, defaults = simulation._prepared(design | measured)
    setup = Setup(
        jax.device_get(problem.posterior),
        settings.seed,
        mode.position,
        mode.basis,
        simulating,
        tuple(roles.items()),
        tuple(problem.reported.values()),
        settings.draws if settings.method == "nuts" else None,
        settings.calibrate,
    )
    warnings = list(problem.catalogue.warnings)
    if problem.selection is not None:
        near = mode.position + rng.standard_normal((1, 100, mode.position.size)) @ mode.basis.T
        warnings += assess_selection(problem, near, precision_at(problem, near))[1]
    # Rounded, since another processor may differ in the last digits.
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(setup.posterior.data)])
    plan = Plan(
        setup,
        simulation,
        defaults,
        dict(problem.catalogue.headers),
        {header: measured[header] for header in roles},
        tuple(problem.reported),
        settings.warmup or (100 if mode.position.size <= 20 else 200),
        settings.width,
        hashlib.sha256(numbers.astype("<f2").tobytes()).hexdigest()[:16],
        tuple(warnings),
    )
    _require_swappable(plan, problem, design, {header: other[header] for header in roles})
    return plan


def _require_swappable(
    plan: Plan, problem: Problem, design: Mapping[str, Any], other: Mapping[str, Any]
) -> None:
    """The program puts new measured values straight into the prepared arrays."""
    ways = (
        plan.setup.with_measured(problem.data, other),
        replace(plan, stand_ins=other).prepared(design),
    )
    posteriors = (replace(problem.posterior, data=jax.device_put(data)) for data in ways)
    swapped, prepared = (compiled_potential(p)(plan.setup.start)[0] for p in posteriors)
    if not math.isclose(swapped, prepared, rel_tol=1e-12):
        raise _not_passed_on(problem)


def _not_passed_on(problem: Problem) -> InputError:
    return InputError(
        f"For a study, {type(problem.posterior.model).__name__}.prepare must pass on the simulated "
        "columns as they are, under their roles, and precompute nothing from them for log_terms."
    )
