"""One run of a study as a pure function of a key: simulate a catalogue, fit it, and sum that up."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jbeams._arrays import Matrix, Vector
from jbeams._errors import InputError
from jbeams.analysis._posterior import Posterior, log_likelihood_at, quantities
from jbeams.analysis._settings import Method
from jbeams.cosmology._pivot import DARK_ENERGY, PLANE, pivot
from jbeams.fitting._pruning import pruned
from jbeams.fitting._search import Scheme
from jbeams.fitting._selection import log_weights, under
from jbeams.inference._compiled_nuts import sample
from jbeams.inference._density import at_each
from jbeams.inference._importance import weighted_draws
from jbeams.inference._laplace import Mode
from jbeams.inference._map import interval_ends, linearised, slopes_at
from jbeams.inference._modes import find_one_mode
from jbeams.inference._nuts import Effort, pooled
from jbeams.inference._programs import compiled, compiled_quickly
from jbeams.inference._progress import Silent
from jbeams.inference._ridge import Ridge, straightened
from jbeams.inference._target import Target
from jbeams.inference._tracing import namespace
from jbeams.inference._weights import Weights, estimates
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._cuts import Cut
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._term import MeasuredTerm
from jbeams.results._study import LOG_LIKELIHOOD, RANKED_DRAWS
from jbeams.study._designer import Observer, PreparedDesign
from jbeams.study._simulation import Survey

SIGMAS = {"q2.5": -1.959964, "q16": -1.0, "q84": 1.0, "q97.5": 1.959964}
LIKELIHOOD_RANK = f"{LOG_LIKELIHOOD}.rank"

_TIE = 1e-8  # a difference of log-likelihoods that rounding could make

Outcome = dict[str, Any]
"""By field: an array that goes by the summary's quantities, or one number for the whole run."""


class JointDraws(NamedTuple):
    """Weighted draws of some parameters by name, with the running sum of their weights."""

    values: dict[str, Any]
    weights: Any


@pytree
class Experiment:
    """All that the runs of a study share.

    Attributes:
        posterior: The pilot's priors and further terms. The `observer` supplies its catalogue.
        mode: The pilot's. It scales the first steps of each search.
        starts: Of a full search. Without them it starts from the truth, and from the pilot's mode.
        approximation: A cut to sample under, if the draws are to be reweighted.
        ridge: The pilot's, if NUTS is to follow it. It bends alike for every catalogue.
        weighted_draws: The number that importance sampling makes.
        calibrates: Whether each truth is drawn from the priors, and from any `joint_draws`.
        kept_nodes: How many of a quadrature's its surrogate has, or 0 for no such surrogate.
    """

    observer: Observer
    posterior: Posterior
    mode: Mode
    starts: Matrix | None
    approximation: Cut | None
    ridge: Ridge | None
    joint_draws: tuple[JointDraws, ...]
    scheme: Scheme = static()
    method: Method = static()
    effort: Effort = static()
    weighted_draws: int = static()
    calibrates: bool = static()
    kept_nodes: int = static()


class Simulated(NamedTuple):
    """`truth` goes by the summary's quantities. It is NaN for one that the simulation lacks."""

    measured: dict[str, Any]
    terms: tuple[MeasuredTerm, ...]
    truth: Any
    true_position: Any


@compiled
def run(key: Array, design: PreparedDesign, experiment: Experiment) -> Outcome:
    """Simulates and fits one catalogue. `ok` is False if it is refused, or needs retries."""
    simulated = simulate(key, design.truth, experiment.observer.survey_of(design), experiment)
    likelihood, is_valid = experiment.observer.observed(design, simulated.measured)
    posterior = replace(experiment.posterior, likelihood=likelihood, terms=simulated.terms)
    outcome = _fitted(jax.random.fold_in(key, 2**31), posterior, simulated, experiment)
    return outcome | {"truth": simulated.truth, "ok": outcome["ok"] & is_valid & design.fits}


