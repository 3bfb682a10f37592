"""The method map, where systematics have many coefficients.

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
_NEGLIGIBLE = 0.15  # of coefficients / √objects, which bounds the offset in standard deviations
_TELLING = 0.5
_PAIRS = 50


def _matters(analysis: Analysis) -> bool:
    count = len(analysis.labels.get(COEFFICIENTS, ()))
    return analysis.settings.method == "map" and count > _NEGLIGIBLE * np.sqrt(analysis.n_objects)


def integrates_coefficients(analysis: Analysis) -> bool:
    likelihood, directions = analysis.posterior.likelihood, analysis.prepared.directions
    return (
        _matters(analysis)
        and len(directions.shifts) == 1
        and analysis.n_objects * len(directions.labels) ** 2 <= _MOST_WORK
        and analysis.settings.devices == 1
        and likelihood.dense is None
        and (
            likelihood.correction is None or isinstance(likelihood.correction.integral, ClosedForm)
        )
    )


def doubts_about_mode(analysis: Analysis, target: Target, mode: Mode) -> list[str]:
    """The marginal density's slope is the joint one's, averaged over the coefficients."""
    if not (_matters(analysis) and mode.settled) or integrates_coefficients(analysis):
        return []
    places, rng = analysis.posterior.transform.places_of(COEFFICIENTS), np.random.default_rng(0)
    root = np.linalg.inv(np.linalg.qr(np.linalg.inv(mode.basis)[:, places])[1])
    moves = np.zeros((_PAIRS, mode.position.size))
    moves[:, places] = rng.standard_normal((_PAIRS, places.size)) @ root.T
    objective = compiled_potential(target.density)
    slopes = np.array(
        [objective(mode.position + m)[1] + objective(mode.position - m)[1] for m in moves]
    )
    offsets = slopes @ linearised(target, mode)[2].T / 2
    sure = np.abs(offsets.mean(axis=0)) - 2 * offsets.std(axis=0) / np.sqrt(_PAIRS)
    if not (far := [name for name, o in zip(target.names, sure, strict=True) if o > _TELLING]):
        return []
    return [
        f"The mode of {listing(far)} is misleading: the {places.size} coefficients of the "
        "systematics or the covariance take up scatter there that is not theirs. Use the method "
        "nuts."
    ]
