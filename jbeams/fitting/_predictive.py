"""The posterior predictive check (Gelman, Meng & Stern 1996): the data against simulations."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.polynomial import legendre
from scipy import special

from jbeams._arrays import Arrays, Matrix, Vector
from jbeams.analysis._analysis import Analysis
from jbeams.fitting._catalogues import Catalogues, filled_in
from jbeams.fitting._objects import per_object
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import in_parallel
from jbeams.likelihood._capabilities import HasResiduals
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._simulator import with_injected
from jbeams.likelihood._species import components_of, measured_roles
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.tables._columns import response_of

_DETECTED = 0.95  # an object must be in so many of the simulations, or they would misstate it
_DEGREES = 4  # of the Legendre polynomials: location, width, skewness and tails
_PER_PARAMETER, _FEWEST = 5, 30  # objects: with fewer, a fit bends their shape to its own


class Prediction(NamedTuple):
    """How the data compare.

    Attributes:
        worse: The chance that a simulation is less likely than the data are.
        gain: By how much the log-likelihood of an object of the data is higher, on average, beyond
            what fitting may have done.
        worse_within: The same chance for the members of the first species alone.
        shape: The p-value of the measured column whose distribution differs most.
        column: That column.
    """

    worse: float
    gain: float
    worse_within: float
    shape: float
    column: str


def predicted(analysis: Analysis, catalogues: Catalogues) -> Prediction | None:
    """Returns None if too few objects are ever detected."""
    part, count, positions = catalogues.part, catalogues.rows.size, catalogues.positions
    posterior, values = replace(analysis.posterior, likelihood=part), catalogues.values
    roles = [role for role in measured_roles(analysis.model) if role in part.data.objects]
    # The most that the data's log-likelihood may have gained by being fitted.
    overfit = positions.shape[1] / 2 if analysis.settings.method == "map" else 0

    def assessed(index: int, likelihood: Likelihood) -> tuple[Vector, Vector]:
        at = per_object(analysis, replace(posterior, likelihood=likelihood))
        shares, log_values = at(positions[index : index + 1])
        return shares[0, :count, :first].sum(axis=-1), log_values[0, :count]

    def compared(index: int) -> tuple[Any, ...]:
        whole, drawn = catalogues[index]
        other = _with_columns(whole, drawn, roles)
        shares, log_values = assessed(index, other)
        columns = np.array([drawn[role][:count] for role in roles], float)
        log_values = np.where(np.isnan(columns).all(axis=0), np.nan, log_values)
        return shares, log_values, *assessed(index, whole), ranked(other, columns)

    def ranked(likelihood: Likelihood, columns: Matrix) -> Matrix:
        """A response is ranked by its residual, whatever the predictors' distribution."""
        if not is_relation:
            return columns
        pulls = np.asarray(_pulls(centre, likelihood))[:count]
        return np.vstack([columns[:-1], np.where(np.isnan(columns[-1]), np.nan, pulls)])

    centre = {name: each.mean(axis=0) for name, each in values.items()}
    response = response_of(part.model.columns())
    is_relation = isinstance(part.model, HasResiduals) and bool(response and response.response)
    roles.sort(key=lambda role: response is not None and role == response.role)
    first = len(components_of(part.model, centre)) or 1
    found = in_parallel(compared, range(len(positions)))
    shares, log_values, own_shares, own, columns = map(np.array, zip(*found, strict=True))
    gains = own - log_values
    gains[~np.isfinite(gains)] = np.nan
    if not (kept := np.mean(~np.isnan(gains), axis=0) >= _DETECTED).any():
        return None
    means = np.nanmean(gains[:, kept], axis=1)
    gain = means.mean() - overfit / analysis.n_objects
    pairs = np.where(np.isnan(gains) | ~kept, 0, [[own_shares, shares], [own, log_values]])
    shapes = {"": 1.0}
    fitted = analysis.posterior.transform.size - len(analysis.labels.get(COEFFICIENTS, ()))
    if analysis.n_objects >= max(_PER_PARAMETER * fitted, _FEWEST):
        whole = filled_in(jax.random.key(0), centre, part)
        seen = ranked(whole, np.array([np.asarray(whole.data[role])[:count] for role in roles]))
        # Without a selection, a relation hardly depends on the shape of its predictors' population.
        tested = range(len(roles))[-1 if is_relation and part.correction is None else 0 :]
        for place in tested:
            both = np.vstack([seen[place], columns[:, place]])
            shapes[roles[place]] = len(tested) * _same_shape(both[:, kept])
    column = min(shapes, key=shapes.__getitem__)
    return Prediction(
        _below(means.mean(), means), float(gain), _within(*pairs), shapes[column], column
    )


@compiled_quickly
def _pulls(parameters: Parameters, likelihood: Likelihood) -> Array:
    assert isinstance(likelihood.model, HasResiduals)
    found = likelihood.model.residuals(parameters, likelihood.shifted_data(parameters))
    return found["residual"] / found["error"]


def _with_columns(part: Likelihood, drawn: Arrays, roles: list[str]) -> Likelihood:
    """A value that is missing, or was never detected, stays the data's."""
    data, correction = with_injected(part.data, drawn, part), part.correction
    data = data.with_objects({r: np.where(np.isnan(drawn[r]), data[r], drawn[r]) for r in roles})
    return replace(part, data=data, correction=correction and correction.for_data(data))


def _within(shares: Matrix, log_values: Matrix) -> float:
    """A fitted share of outliers can hide errors that are too small from the whole likelihood, but
    not from the objects that stay. Both arguments go by (data, simulation), draw and object."""
    terms = special.xlogy(shares, shares) + shares * log_values
    usual = terms[1].sum(axis=0) / np.maximum(shares[1].sum(axis=0), 1e-300)
    # An object that the simulations never make a member has no usual value.
    known = shares[1].sum(axis=0) >= 1
    observed, simulated = np.sum((terms - shares * usual)[..., known], axis=-1)
    return _below(np.mean(observed - simulated), observed - simulated)


def _same_shape(values: Matrix) -> float:
    """Returns the p-value of Neyman's smooth test that each object's rank is uniform. The first row
    has the data, and the simulations in the others say how much its statistics scatter."""
    values = values[:, np.mean(~np.isnan(values), axis=0) >= _DETECTED]
    if not values.size:
        return 1.0
    ranks = pd.DataFrame(values).rank().to_numpy()
    levels = (2 * ranks - 1) / np.sum(~np.isnan(values), axis=0) - 1
    statistics = np.nanmean(legendre.legvander(levels, _DEGREES)[..., 1:], axis=1)
    chances = np.array([_below(s[0] - s[1:].mean(), s[1:]) for s in statistics.T])
    return float(2 * _DEGREES * np.minimum(chances, 1 - chances).min())


def _below(offset: float, samples: Vector) -> float:
    """Returns the chance that a further sample lies below their mean plus `offset`. Student's t
    reaches further into the tails than counting could."""
    if not (spread := samples.std(ddof=1) * np.sqrt(1 + 1 / samples.size)) > 0:
        return 0.5
    return float(special.stdtr(samples.size - 1, offset / spread))
