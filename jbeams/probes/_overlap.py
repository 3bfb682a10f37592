"""Checks that probes are independent of each other, as the product of their terms assumes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jbeams._errors import InputError
from jbeams.likelihood._term import Term
from jbeams.models import _acoustic as acoustic
from jbeams.probes._bao import BAO
from jbeams.probes._early import BBN, CMB
from jbeams.tables._catalogue import Catalogue

_SAME_SHELL = 0.05  # in redshift: surveys' bins are several times as deep


class _Survey(NamedTuple):
    source: str
    z: np.ndarray
    values: np.ndarray


def check_together(terms: Sequence[Term], catalogue: Catalogue) -> None:
    """The catalogue gets any warnings. It may hold BAO itself."""
    early = [term for term in terms if isinstance(term, CMB | BBN)]
    if len({term.name for term in early}) > 1:
        raise InputError("The CMB and BBN both set omega_b_h2, and go one at a time. Drop bbn.")
    if len(early) > 1:
        raise InputError(f"The term {early[0].name} is given twice, and would count twice.")
    surveys = [_Survey(t._table.source, t.z, t.values) for t in terms if isinstance(t, BAO)]
    for message in (m for term in terms if isinstance(term, BAO) for m in term._warnings):
        catalogue.warn(message)
    if all(column.role in catalogue for column in acoustic.COLUMNS):
        surveys.insert(0, _Survey(catalogue.source, catalogue["z"], catalogue["value"]))
    if early and isinstance(early[0], BBN) and not surveys:
        catalogue.warn("BBN bears on distances only through BAO, and there are none. Add --bao.")
    for first, second in itertools.combinations(surveys, 2):
        gaps = np.abs(np.subtract.outer(first.z, second.z))
        both = f"{first.source} and {second.source}"
        if np.any((gaps == 0) & np.equal.outer(first.values, second.values)):
            raise InputError(f"{both} hold the same BAO, which would count twice. Give one.")
        if gaps.min() < _SAME_SHELL:
            catalogue.warn(
                f"{both} both measure BAO near z = {first.z[gaps.min(axis=1).argmin()]:g}, and "
                "count as independent. If they share galaxies or sky, as DESI's releases and SDSS "
                "do, the errors are too small: give only one."
            )
