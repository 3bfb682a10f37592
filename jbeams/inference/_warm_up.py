"""The draws before those that count: they correct the whitening, and find the step size."""

import numpy as np

from jbeams.inference._chains import Chains, Draws
from jbeams.inference._laplace import MANY_COORDINATES
from jbeams.inference._metric import Whitening
from jbeams.inference._transition import GRADIENT, REFUSED, THREE_STEPS

_MOST_REFUSED = 0.4  # of the proposals of a surrogate that is worth keeping
_UNTUNED = np.nan

# Rates of acceptance with seven steps: before the whitening is corrected, after, and for three.
_PROMISING, _ENOUGH, _AMPLE = 0.55, 0.7, 0.97


def warm_up(
    chains: Chains, whitening: Whitening, length: int, rate: float, first: bool
) -> Whitening:
    """Settle, measure the posterior's shape, then tune the step size for the corrected shape.

    In many dimensions all trajectories turn alike, after 3, 7 or 15 steps, so a step that is just
    too short for seven doubles the cost. The `first` attempt keeps that step if it can.
    """
    settle = tune = length // 5
    fixed = first and whitening.centre.size > MANY_COORDINATES
    if fixed:
        settled = chains.run(settle, whitening)
        fixed = _acceptance(settled) >= _PROMISING
    if not fixed:
        settled = chains.run(settle, whitening, rate)
    if chains.densities.exact is not None and settled[REFUSED].mean() > _MOST_REFUSED:
        chains.follow(chains.densities._replace(proposing=chains.densities.exact, exact=None))
    length -= settle + tune
    measured = chains.run(length, whitening, _UNTUNED if fixed else rate, gradients=True)
    positions = np.concatenate(measured["position"])
    if whitening.is_measured_by(positions):
        whitening = whitening.corrected(positions)
    else:
        whitening = whitening.balanced(positions, np.concatenate(measured[GRADIENT]))
    acceptance = _acceptance(chains.run(tune, whitening)) if fixed else 0
    if acceptance < _ENOUGH:
        chains.run(tune, whitening, rate)
    elif acceptance > _AMPLE:
        chains.log_step = THREE_STEPS
    return whitening


def _acceptance(draws: Draws) -> float:
    return 0.0 if draws["diverging"].mean() > 0.01 else float(draws["acceptance_rate"].mean())
