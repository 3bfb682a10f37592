"""One run of a study: a catalogue from the simulator, fitted as any other would be."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtr

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis, OtherGroups
from jbeams.analysis._fitting.importance import weighted_about_mode
from jbeams.analysis._fitting.search import modes_from, search, target_of
from jbeams.analysis._posterior import Posterior, quantities
from jbeams.analysis._priors.coupling import Coupling
from jbeams.analysis._priors.transform import Transform
from jbeams.analysis._terms import MeasuredTerm
from jbeams.inference._checkpoint import Checkpoint
from jbeams.inference._convergence import Criteria
from jbeams.inference._density import at_each
from jbeams.inference._estimate import Estimate
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._map import failure_of, interval_ends, linearised, set_apart
from jbeams.inference._modes import Undefined
from jbeams.inference._nuts import Effort, estimate_by_nuts
from jbeams.inference._progress import Silent
from jbeams.inference._target import Target
from jbeams.inference._workers import in_parallel, stop_if_cancelled
from jbeams.models._contract import Parameters
from jbeams.results._study import BY_NUTS, LOG_LIKELIHOOD, RANKED_DRAWS
from jbeams.study._plan import Plan
from jbeams.study._settings import StudySettings
from jbeams.tables._table import as_table

_SIGMAS = {"q2.5": -1.959964, "q16": -1.0, "q84": 1.0, "q97.5": 1.959964}
_CRITERIA = Criteria(max_rhat=1.05, min_ess=100)
_BLOCK = 250
_CURVED = 2.2  # even a slight bend: all runs share the cost of compiling for it
_TIE = 1e-8  # a difference of log-likelihoods that rounding could make

Row = dict[str, Any]
Fields = dict[str, Vector]


def run_batch(plan: Plan, indices: Sequence[int]) -> pd.DataFrame:
    """A row for each run: `run`, `failure`, and `PARAMETER.FIELD`."""
    settings, fields = plan.variant.settings, ["truth", "mean", "sd", *_SIGMAS]
    fields += ["ess", "rhat", "rank"] * (settings.method != "map")
    columns = [f"{name}.{field}" for name in plan.pilot.reported for field in fields]
    columns += [f"{LOG_LIKELIHOOD}.rank"] * settings.calibrate
    columns += ["pareto_k", BY_NUTS] * (settings.method == "importance")
    rows = in_parallel(lambda index: _run(plan, index), indices, plan.lanes())
    numbers = np.array([[row.get(column, np.nan) for column in columns] for row in rows], float)
    heads = pd.DataFrame(
        {"run": indices, "failure": np.array([r["failure"] for r in rows], object)}
    )
    return pd.concat([heads, pd.DataFrame(numbers, columns=columns)], axis=1)


def _run(plan: Plan, index: int) -> Row:
    stop_if_cancelled()
    settings, pilot = plan.variant.settings, plan.pilot
    rng = np.random.default_rng([settings.seed, index, 1])
    truth_key, table_key, terms_key = _keys(settings.seed, index)
    design, truth = plan.variant.simulation._drawn(rng)
    if len(design) > 1 and not any(
        p.directions.labels for p in (pilot.prepared, plan.source.prepared)
    ):
        design.pop("name", None)  # nothing else reads names, and they are slow to check
    if settings.calibrate:
        truth |= _from_the_prior(plan, truth_key, rng)
    table, truth = plan.source.for_design(design).drawn(table_key, design, truth)
    known, at_truth = jax.device_get(_known(truth, pilot.posterior.without_data()))
    places = pilot.reported.values()
    fields = {"truth": np.array([known[n].flat[i] if n in known else np.nan for n, i in places])}
    terms = _simulated_terms(terms_key, truth | known, pilot.posterior.terms)
    try:
        analysis = pilot.for_table(as_table(table, "the simulation"), terms)
    except OtherGroups:
        raise InputError(
            f"The catalogue of run {index} has other samples, bins or systematics than the first "
            "one, and so other parameters. Keep the groups the same in every run."
        ) from None
    except InputError:  # such as of objects that are never detected
        return _row(pilot, fields, {"failure": "a catalogue that no fit would take"})
    start = np.where(np.isfinite(at_truth), at_truth, plan.mode.position)
    try:
        target, modes = _explored(analysis, start, plan.mode, rng)
    except Undefined:
        return _row(pilot, fields, {"failure": "undefined likelihood"})
    if settings.method == "map":
        mean, sd, steps = linearised(target, modes[0])
        ends = interval_ends(target, modes[0], steps, list(_SIGMAS.values()))
        fields |= {"mean": mean, "sd": sd, **dict(zip(_SIGMAS, ends, strict=True))}
        return _row(pilot, fields, {"failure": failure_of(set_apart(target, modes)[0])})

    found, more = _drawn(analysis, settings, target, modes, rng)
    positions = np.concatenate(found.positions)
    draws, spaced = (
        np.concatenate(found.reported),
        np.linspace(0, len(positions) - 1, RANKED_DRAWS).astype(int),
    )
    fields |= {key: found.summary[key].to_numpy() for key in ("mean", "sd", "ess", "rhat")}
    fields |= dict(
        zip(_SIGMAS, np.quantile(draws, ndtr(list(_SIGMAS.values())), axis=0), strict=True)
    )
    ranks = np.sum(draws[spaced] < fields["truth"], axis=0)
    fields["rank"] = np.where(np.isnan(fields["truth"]), np.nan, ranks)
    if settings.calibrate:
        # Ties count against the model: a likelihood that is the same everywhere ignores its data.
        (heights,) = at_each(
            _log_likelihood, analysis.padded, np.vstack([start, positions[spaced]])
        )
        more[f"{LOG_LIKELIHOOD}.rank"] = np.sum(heights[1:] < heights[0] - _TIE)
    return _row(pilot, fields, more)


def _drawn(
    analysis: Analysis,
    settings: StudySettings,
    target: Target,
    modes: list[Mode],
    rng: np.random.Generator,
) -> tuple[Estimate, Row]:
    more = Row()
    if settings.method == "importance":
        attempt = weighted_about_mode(analysis, target, modes, _CRITERIA, rng, Silent())
        more = {"pareto_k": attempt.pareto_k, BY_NUTS: attempt.estimate is None}
        if attempt.estimate is not None:
            return attempt.estimate, more | {"failure": ""}
    first, warmup = settings.first_draws(modes[0].position.size), analysis.settings.warmup or 0
    effort = Effort(
        settings.chains, warmup, first, max(first, settings.max_draws), _CURVED, _CRITERIA, _BLOCK
    )
    modes = modes if settings.starts else modes[:1]
    found = estimate_by_nuts(target, modes, effort, rng, Silent(), Checkpoint())
    return found, more | {"failure": found.failure}


def _explored(
    analysis: Analysis, truth: Vector, pilot: Mode, rng: np.random.Generator
) -> tuple[Target, list[Mode]]:
    """Exchangeable species are labelled as the truth has them."""

    def nearest(images: Matrix) -> Vector:
        return min(
            images, key=lambda image: np.linalg.norm(np.linalg.solve(pilot.basis, image - truth))
        )

    target = replace(target_of(analysis), preferred=nearest)
    if analysis.settings.starts is not None:
        return target, search(analysis, target, analysis.settings.starts, rng, Silent())
    modes = modes_from(target, [truth, pilot.position], pilot.basis, Silent())
    return target, modes[:1] if analysis.settings.method == "map" else modes


def _row(pilot: Analysis, fields: Fields, more: Row) -> Row:
    return more | {
        f"{name}.{field}": value
        for field, values in fields.items()
        for name, value in zip(pilot.reported, values, strict=True)
    }


def _from_the_prior(plan: Plan, key: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Drawn again until it lies under any ceilings."""
    coupling = plan.pilot.posterior.transform.coupling
    while True:
        drawn = _from_the_priors_factors(plan, key, rng)
        if coupling is None or _holds(coupling, drawn):
            return drawn
        key = jax.random.fold_in(key, 0)


