"""The data against catalogues simulated from the posterior (Gelman, Meng & Stern 1996)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

from jbeams.analysis._analysis import Analysis
from jbeams.fitting._objects import per_object
from jbeams.inference._checkpoint import Arrays
from jbeams.inference._density import Positions
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import in_parallel, stop_if_cancelled
from jbeams.likelihood._capabilities import HasResiduals
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import has_limits
from jbeams.likelihood._simulator import attempts_for, simulate, with_injected
from jbeams.likelihood._species import components_of, measured_roles, response_of
from jbeams.likelihood._systematics import COEFFICIENTS

CATALOGUES = 100
SHOWN = np.linspace(0, CATALOGUES - 1, 40).astype(int).tolist()
"""Which of the simulated catalogues a report shows."""

MOST_ROWS, _SOME = 10_000, 5000
"""A catalogue with more is checked and drawn by a sample of its rows."""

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


def compile_simulator(analysis: Analysis) -> None:
    if analysis.n_objects <= MOST_ROWS:
        values = analysis.quantities(np.zeros(analysis.posterior.transform.size))
        attempts = attempts_for(analysis.n_objects)
        key = jax.random.key(0)
        simulate(key, values, attempts, filled_in(key, values, analysis.padded.likelihood))


def fair_rows(count: int) -> NDArray[np.int_]:
    """Returns all rows of a small catalogue, and a random sample of a large one's."""
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, _SOME, replace=False))


class Catalogues:
    """Simulations from the posterior, for the check of fit and the report alike.

    Attributes:
        rows: Those of the real catalogue that they have.
        part: The likelihood of those rows, with any padding after them.
        positions, values: The parameters of each simulation.
    """

    def __init__(self, analysis: Analysis, mode: Mode, draws: Positions) -> None:
        """A Laplace approximation's draws may lie far from the posterior, so its mode stands in."""
        draws = draws.reshape(-1, mode.position.size)
        draws = mode.position[None] if analysis.settings.method == "map" else draws
        self.positions = draws[np.linspace(0, len(draws) - 1, CATALOGUES).astype(int)]
        self.values = analysis.quantities(self.positions)
        self.rows, self.part = np.arange(analysis.n_objects), analysis.padded.likelihood
        if analysis.n_objects > MOST_ROWS and analysis.summation is not None:
            self.rows = fair_rows(analysis.n_objects)
            some = analysis.posterior.likelihood.of_some(self.rows)
            self.part = jax.device_put(analysis.with_padding(some))
        self._seeds = np.random.default_rng(analysis.settings.seed).integers(2**31, size=CATALOGUES)
        self._made: dict[int, tuple[Likelihood, Arrays]] = {}

    def __getitem__(self, index: int) -> tuple[Likelihood, Arrays]:
        """Returns the data with their limits filled in, and the simulated columns.

        Limits are filled in anew each time, since the thresholds of detections are unknown.
        """
        if index in self._made:
            return self._made[index]
        stop_if_cancelled()
        parameters = {name: each[index] for name, each in self.values.items()}
        key, attempts = jax.random.key(self._seeds[index]), attempts_for(self.rows.size)
        whole = filled_in(key, parameters, self.part)
        made = whole, jax.device_get(simulate(key, parameters, attempts, whole))
        if index in SHOWN and self.rows.size <= MOST_ROWS:  # a result keeps these for its report
            self._made[index] = made
        return made


def predicted(analysis: Analysis, catalogues: Catalogues) -> Prediction | None:
    """Returns None if too few objects are ever detected."""
    part, count, positions = catalogues.part, catalogues.rows.size, catalogues.positions
    posterior, values = replace(analysis.posterior, likelihood=part), catalogues.values
    roles = [role for role in measured_roles(analysis.model) if role in part.data.objects]
    # The most that the data's log-likelihood may have gained by being fitted.
    overfit = positions.shape[1] / 2 if analysis.settings.method == "map" else 0

    def assessed(index: int, likelihood: Likelihood) -> tuple[Vector, Vector]:
        at = per_object(analysis, replace(posterior, likelihood=likelihood))
        shares, heights = at(positions[index : index + 1])
        return shares[0, :count, :first].sum(axis=-1), heights[0, :count]

    def compared(index: int) -> tuple[Any, ...]:
        whole, drawn = catalogues[index]
        other = _with_columns(whole, drawn, roles)
        shares, heights = assessed(index, other)
        columns = np.array([drawn[role][:count] for role in roles], float)
        heights = np.where(np.isnan(columns).all(axis=0), np.nan, heights)
        return shares, heights, *assessed(index, whole), ranked(other, columns)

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
    shares, heights, own_shares, own, columns = map(np.array, zip(*found, strict=True))
    gains = own - heights
    gains[~np.isfinite(gains)] = np.nan
    if not (kept := np.mean(~np.isnan(gains), axis=0) >= _DETECTED).any():
        return None
    means = np.nanmean(gains[:, kept], axis=1)
    gain = means.mean() - overfit / analysis.n_objects
    pairs = np.where(np.isnan(gains) | ~kept, 0, [[own_shares, shares], [own, heights]])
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


def filled_in(key: Array, parameters: Mapping[str, Any], likelihood: Likelihood) -> Likelihood:
    """With a draw from the posterior in place of each limit (Gelman et al. 2005)."""
    if not has_limits(likelihood.data):
        return likelihood
    return _completed(jax.random.fold_in(key, 2**30), likelihood, parameters)


@compiled_quickly
def _completed(key: Array, likelihood: Likelihood, parameters: Parameters) -> Likelihood:
    return likelihood.completed(key, parameters)[1]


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


def _within(shares: Matrix, heights: Matrix) -> float:
    """A fitted share of outliers can hide errors that are too small from the whole likelihood, but
    not from the objects that stay. Both arguments go by (data, simulation), draw and object."""
    terms = special.xlogy(shares, shares) + shares * heights
    usual = terms[1].sum(axis=0) / np.maximum(shares[1].sum(axis=0), 1e-300)
    # An object that the simulations never make a member has no usual value.
    known = shares[1].sum(axis=0) >= 1
    observed, simulated = np.sum((terms - shares * usual)[..., known], axis=-1)
    return _below(np.mean(observed - simulated), observed - simulated)


def _same_shape(values: Matrix) -> float:
    """Neyman's smooth test that each object's rank is uniform. The first row has the data, and
    the simulations in the others say how much its statistics scatter."""
    values = values[:, np.mean(~np.isnan(values), axis=0) >= _DETECTED]
    if not values.size:
        return 1.0
    ranks = pd.DataFrame(values).rank().to_numpy()
    levels = (2 * ranks - 1) / np.sum(~np.isnan(values), axis=0) - 1
    statistics = np.nanmean(legendre.legvander(levels, _DEGREES)[..., 1:], axis=1)
    chances = np.array([_below(s[0] - s[1:].mean(), s[1:]) for s in statistics.T])
    return float(2 * _DEGREES * np.minimum(chances, 1 - chances).min())


def _below(offset: float, samples: Vector) -> float:
    """The chance that a further sample lies below their mean plus `offset`. Student's t reaches
    further into the tails than counting could."""
    if not (spread := samples.std(ddof=1) * np.sqrt(1 + 1 / samples.size)) > 0:
        return 0.5
    return float(special.stdtr(samples.size - 1, offset / spread))
