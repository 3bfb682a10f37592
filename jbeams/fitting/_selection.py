"""A selection at the draws: the precision of its integral, and weights for an approximate one.

Sampling under an approximate cut follows Hinton et al. (2017), eqs. 22-29.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree

from jbeams._arrays import Arrays, Floats, Positions, Vector
from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._posterior import Posterior
from jbeams.inference._density import at_each, compiled_potential
from jbeams.inference._laplace import Mode, refine
from jbeams.inference._programs import compiled, compiled_quickly
from jbeams.inference._weights import LOG_WEIGHT, MAX_PARETO_K, Weights, smoothed
from jbeams.likelihood._cuts import Cut
from jbeams.likelihood._integrals import ClosedForm, Injections, OwnShares
from jbeams.likelihood._species import measured_roles, quadrature_size

VARIANCE, EFFECTIVE = "selection_variance", "selection_n_eff"

_LEVEL = 0.95  # of the draws that must meet the limits: a far tail always has some that do not
_OUTERMOST = 10
_UNLIKELY = 1e-4


@compiled
def _value_and_variance(position: Array, posterior: Posterior) -> tuple[Array, Any]:
    correction, of = posterior.likelihood.integrand(posterior.transform.constrain(position)[0])
    value, *slopes = correction.sensitivity(of)
    if quadrature_size(of.model, of.data):  # for the variance, the measured values will do
        value = posterior.likelihood.total(of.parameters)
    if isinstance(correction.integral, ClosedForm | OwnShares):
        return value, 0.0
    return value, correction.integral.variance(of, *slopes)


def likelihoods_and_precision(analysis: Analysis, positions: Floats) -> tuple[Floats, Arrays]:
    """Returns the catalogue's log-likelihood at each position, and its variance and Z² / Var Z."""
    values, variances = at_each(_value_and_variance.bound(analysis.posterior), positions)
    if analysis.selection is None or analysis.selection.injected is None:
        return values, {}
    with np.errstate(divide="ignore"):
        effective = analysis.n_objects**2 / variances
    return values, {VARIANCE: variances, EFFECTIVE: effective}


def precision_at(analysis: Analysis, positions: Floats) -> Arrays:
    """Returns the Monte Carlo variance of the selection at each draw. A closed form has none."""
    if analysis.selection is None or analysis.selection.injected is None:
        return {}
    return likelihoods_and_precision(analysis, positions)[1]


def assess_selection(
    analysis: Analysis, positions: Floats, precision: Arrays
) -> tuple[dict[str, Any], list[str]]:
    """Returns figures for the diagnostics, and warnings."""
    selection, n_objects = analysis.selection, analysis.n_objects
    assert selection is not None
    figures: dict[str, Any] = {"method": selection.method, "weights": selection.weights}
    if (injected := selection.injected) is None:
        return figures, []
    by_injections = selection.method == "injections"
    variances = np.nan_to_num(precision[VARIANCE], nan=n_objects**2, posinf=n_objects**2)
    ranked = np.argsort(variances, axis=None)
    typical, poor = (ranked[int(level * (ranked.size - 1))] for level in (0.5, _LEVEL))
    variance = float(variances.flat[poor])
    figures |= {
        "injected": injected,
        "variance": variance,
        "median_variance": float(variances.flat[typical]),
        "n_eff": n_objects**2 / variance if variance else None,
    }
    warnings = []
    shortfall = max(variance, 4 * variance / n_objects)
    if shortfall > 1:
        warnings.append(
            f"Too few {'injections' if by_injections else 'fresh draws'}: they give the "
            f"log-likelihood a variance of {variance:.3g} (the limit is 1), and count as "
            f"{n_objects**2 / variance:.0f} (the least is {4 * n_objects}). The posterior may be "
            f"biased. About {_rounded_up(injected * shortfall)} are needed in all "
            f"(selection.injected), in place of {injected}."
        )
    if by_injections:
        rows = positions.reshape(-1, positions.shape[-1])
        warnings += _coverage(analysis, rows[typical], rows[poor])
    return figures, warnings


@compiled_quickly
def _influences(position: Array, posterior: Posterior) -> Array:
    correction, of = posterior.likelihood.integrand(posterior.transform.constrain(position)[0])
    assert isinstance(correction.integral, Injections)
    return correction.integral.influences(of, correction.sensitivity(of)[2])


def _coverage(analysis: Analysis, typical: Vector, poor: Vector) -> list[str]:
    """The variance misses what was never drawn. That shows as a heavy tail of the weights, or as
    data beyond all injections."""
    at = _influences.bound(analysis.posterior)
    remedy = "The stated variance is then too small. Draw them from a wider distribution."
    influences = np.asarray(at(poor))
    shape = smoothed(np.log(influences[influences > 0]))[1]
    if shape > MAX_PARETO_K:
        return [
            "The injections do not cover the posterior: a few carry most of the weight (Pareto k = "
            f"{shape:.2f}, over {MAX_PARETO_K}). {remedy}"
        ]
    influences = np.asarray(at(typical))
    roles = measured_roles(analysis.posterior.model)
    if short := [role for role in roles if _outreached(analysis, role, influences)]:
        return [
            "The injections do not cover the posterior: the data reach beyond them in "
            f"{listing(short)}. {remedy}"
        ]
    return []


