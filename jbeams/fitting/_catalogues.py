"""Catalogues simulated from a fit's posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams._arrays import Arrays, Positions
from jbeams.analysis._analysis import Analysis
from jbeams.inference._laplace import Mode
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import stop_if_cancelled
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import has_limits
from jbeams.likelihood._simulator import attempts_for, simulate

CATALOGUES = 100
SHOWN = np.linspace(0, CATALOGUES - 1, 40).astype(int).tolist()
"""Which of the simulated catalogues a report shows."""

MOST_ROWS, _SOME = 10_000, 5000
"""A catalogue with more is checked and drawn by a sample of its rows."""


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


def filled_in(key: Array, parameters: Mapping[str, Any], likelihood: Likelihood) -> Likelihood:
    """Replaces each limit by a draw from the posterior (Gelman et al. 2005)."""
    if not has_limits(likelihood.data):
        return likelihood
    return _completed(jax.random.fold_in(key, 2**30), likelihood, parameters)


@compiled_quickly
def _completed(key: Array, likelihood: Likelihood, parameters: Parameters) -> Likelihood:
    return likelihood.completed(key, parameters)[1]
