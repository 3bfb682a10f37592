"""The mode, where systematics have many coefficients.

Those can soak up the objects' scatter, so the joint mode of all parameters may lie far from the
mode with the coefficients integrated out. The latter is found where that is cheap. Elsewhere the
distance between the two is estimated, and told.
"""

import numpy as np

from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode
from jbeams.inference._map import linearised
from jbeams.inference._target import Target
from jbeams.likelihood._selection.integrals import ClosedForm
from jbeams.likelihood._systematics import COEFFICIENTS

_MOST_WORK = 3 * 10**7  # objects × coefficients², for each gradient
_NEGLIGIBLE = 0.15  # standard deviations
TELLING = 0.5
_PAIRS = 50


def reach_of_coefficients(analysis: Analysis) -> float:
    """Returns a bound on the distance between the two modes, in standard deviations."""
    return len(analysis.labels.get(COEFFICIENTS, ())) / np.sqrt(analysis.n_objects)


def _matters(analysis: Analysis) -> bool:
    return analysis.settings.method == "map" and reach_of_coefficients(analysis) > _NEGLIGIBLE


def integrates_coefficients(analysis: Analysis) -> bool:
    return _matters(analysis) and can_integrate(analysis)


def can_integrate(analysis: Analysis) -> bool:
    likelihood, directions = analysis.posterior.likelihood, analysis.prepared.directions
    return (
        len(directions.shifts) == 1
        and analysis.n_objects * len(directions.labels) ** 2 <= _MOST_WORK
        and analysis.settings.devices == 1
        and likelihood.dense is None
        and (
            likelihood.correction is None or isinstance(likelihood.correction.integral, ClosedForm)
        )
    )


def misleading_rows(analysis: Analysis, target: Target, mode: Mode) -> list[str]:
    """The marginal density's slope is the joint one's, averaged over the coefficients."""
    places, rng = analysis.posterior.transform.places_of(COEFFICIENTS), np.random.default_rng(0)
    root = np.linalg.inv(np.linalg.qr(np.linalg.inv(mode.basis)[:, places])[1])
    moves = np.zeros((_PAIRS, mode.position.size))
    moves[:, places] = rng.standard_normal((_PAIRS, places.size)) @ root.T
    objective = compiled_potential(target.density)
    slopes = np.array(
        [objective(mode.position + m)[1] + objective(mode.position - m)[1] for m in moves]
    )
    offsets = (slopes / 2 - objective(mode.position)[1]) @ linearised(target, mode)[2].T
    sure = np.abs(offsets.mean(axis=0)) - 2 * offsets.std(axis=0) / np.sqrt(_PAIRS)
    return [name for name, offset in zip(target.names, sure, strict=True) if offset > TELLING]


def doubts_about_mode(analysis: Analysis, target: Target, mode: Mode) -> list[str]:
    if not (_matters(analysis) and mode.settled) or can_integrate(analysis):
        return []
    if not (far := misleading_rows(analysis, target, mode)):
        return []
    count = len(analysis.labels[COEFFICIENTS])
    return [
        f"The mode of {listing(far)} is misleading: the {count} coefficients of the "
        "systematics or the covariance take up scatter there that is not theirs. Use the method "
        "nuts."
    ]