@compiled_quickly
def simulate(key: Array, truth: Parameters, survey: Survey, experiment: Experiment) -> Simulated:
    truth_key, table_key, terms_key = jax.random.split(key, 3)
    posterior = experiment.posterior
    if experiment.calibrates:
        truth = {**truth, **_from_the_prior(truth_key, experiment)}
    measured, truth = survey.measure(table_key, truth)
    derived = _derived(survey.likelihood.model, truth)
    known, position = _known(truth, derived, posterior)
    values = [known[n].ravel()[i] if n in known else np.nan for n, i in experiment.scheme.places]
    return Simulated(
        measured,
        _simulated_terms(terms_key, derived | truth | known, posterior.terms),
        jnp.array(values),
        jnp.where(jnp.isfinite(position), position, experiment.mode.position),
    )


def _fitted(key: Array, exact: Posterior, simulated: Simulated, experiment: Experiment) -> Outcome:
    scheme, pilot, cut = experiment.scheme, experiment.mode, experiment.approximation
    target = scheme.target(exact if cut is None else under(cut, exact))
    target = labelled_as(simulated.true_position, pilot, target)
    target = pruned(target, simulated.true_position, experiment.kept_nodes)
    if cut is not None:
        target = replace(target, weigh=functools.partial(log_weights, cut, exact))
    starts: Any = experiment.starts
    basis: Any = pilot.basis
    if experiment.ridge is not None:
        target, basis = straightened(target, experiment.ridge), jnp.eye(len(basis))
        starts = jnp.zeros((1, len(basis)))
    elif starts is None:
        starts = jnp.stack([simulated.true_position, pilot.position])
    by_nuts = experiment.method == "nuts"  # whose warm-up corrects the whitening
    mode, has_rival = find_one_mode(target, starts, basis, roughly=by_nuts)
    if experiment.method == "map":
        return at_mode(target, mode, scheme) | {"ok": mode.settled & ~has_rival}

    key, resampling_key = jax.random.split(key)
    weights: Weights | None
    if experiment.method == "importance":
        target = replace(target, sampled=scheme.target(exact).sampled)
        drawn = weighted_draws(key, target, mode, experiment.weighted_draws, Silent())
        faults = drawn.faults(experiment.effort.criteria.min_ess).values()
        positions, weights = drawn.positions, drawn.weights
        reported = target.report(positions)
        outcome = {
            "ess": jnp.full(len(scheme.places), weights.effective),
            "pareto_k": weights.pareto_k,
            "ok": mode.settled & ~has_rival & ~jnp.array(list(faults)).any(),
        }
    else:
        found = sample(key, target, mode, experiment.effort)
        positions, weights = pooled(found.draws), found.weights
        reported = found.reported.reshape(len(positions), -1)
        ok = found.passes & ~(has_rival & (experiment.starts is not None))
        outcome = {"ess": found.ess, "rhat": found.rhat, "ok": ok}
    picked = evenly_spaced(len(positions))
    if weights is not None:
        picked = weights.picked(RANKED_DRAWS, jax.random.uniform(resampling_key))
    outcome |= from_draws(reported, weights, picked, simulated.truth, scheme)
    if experiment.calibrates:
        outcome |= likelihood_rank(exact, positions[picked], simulated.true_position)
    return outcome


def labelled_as(truth: Vector, pilot: Mode, target: Target) -> Target:
    """Returns the target with exchangeable species labelled as the true position has them."""

    def nearest(images: Matrix) -> Vector:
        return images[pilot._replace(position=truth).distance_to(images).argmin()]

    return replace(target, preferred=nearest)


def at_mode(target: Target, mode: Mode, scheme: Scheme) -> Outcome:
    mean, sd, steps = linearised(target, mode)
    ends = interval_ends(target, mode, steps, list(SIGMAS.values()))
    found = {"mean": mean, "sd": sd, **dict(zip(SIGMAS, ends, strict=True))}
    if (plane := plane_of(scheme)).size:
        found |= _dark_energy(mean[plane], slopes_at(mode, target.report)[1][:, plane])
    return found


