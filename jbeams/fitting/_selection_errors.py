"""How far a Monte Carlo integral can be trusted at the draws, and what to say if not."""

import math
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._posterior import Posterior
from jbeams.inference._checkpoint import Arrays
from jbeams.inference._density import at_each
from jbeams.inference._lbfgs import Vector
from jbeams.inference._programs import compiled, compiled_quickly
from jbeams.inference._psis import MAX_PARETO_K, smoothed
from jbeams.likelihood._selection.injections import Injections
from jbeams.likelihood._selection.integrals import ClosedForm, OwnShares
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


def likelihoods_and_precision(
    analysis: Analysis, positions: NDArray[np.float64]
) -> tuple[NDArray[np.float64], Arrays]:
    """The catalogue's log-likelihood at each position; and by name, its variance and Z² / Var Z."""
    values, variances = at_each(_value_and_variance, analysis.posterior, positions)
    if analysis.selection is None or analysis.selection.injected is None:
        return values, {}
    with np.errstate(divide="ignore"):
        effective = analysis.n_objects**2 / variances
    return values, {VARIANCE: variances, EFFECTIVE: effective}


def precision_at(analysis: Analysis, positions: NDArray[np.float64]) -> Arrays:
    """Empty for a closed form, which is exact."""
    if analysis.selection is None or analysis.selection.injected is None:
        return {}
    return likelihoods_and_precision(analysis, positions)[1]


def assess_selection(
    analysis: Analysis, positions: NDArray[np.float64], precision: Arrays
) -> tuple[dict[str, Any], list[str]]:
    """Figures for the diagnostics, and warnings."""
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
