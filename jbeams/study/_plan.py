"""From a variant of a study to all that its runs share, by way of one pilot catalogue."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._joint_priors import weighted_draws
from jbeams.analysis._posterior import Posterior
from jbeams.fitting._arguments import inputs_of
from jbeams.fitting._estimation import explored
from jbeams.fitting._fingerprint import digest, fingerprint, flattened
from jbeams.fitting._pruning import nodes_to_keep
from jbeams.fitting._search import (
    Scheme,
    draws_for,
    modes_from,
    starts_of,
    target_of,
    warnings_about_mode,
)
from jbeams.fitting._selection import assess_selection, precision_at
from jbeams.fitting._simulations import analysed
from jbeams.inference import _device
from jbeams.inference._compiled_nuts import most_draws
from jbeams.inference._convergence import Criteria
from jbeams.inference._importance import SIDE_BY_SIDE
from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._nuts import Effort, estimate_by_nuts
from jbeams.inference._progress import Checkpoint, Silent
from jbeams.inference._ridge import Ridge, expected_ridge, find_ridge
from jbeams.inference._workers import Progress, meanwhile
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._cuts import Cut
from jbeams.likelihood._simulator import TRUE_SPECIES
from jbeams.likelihood._species import quadrature_size
from jbeams.study._designer import Designer, PreparedDesign
from jbeams.study._replica import Replica, Truth
from jbeams.study._run import Experiment, JointDraws
from jbeams.study._scenarios import Scenario
from jbeams.study._settings import StudySettings, Variant
from jbeams.study._simulation import Design, Source
from jbeams.tables._table import as_table

_CRITERIA = Criteria(max_rhat=1.05, min_ess=100, tails=False)  # coverage averages over the runs
_BLOCK = 250
_CURVED = 2.2  # even a slight bend: all runs share the cost of compiling for it
_CHECKED_DRAWS = 100

_BYTES_PER_TERM = 4000  # in a gradient of the costliest model, with room to spare
_WIDEST, _FEW_TERMS, _FEW_COORDINATES = 1024, 5000, 10
# Of terms × coordinates × evaluations: what the cheapest model gets through in about a second.
_WORK_AT_ONCE, _MOST_AT_ONCE = 2 * 10**8, 100
_SECONDS_AT_ONCE = 1.0


@dataclass
class Pace:
    """How many `runs` the next call of the compiled program gets. Ctrl-C must wait for a call."""

    width: int
    most: int
    runs: int

    def follow(self, runs: int, seconds: float) -> None:
        """Takes note of the time that a call took."""
        affordable = int(min(runs * _SECONDS_AT_ONCE / max(seconds, 1e-9), self.most))
        self.runs = self.width * max(affordable // self.width, 1)


@dataclass(frozen=True)
class Plan:
    """Every run takes the pilot's resolved settings and priors."""

    variant: Variant
    designer: Designer
    pilot: Analysis
    mode: Mode
    ridge: Ridge | None
    joint_draws: tuple[JointDraws, ...] = ()

    @classmethod
    def of(
        cls,
        variant: Variant,
        progress: Progress,
        compile_for: Callable[["Plan"], None] | None = None,
    ) -> "Plan":
        """While the pilot's mode is sought, `compile_for` gets a plan of the shapes to come."""
        (designer, pilot), settings = _pilot(variant), variant.settings
        rng, size = np.random.default_rng(settings.seed), pilot.posterior.transform.size
        may_bend = settings.method == "nuts" and not (settings.calibrate or settings.starts)
        ridge = expected_ridge(target_of(pilot), size) if may_bend else None
        blank = Mode(np.zeros(size), np.float64(0), np.eye(size), True)
        plan = cls(variant, designer, pilot, blank, ridge, _joint_draws(pilot, settings))
        is_foreseen = ridge or not may_bend or size <= MANY_COORDINATES
        with meanwhile([lambda: compile_for(plan)] if compile_for and is_foreseen else []):
            pilot, modes = explored(pilot, rng, progress, Checkpoint())
            ridge = find_ridge(target_of(pilot), modes[:1], _CURVED, progress) if may_bend else None
        return replace(plan, pilot=pilot, mode=modes[0], ridge=ridge)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes its own arrays, which pickling would round to its float32."""
        found = (self.pilot.approximation, self.mode, self.ridge, self.joint_draws)
        return _rebuilt, (self.variant, *jax.device_get(found))

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why all runs must go to the host, if they must."""
        return self.designer.obstacle(self.mode)

    @functools.cached_property
    @jax.enable_x64()
    def experiment(self) -> Experiment:
        pilot, settings, starts = self.pilot, self.variant.settings, None
        first, warmup = settings.first_draws(self.mode.position.size), pilot.settings.warmup or 0
        most = max(first, settings.max_draws)
        if settings.starts is not None:
            starts = np.array(starts_of(pilot, settings.starts, np.random.default_rng(0))[0])
        experiment = Experiment(
            self.designer.observer,
            replace(pilot.posterior, likelihood=pilot.posterior.without_data().likelihood),
            self.mode._replace(settled=np.bool_(self.mode.settled)),
            starts,
            pilot.approximation,
            self.ridge,
            self.joint_draws,
            Scheme.of(self.designer.analysis),
            settings.method,
            Effort(settings.chains, warmup, first, most, _CURVED, _CRITERIA, _BLOCK),
            draws_for(pilot),
            settings.calibrate,
            nodes_to_keep(pilot),
        )
        return jax.device_put(experiment)

    def generator_of(self, index: int) -> np.random.Generator:
        return np.random.default_rng([self.variant.settings.seed, index, 1])

    def drawn(self, rng: np.random.Generator) -> tuple[Design, Truth]:
        design, truth = self.variant.simulation._drawn(rng)
        analyses = (self.pilot.prepared, self.designer.source.prepared)
        if len(design) > 1 and not any(
            a.directions.labels or a.catalogue._choice.conditions for a in analyses
        ):
            design.pop("name", None)  # nothing else reads names, and they are slow to check
        return design, truth

    def design_of(self, rng: np.random.Generator) -> PreparedDesign:
        design, truth = self.drawn(rng)
        if not self.variant.simulation._varies:
            return PreparedDesign(truth, None, np.True_)
        return self.designer.prepared(design, truth)

    @functools.cached_property
    def width(self) -> int:
        """How many runs go side by side in one array. On a GPU they fill half of its memory."""
        if not _device.is_accelerator():
            return 1
        if width := self.variant.settings.width:
            return width
        room = max(_device.memory() / 2 / self.bytes_of_a_run, 1)
        return min(2 ** int(math.log2(room)), _WIDEST)

    @property
    def bytes_of_a_run(self) -> int:
        experiment, size = self.experiment, self.mode.position.size
        at_once, draws = {
            "map": (1, 4 * len(self.pilot.reported)),
            "importance": (SIDE_BY_SIDE, experiment.weighted_draws),
            "nuts": (
                experiment.effort.chains,
                experiment.effort.chains * most_draws(experiment.effort),
            ),
        }[experiment.method]
        numbers = (size + draws) * (size + len(self.pilot.reported)) * len(self.pilot.symmetries)
        return _BYTES_PER_TERM * self._terms * at_once + 128 * numbers

    @functools.cached_property
    def runs_at_once(self) -> int:
        """How many runs one call of the compiled program has room for."""
        size = self.mode.position.size
        evaluations = 50 + 4 * size if self.variant.settings.method == "map" else 4000
        affordable = min(_WORK_AT_ONCE // (self._terms * size * evaluations), _MOST_AT_ONCE)
        return self.width * max(affordable // self.width, 1)

    @functools.cached_property
    def pace(self) -> Pace:
        return Pace(self.width, self.runs_at_once, self.width)

    @property
    def is_small(self) -> bool:
        """Whether overheads cost more than the arithmetic of a gradient."""
        return self._terms < _FEW_TERMS and self.mode.position.size < _FEW_COORDINATES

    @property
    def _terms(self) -> int:
        """In one evaluation of the likelihood: of objects at their nodes, and of a selection."""
        pilot, injected = self.pilot, self.pilot.selection and self.pilot.selection.injected
        if pilot.injected is not None:
            injected = pilot.injected.integral.terms
        return pilot.n_objects * max(quadrature_size(pilot.model, pilot.data), 1) + (injected or 0)

    def warnings(self) -> list[str]:
        pilot, mode, rng = self.pilot, self.mode, np.random.default_rng(0)
        messages = [*pilot.catalogue.warnings, *warnings_about_mode(pilot, target_of(pilot), mode)]
        if pilot.selection is None:
            return messages
        near = (
            mode.position
            + rng.standard_normal((1, _CHECKED_DRAWS, mode.position.size)) @ mode.basis.T
        )
        return messages + assess_selection(pilot, near, precision_at(pilot, near))[1]

    def fingerprint(self) -> dict[str, Any]:
        """Returns the pilot's fingerprint. Its simulated values are rounded, since another
        processor may differ in their last digits; the design and the truth are not."""
        design, truth = self.variant.simulation._drawn(
            np.random.default_rng(self.variant.settings.seed)
        )
        table, fitted = self.pilot.inputs.table.arrays(), self.designer.source.inputs.table
        simulated = {name: v.astype("<f4") for name, v in table.items() if v.dtype.kind == "f"}
        return flattened(fingerprint(self.pilot)) | {
            "the table": None,
            "the data": digest(simulated),
            "the design": (as_table(design, "the design") if design else fitted).sha256(),
            "the truth": digest(truth),
        }


def _pilot(variant: Variant) -> tuple[Designer, Analysis]:
    settings, simulation = variant.settings, variant.simulation
    design, truth = simulation._drawn(np.random.default_rng(settings.seed))
    given = variant.given
    source = simulation._source(design, settings, given)
    measured = source.measured(jax.random.key(settings.seed), truth)
    table = as_table(source.table(design, measured), "the simulation")
    pilot = analysed(variant.model, inputs_of(table, **given), settings)
    if (
        settings.calibrate
        and quadrature_size(pilot.model, pilot.data)
        and (simulation._varies or pilot.injected)
    ):
        raise InputError(
            "A calibration with a quadrature, as of uncertain redshifts, holds for one design. "
            "Give it as a table, and no injections, which would draw others."
        )
    if isinstance(simulation, Replica):
        pilot = _after_a_fit(pilot, simulation, source, truth)
    elif settings.calibrate and isinstance(variant.source, Scenario):
        source = replace(simulation, model=pilot.model)._source(design, settings, given)
        measured = _as_from(source, measured, truth, pilot)
        table = as_table(source.table(design, measured), "the simulation")
        fitted = pilot.for_table(table, pilot.posterior.terms)
        return Designer.of(design, source, measured, fitted, simulation._varies), pilot
    return Designer.of(design, source, measured, pilot, simulation._varies), pilot


def _as_from(source: Source, measured: Design, truth: Truth, pilot: Analysis) -> Design:
    """Returns just the columns that another source measures, with these values if they exist."""
    whole: Design = truth | pilot.quantities(np.zeros(pilot.posterior.transform.size))
    own = source.measured(jax.random.key(0), whole)
    return own | {role: measured[role] for role in own.keys() & measured.keys() - {TRUE_SPECIES}}


def _after_a_fit(pilot: Analysis, replica: Replica, source: Source, truth: Truth) -> Analysis:
    """Checks the pilot against the fit, and leaves out what blinding has hidden."""
    if not np.isin(pilot.catalogue.rows, source.prepared.catalogue.rows).all():
        raise InputError(
            "These settings take in rows that the fit left out, and which are not simulated. Fit "
            "again with them, and study that fit."
        )
    reported = {row: at for row, at in pilot.reported.items() if at[0] not in replica.hidden}
    for row, (name, index) in reported.items():
        low, high = pilot.parameters.bounds(row, name, index)
        chosen = replica.blinded or not replica.changes.keys().isdisjoint({row, name})
        if (
            chosen
            and np.size(truth.get(name, ())) > index
            and not low <= truth[name].flat[index] <= high
        ):
            pilot.catalogue.warn(
                f"The truth of {row} lies outside its prior, where no fit can find it. Set "
                f"truth.{row} between {low:g} and {high:g}."
            )
    return replace(pilot, reported=reported)


def _joint_draws(pilot: Analysis, settings: StudySettings) -> tuple[JointDraws, ...]:
    """Returns draws of the parameters whose truth does not come from their single priors."""
    found = []
    if settings.calibrate and (prior := settings.gaussian_prior):
        points, log_weights = weighted_draws(prior, pilot.parameters)
        values = dict(zip(prior.parameters, points.T, strict=True))
        found.append(JointDraws(values, np.cumsum(softmax(log_weights))))
    if settings.calibrate and quadrature_size(pilot.model, pilot.data):
        found.append(_given_the_design(pilot))
    return tuple(found)


class _GivenTheDesign(NamedTuple):
    """The posterior from a quadrature's weights alone: the density of a design's column."""

    posterior: Posterior

    def log_density(self, position: Array) -> Array:
        parameters, log_prior = self.posterior.transform.constrain(position)
        return log_prior + self.log_weights(parameters)

    def log_weights(self, parameters: Parameters) -> Array:
        return jnp.log(self.posterior.likelihood.quadrature(parameters).weights.sum(axis=0)).sum()


def _given_the_design(pilot: Analysis) -> JointDraws:
    """A run keeps its measured redshifts, so their parameters must come from what those allow."""
    density, rng = _GivenTheDesign(pilot.posterior), np.random.default_rng(0)
    target = replace(target_of(pilot), density=density, sampled=density, surrogate=None, weigh=None)
    modes = modes_from(target, *starts_of(pilot, 1, rng), Silent())
    effort = Effort(chains=4, warmup=200, first=1000, most=4000, curved=np.inf)
    found = estimate_by_nuts(target, modes, effort, rng, Silent(), Checkpoint())
    if found.failure:
        pilot.catalogue.warn(f"The calibration's truths come from chains with {found.failure}.")
    values = pilot.quantities(np.concatenate(found.positions))
    slopes = jax.jit(jax.grad(density.log_weights))({name: v[0] for name, v in values.items()})
    draws = {name: v for name, v in values.items() if np.any(np.abs(slopes[name]) > 1e-9)}
    return JointDraws(draws, 1.0 + np.arange(np.prod(found.positions.shape[:2])))


def _rebuilt(variant: Variant, approximation: Cut | None, *found: Any) -> Plan:
    with jax.enable_x64():
        designer, pilot = _pilot(variant)
        return Plan(variant, designer, replace(pilot, approximation=approximation), *found)
