"""Warnings that a fit has learnt next to nothing from its data."""

import numpy as np
import pandas as pd

from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis
from jbeams.inference._density import Positions
from jbeams.inference._estimate import LEVELS

_NARROWER, _MOVED = 0.85, 0.125  # in widths of the prior's 68 % interval
_FEW_OBJECTS, _FEW_OF_THE_EXPECTED = 5, 0.05


def doubts_about_information(
    analysis: Analysis, positions: Positions, membership: pd.DataFrame
) -> list[str]:
    return [*_only_the_prior(analysis, positions), *_empty_species(analysis, membership)]


def _only_the_prior(analysis: Analysis, positions: Positions) -> list[str]:
    """Of all the headline parameters, or without those of all parameters."""
    transform = analysis.posterior.transform
    free = [name for family in transform.families for name in family.names]
    ranked = [name for name, each in analysis.described.items() if each.rank == "headline"]
    names = [name for name in ranked if name in free] or free
    places = np.concatenate([transform.places_of(name) for name in names])
    prior = np.array([transform.quantile(np.full(transform.size, q)) for q in LEVELS])[:, places]
    found = np.quantile(positions.reshape(-1, transform.size)[:, places], LEVELS, axis=0)
    width = prior[2] - prior[0]
    alike = (found[2] - found[0] > _NARROWER * width) & (abs(found[1] - prior[1]) < _MOVED * width)
    return [
        f"The posterior of {listing(names)} is little more than the prior, so the result says next "
        "to nothing about the data. Check the size of the errors and of any covariance, and that "
        "the prior is not too narrow."
    ] * bool(alike.all())


def _empty_species(analysis: Analysis, membership: pd.DataFrame) -> list[str]:
    count, held = len(membership), membership.iloc[:, 0].sum()
    expected = np.nansum(analysis.catalogue.get("prob", count))
    if held >= max(min(_FEW_OBJECTS, count / 5), _FEW_OF_THE_EXPECTED * expected):
        return []
    return [
        f"The species {analysis.species[0]} holds only {held:.1f} of {count} objects, so its "
        "parameters describe almost none of the data. Its errors may be too small, it may lack a "
        "scatter, or the probabilities may be those of another species."
    ]
