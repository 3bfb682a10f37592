"""Limits under a selection. An object is in the catalogue, so its unseen value has passed."""

from dataclasses import replace
from typing import Any

import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._limits.ranges import ABOVE, BELOW, is_limit, role_of
from jbeams.analysis._preparation import Prepared
from jbeams.analysis._selection.correction import Correction
from jbeams.analysis._selection.injections import Injections
from jbeams.inference._tracing import namespace
from jbeams.models._contract import Data
from jbeams.tables._catalogue import Catalogue


def within_the_cuts(correction: Correction, prepared: Prepared) -> tuple[Correction, Catalogue]:
    """With each range clipped; and a catalogue in which each limit stands inside its range."""
    role, data, cut = role_of(prepared.model), prepared.data, correction.cut
    is_soft = cut is not None and cut.width and role in cut.used
    if is_soft or correction.function or isinstance(correction.integral, Injections):
        raise InputError(
            f"Limits and blanks of {role} go only with sharp cuts on it, and any cut on other "
            "columns: not with a selection.width, injections or a log_detection of your own."
        )
    below, above = clipped_reaches(correction, data, role).values()
    prepared.catalogue.reject(
        is_limit(data) & ~(below + above > 0),
        [role],
        "is a limit that leaves no value within the selection. A threshold gives either limits or "
        "a cut, never both.",
    )
    inside = data[role] + np.clip(0, -below, above) * (1 + 1e-9)
    return (
        replace(correction, by_object=correction.by_object | {BELOW: below, ABOVE: above}),
        prepared.catalogue.with_values(role, inside),
    )


@np.errstate(divide="ignore", invalid="ignore")
def clipped_reaches(correction: Correction, data: Data, role: str) -> dict[str, Any]:
    """Returns the part of each limit's range that passes the cuts.

    It may lie to one side of the value in the table, so that one of the two is negative.
    """
    xp, below, above = namespace(correction, data), data[BELOW], data[ABOVE]
    for cut in (*correction.kept, *([correction.cut] if correction.cut else [])):
        if role in cut.roles:
            steepness = xp.asarray(cut.coefficients)[cut.roles.index(role)]
            moves = [(end - xp.asarray(cut.value(data))) / steepness for end in cut.ends]
            below = xp.where(steepness == 0, below, xp.minimum(below, -xp.minimum(*moves)))
            above = xp.where(steepness == 0, above, xp.minimum(above, xp.maximum(*moves)))
    return {BELOW: xp.where(is_limit(data), below, 0), ABOVE: xp.where(is_limit(data), above, 0)}