def plane_of(scheme: Scheme) -> np.ndarray:
    """Returns the places of w0 and wa among the quantities, or none unless both are there."""
    found = [scheme.places.index((name, 0)) for name in PLANE if (name, 0) in scheme.places]
    return np.array(found if len(found) == len(PLANE) else [], int)


def _dark_energy(mean: Vector, root: Matrix) -> Outcome:
    return {f"{DARK_ENERGY}.{key}": v for key, v in pivot(mean, root.T @ root).items()}


def evenly_spaced(count: int) -> np.ndarray:
    """Returns the places of the draws among which a truth is ranked."""
    return np.linspace(0, count - 1, RANKED_DRAWS).astype(int)


def from_draws(
    reported: Matrix, weights: Weights | None, ranked: Any, truth: Vector, scheme: Scheme
) -> Outcome:
    xp, found = namespace(reported), estimates(reported, weights, ndtr(list(SIGMAS.values())))
    ranks = xp.where(xp.isnan(truth), np.nan, xp.sum(reported[ranked] < truth, axis=0))
    outcome = dict(zip(("mean", "sd", *SIGMAS), found, strict=True)) | {"rank": ranks}
    if (plane := plane_of(scheme)).size:
        mean, shares = found[0][plane], 1 / len(reported) if weights is None else weights.shares
        outcome |= _dark_energy(mean, ((reported[:, plane] - mean).T * shares**0.5).T)
    return outcome


def likelihood_rank(posterior: Posterior, ranked: Matrix, truth: Vector) -> Outcome:
    """Ties count against the model: a likelihood that is the same everywhere ignores its data."""
    (values,) = at_each(
        log_likelihood_at.bound(posterior), namespace(ranked).vstack([truth, ranked])
    )
    return {LIKELIHOOD_RANK: (values[1:] < values[0] - _TIE).sum()}


def _from_the_prior(key: Array, experiment: Experiment) -> dict[str, Array]:
    """The parameters are drawn again until they lie under any ceilings."""
    transform = experiment.posterior.transform

    def draw(key: Array) -> dict[str, Array]:
        found = transform.draw(key)
        for number, (values, weights) in enumerate(experiment.joint_draws):
            level = jax.random.uniform(jax.random.fold_in(key, 2**31 + number)) * weights[-1]
            found |= {name: v[jnp.searchsorted(weights, level)] for name, v in values.items()}
        return found

    if (coupling := transform.coupling) is not None:
        key = jax.lax.while_loop(
            lambda key: ~coupling.holds(draw(key)), lambda key: jax.random.fold_in(key, 0), key
        )
    return draw(key)


def _derived(model: Model, parameters: Parameters) -> dict[str, Array]:
    """Returns nothing if the model needs other parameters."""
    try:
        return dict(model.derived(parameters))
    except KeyError:
        return {}


def _known(
    truth: Parameters, derived: Parameters, posterior: Posterior
) -> tuple[dict[str, Array], Array]:
    """Returns the true values of the fit's quantities, as far as any exist, and their position.

    What the simulating model has `derived` holds, since the fitted one may be the wrong model.
    """
    transform = posterior.transform
    shapes = jax.eval_shape(quantities, jnp.zeros(transform.size), posterior)
    known = {n: v for n, v in truth.items() if n in shapes and jnp.shape(v) == shapes[n].shape}
    for name, value in _derived(posterior.model, {**transform.fixed, **known}).items():
        known[name] = (
            derived[name]
            if name in derived and jnp.shape(derived[name]) == jnp.shape(value)
            else value
        )
    known = {name: jnp.asarray(values) for name, values in known.items()}
    elements = {e: known[name].ravel()[i] for e, (name, i) in transform.elements if name in known}
    return known, transform.locate(known | elements)


def _simulated_terms(
    key: Array, truth: Mapping[str, Any], terms: tuple[MeasuredTerm, ...]
) -> tuple[MeasuredTerm, ...]:
    try:
        return tuple(t.simulated(jax.random.fold_in(key, i), truth) for i, t in enumerate(terms))
    except KeyError as missing:
        raise InputError(f"The simulation's truth lacks {missing}, which a term needs.") from None
