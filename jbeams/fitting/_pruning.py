"""A surrogate that keeps only each object's likeliest nodes of a quadrature.

In a large catalogue the parameters are known so well that those are the same nodes all over the
posterior. They need not be neighbours, so an integrand may have several peaks.
"""

from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from jbeams._arrays import Vector
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._posterior import Posterior
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.fitting._search import starts_of, target_of
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._target import Target
from jbeams.inference._tracing import namespace
from jbeams.likelihood._likelihood import KEPT_NODES
from jbeams.likelihood._summation import Summation

_FEWEST_OBJECTS = 500
# Of the whole catalogue's log-likelihood. NUTS corrects for what is lost, and a curvature cannot.
_MOST_LOST = {"nuts": 1.5, "importance": 0.1, "map": 0.1}
_STEP = 4  # of the number kept, so that similar tables share compiled programs


def nodes_to_keep(analysis: Analysis) -> int:
    """Returns how many are enough at the model's guess, or 0 if that would not spare half."""
    summation, sizable = analysis.summation, _FEWEST_OBJECTS <= analysis.n_objects < MANY_OBJECTS
    if not (summation and summation.nodes and sizable) or analysis.settings.needs_blocks:
        return 0
    (guess,), _ = starts_of(analysis, 1, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        shares = softmax(_log_odds(guess, target_of(analysis).cheapest), axis=0)
    lost = (1 - np.sort(shares, axis=0)[::-1].cumsum(axis=0)).sum(axis=1)
    most = _MOST_LOST[analysis.settings.method]
    counts = range(_STEP, summation.nodes // 2 + 1, _STEP)
    return next((count for count in counts if lost[count - 1] < most), 0)


def pruned(target: Target, position: Vector, count: int) -> Target:
    """Returns the target with a surrogate that has the `count` nodes likeliest at a position."""
    if not count:
        return target
    posterior = cast(Posterior, target.cheapest)
    xp = namespace(odds := _log_odds(position, posterior))
    kept = xp.argsort(-xp.asarray(odds), axis=0)[:count]
    data = posterior.data.with_objects({KEPT_NODES: jax.device_put(kept.T)})
    summation = Summation.of(data.n_objects, nodes=count)
    return replace(target, surrogate=posterior.but(data=data, summation=summation))


@compiled_quickly
def _log_odds(position: Array, posterior: Posterior) -> Array:
    return posterior.likelihood.log_odds_of_nodes(posterior.transform.constrain(position)[0])
