"""Sampling under an approximate cut, then weighting the draws (Hinton et al. 2017, eqs. 22-29)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._posterior import Posterior
from jbeams.fitting._selection_errors import likelihoods_and_precision
from jbeams.inference._checkpoint import Arrays
from jbeams.inference._density import Positions, at_each, compiled_potential
from jbeams.inference._laplace import Mode, refine
from jbeams.inference._programs import compiled
from jbeams.inference._psis import MAX_PARETO_K
from jbeams.inference._weights import LOG_WEIGHT, Weights
from jbeams.likelihood._selection.cuts import Cut

_ROUNDS = 3
_TUNING_DRAWS = 200
_FIRST_WIDTH = 0.05  # of the data's spread: at a width of zero there is no slope to leave it by


def approximated(analysis: Analysis) -> Analysis:
    """The analysis that NUTS samples."""
    if analysis.approximation is None:
        return analysis
    return replace(analysis, posterior=under(analysis.approximation, analysis.posterior))


def weigh(analysis: Analysis, positions: Positions) -> Arrays:
    """Returns the log of true over approximate likelihood, and the precision of the former."""
    true, precision = likelihoods_and_precision(analysis, positions)
    (sampled,) = at_each(_log_likelihood, approximated(analysis).posterior, positions)
    return precision | {LOG_WEIGHT: true - sampled}


def log_weights(cut: Cut, posterior: Posterior, positions: Positions) -> Arrays:
    """Returns the same without the precision, for a compiled run."""
    true, sampled = (
        at_each(_log_likelihood, p, positions)[0] for p in (posterior, under(cut, posterior))
    )
    return {LOG_WEIGHT: true - sampled}


def doubts_about(weights: Weights | None) -> list[str]:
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
    """With the cut that gives the log-weights their least spread near the mode (§4.3).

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


def _closest(
    start: Cut, posterior: Posterior, positions: NDArray[np.float64], true: NDArray[np.float64]
) -> Cut:
    numbers, as_cut = ravel_pytree(start)
    approximate = under(start, posterior)

    def centred(numbers: NDArray[np.float64], part: int) -> NDArray[np.float64]:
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


def _scales(cut: Cut, spread: float) -> NDArray[np.float64]:
    lengths = jax.tree.map(lambda number: np.full_like(number, spread), cut)
    coefficients = np.full_like(cut.coefficients, 0.1 * np.abs(cut.coefficients).max())
    return np.asarray(ravel_pytree(replace(lengths, coefficients=coefficients))[0])