def _from_the_priors_factors(plan: Plan, key: Array, rng: np.random.Generator) -> dict[str, Any]:
    drawn = jax.device_get(_draw(plan.pilot.posterior.transform, key))
    if plan.joint_draws is None or (prior := plan.variant.settings.gaussian_prior) is None:
        return drawn
    points, weights = plan.joint_draws
    point = points[np.searchsorted(weights, rng.uniform() * weights[-1])]
    return drawn | dict(zip(prior.parameters, map(np.asarray, point), strict=True))


_draw, _holds = jax.jit(Transform.draw), jax.jit(Coupling.holds)


@jax.jit
def _keys(seed: Array, index: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(jax.random.fold_in(jax.random.key(seed), index), 3))


@jax.jit
def _known(truth: Parameters, posterior: Posterior) -> tuple[dict[str, Array], Array]:
    """The true values of the fit's quantities, as far as there are any; and their position."""
    transform = posterior.transform
    shapes = jax.eval_shape(quantities, jnp.zeros(transform.size), posterior)
    known = {n: v for n, v in truth.items() if n in shapes and jnp.shape(v) == shapes[n].shape}
    with contextlib.suppress(KeyError):
        known |= posterior.model.derived({**transform.fixed, **known})
    elements = {e: known[name].ravel()[i] for e, (name, i) in transform.elements if name in known}
    return known, transform.locate(known | elements)


def _simulated_terms(
    key: Array, truth: Mapping[str, Any], terms: tuple[MeasuredTerm, ...]
) -> tuple[MeasuredTerm, ...]:
    try:
        return terms and _each_simulated(key, truth, terms)
    except KeyError as missing:
        raise InputError(f"The simulation's truth lacks {missing}, which a term needs.") from None


@jax.jit
def _each_simulated(key: Array, truth: Parameters, terms: tuple[MeasuredTerm, ...]) -> Any:
    return tuple(term.simulated(jax.random.fold_in(key, i), truth) for i, term in enumerate(terms))


def _log_likelihood(position: Array, posterior: Posterior) -> tuple[Array]:
    return (posterior.log_likelihood(posterior.transform.constrain(position)[0]),)
