"""The method importance, as fits and studies both use it."""

from dataclasses import replace

import numpy as np

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fitting.search import target_of
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.inference._convergence import Criteria
from jbeams.inference._importance import Attempt, estimate_by_importance
from jbeams.inference._laplace import Mode
from jbeams.inference._target import Target
from jbeams.inference._workers import Progress

_DRAWS, _COSTLY_DRAWS = 4000, 1500


def weighted_about_mode(
    analysis: Analysis,
    target: Target,
    modes: list[Mode],
    criteria: Criteria,
    rng: np.random.Generator,
    progress: Progress,
) -> Attempt:
    """The weights are those of the true posterior, even if the modes are an approximation's."""
    if analysis.approximation is not None:
        target = replace(target, sampled=target_of(replace(analysis, approximation=None)).sampled)
    return estimate_by_importance(
        target, modes, draws_for(analysis), criteria.min_ess, rng, progress
    )


def draws_for(analysis: Analysis) -> int:
    if draws := analysis.settings.draws:
        return analysis.settings.chains * draws
    return _DRAWS if analysis.n_objects < MANY_OBJECTS else _COSTLY_DRAWS


def for_nuts(analysis: Analysis) -> Analysis:
    return replace(analysis, settings=analysis.settings.model_copy(update={"method": "nuts"}))
