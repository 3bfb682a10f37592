"""The log-posterior of the parameters at each draw, without the sampler's change of variables."""

import numpy as np
from jax import Array

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fitting.search import target_of
from jbeams.analysis._priors.transform import Transform
from jbeams.analysis._summation import FEW_OBJECTS
from jbeams.inference._density import Positions, compiled_potential, mapped
from jbeams.inference._estimate import Estimate
from jbeams.inference._laplace import Mode
from jbeams.inference._workers import in_parallel

LOG_POSTERIOR = "log_posterior"

_TASKS = 32


def log_posterior(analysis: Analysis, mode: Mode, found: Estimate) -> Positions:
    """Up to the evidence."""
    heights = found.statistics.get("lp")
    if heights is None:
        heights = _about_the_mode(analysis, mode, found.positions)
    return heights - mapped(_log_jacobian, analysis.posterior.transform)(found.positions)


def _about_the_mode(analysis: Analysis, mode: Mode, positions: Positions) -> Positions:
    """The Laplace approximation's own serves where a thousand values would cost more than the
    fit."""
    if analysis.n_objects <= FEW_OBJECTS and analysis.injected is None:
        objective = compiled_potential(target_of(analysis).sampled)
        parts = np.array_split(np.concatenate(positions), _TASKS)
        found = in_parallel(lambda part: [objective(row)[0] for row in part], parts)
        return -np.concatenate(found).reshape(positions.shape[:-1])
    normals = (positions - mode.position) @ np.linalg.inv(mode.basis).T
    return -mode.potential - np.sum(normals**2, axis=-1) / 2


def _log_jacobian(position: Array, transform: Transform) -> Array:
    return transform.log_jacobian(position)