def _outreached(analysis: Analysis, role: str, influences: Vector) -> bool:
    """Beyond the outermost injection lie about as many objects as each near it stands for."""
    assert analysis.injected is not None
    injected = np.ravel(analysis.injected.integral.blocks[0][role])
    count = min(_OUTERMOST, injected.size)
    for side in (1, -1):
        outermost = np.argpartition(side * injected, -count)[-count:]
        beyond = np.sum(side * analysis.data[role] > np.max(side * injected[outermost]))
        expected = influences[outermost].mean()
        if (expected / (1 + expected)) ** beyond < _UNLIKELY:
            return True
    return False


def _rounded_up(count: float) -> int:
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit


_ROUNDS = 3
_TUNING_DRAWS = 200
_FIRST_WIDTH = 0.05  # of the data's spread: at a width of zero there is no slope to leave it by


def approximated(analysis: Analysis) -> Analysis:
    if analysis.approximation is None:
        return analysis
    return replace(analysis, posterior=under(analysis.approximation, analysis.posterior))


def weigh(analysis: Analysis, positions: Positions) -> Arrays:
    """Returns the log of true over approximate likelihood, and the precision of the former."""
    true, precision = likelihoods_and_precision(analysis, positions)
    (sampled,) = at_each(_log_likelihood.bound(approximated(analysis).posterior), positions)
    return precision | {LOG_WEIGHT: true - sampled}


def log_weights(cut: Cut, posterior: Posterior, positions: Positions) -> Arrays:
    """Returns the log of true over approximate likelihood, for a compiled run."""
    true, sampled = (
        at_each(_log_likelihood.bound(p), positions)[0] for p in (posterior, under(cut, posterior))
    )
    return {LOG_WEIGHT: true - sampled}


def warnings_about_weights(weights: Weights | None) -> list[str]:
    if weights is None:
        return []
    poor = not weights.pareto_k <= MAX_PARETO_K
    return [
        f"{'Not converged: t' if poor else 'T'}he approximate selection is poor. Its weights have "
        f"Pareto k = {weights.pareto_k:.2f} (the limit is {MAX_PARETO_K}), and leave "
        f"{weights.effective:.0f} effective draws of {weights.shares.size}. Set "
        "selection.tune=true, improve selection.approximation, or do without selection.reweight."
    ] * bool(poor or weights.efficiency_is_low)


def describe_weights(analysis: Analysis, weights: Weights | None) -> dict[str, Any]:
    if weights is None or analysis.approximation is None:
        return {}
    return {
        "pareto_k": float(weights.pareto_k) if np.isfinite(weights.pareto_k) else None,
        "effective_draws": float(weights.effective),
        "approximation": analysis.approximation.as_edges().model_dump(
            mode="json", exclude_none=True
        ),
    }


def tuned(analysis: Analysis, mode: Mode, rng: np.random.Generator) -> Analysis:
    """Finds the approximate cut that gives the log-weights their least spread near the mode (§4.3).

    A better cut moves the mode, so this is repeated.
    """
    cut = analysis.approximation
    assert cut is not None
    cut = replace(cut, width=np.maximum(cut.width, _FIRST_WIDTH * np.std(cut.value(analysis.data))))
    for _ in range(_ROUNDS):
        positions = (
            mode.position + rng.standard_normal((_TUNING_DRAWS, mode.position.size)) @ mode.basis.T
        )
        true, _ = likelihoods_and_precision(analysis, positions)
        defined = np.isfinite(true)
        cut = _closest(cut, analysis.posterior, positions[defined], true[defined])
        objective = compiled_potential(under(cut, analysis.posterior))
        mode = refine(objective, mode.position, objective(mode.position)[0], mode.basis)
    return replace(analysis, approximation=cut)


def under(cut: Cut, posterior: Posterior) -> Posterior:
    assert posterior.likelihood.correction is not None
    return posterior.but(correction=posterior.likelihood.correction.approximated(cut))


@compiled
def _log_likelihood(position: Array, posterior: Posterior) -> tuple[Array]:
    return (posterior.likelihood.total(posterior.transform.constrain(position)[0]),)


@compiled
def _values_and_slopes(cut: Cut, posterior: Posterior, positions: Array) -> tuple[Array, Array]:
    def at(position: Array) -> tuple[Array, Array]:
        value, slopes = jax.value_and_grad(
            lambda cut: _log_likelihood(position, under(cut, posterior))[0]
        )(cut)
        return value, ravel_pytree(slopes)[0]

    return jax.lax.map(at, positions)


def _closest(start: Cut, posterior: Posterior, positions: Floats, true: Floats) -> Cut:
    numbers, as_cut = ravel_pytree(start)
    approximate = under(start, posterior)

    def centred(numbers: Floats, part: int) -> Floats:
        cut = as_cut(jnp.asarray(numbers))
        values, slopes = jax.device_get(_values_and_slopes(cut, approximate, positions))
        found = (values - true, slopes)[part]
        return found - found.mean(axis=0)

    best = scipy.optimize.least_squares(
        lambda numbers: centred(numbers, 0),
        np.asarray(numbers),
        lambda numbers: centred(numbers, 1),
        x_scale=_scales(start, np.std(start.value(posterior.data))),
        max_nfev=100,
    )
    cut = jax.device_get(as_cut(best.x))
    # A cut is the same at any scale, so keep the one that the user gave.
    largest = np.abs(start.coefficients).argmax()
    scale = abs(start.coefficients[largest] / cut.coefficients[largest])
    return jax.tree.map(lambda number: np.asarray(number * scale), cut)


def _scales(cut: Cut, spread: float) -> Floats:
    lengths = jax.tree.map(lambda number: np.full_like(number, spread), cut)
    coefficients = np.full_like(cut.coefficients, 0.1 * np.abs(cut.coefficients).max())
    return np.asarray(ravel_pytree(replace(lengths, coefficients=coefficients))[0])
