"""What a table says of each object's species, before any fitted correction."""

from collections.abc import Sequence

import numpy as np

from jbeams._errors import InputError
from jbeams.mixture._rules import Floats, from_chi2, mean_probability
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

CATCH_ALL = "catch_all"
REST = "rest"
"""Stands for the species without a column of their own, if there are several."""

_ROUNDING = 0.02  # how far probabilities that are given to two digits may miss a sum of 1
_HOPELESS_CHI2 = 10


def probability_columns(species: Sequence[str]) -> list[Column]:
    probabilities = ("prob", *(f"prob_{name}" for name in species))
    return [Column(role, required=False, within=(0, 1), blanks=True) for role in probabilities]


def chi2_columns(species: Sequence[str]) -> list[Column]:
    return [Column(f"chi2_{name}", required=False, within=(0, np.inf)) for name in species]


def has_probabilities(catalogue: Catalogue) -> bool:
    return any(role == "prob" or role.startswith("prob_") for role in catalogue)


def confirmed(catalogue: Catalogue) -> np.ndarray:
    """A file's own mark for "not classified" counts too."""
    return (catalogue.get("confirmed", 0) == 1) | catalogue.has_sentinel("prob")


def given_weights(
    catalogue: Catalogue, species: Sequence[str], uncertain: bool
) -> dict[str, Floats]:
    """By species, with what the columns leave over as the one species that has none, as `REST`,
    or as `CATCH_ALL`."""
    roles = {name: f"prob_{name}" for name in species if f"prob_{name}" in catalogue}
    first = species[0]
    if "prob" in catalogue and roles.setdefault(first, "prob") != "prob":
        raise InputError(f"{catalogue.source} has both prob and prob_{first}. Remove one.")
    unlisted = [name for name in species if name not in roles]
    if not roles or (first in unlisted and len(unlisted) > 1):
        raise InputError(
            f"{catalogue.source}: column 'prob' is missing; the header has "
            f"{', '.join(catalogue.table)}. Add it, choose one with the setting "
            "columns.prob=NAME, or fit one fraction for all with weights=global."
        )

    weights = {name: catalogue[role] for name, role in roles.items()}
    if uncertain:
        if list(roles) != [first]:
            raise InputError("weights=uncertain takes one column of probabilities, prob.")
        errors = catalogue.get("prob_err", np.zeros_like(weights[first]))
        known = ~np.isnan(weights[first]) & ~confirmed(catalogue)
        catalogue.reject(known & np.isnan(errors), ["prob_err"], "is blank. Fill it in.")
        weights[first] = mean_probability(weights[first], errors)
    sure = confirmed(catalogue)
    weights = {name: np.where(sure, name == first, values) for name, values in weights.items()}
    total = np.sum(list(weights.values()), axis=0)
    columns = list(roles.values())
    remedy = "Fill it in, or let an unknown probability count as 1/2 with weights=uncertain."
    catalogue.reject(np.isnan(total), columns, f"has a blank. {remedy}")
    catalogue.reject(total > 1 + _ROUNDING, columns, "add up to more than 1.")

    if unlisted or total.min() < 1 - _ROUNDING:
        heir = CATCH_ALL if not unlisted else REST if unlisted[1:] else unlisted[0]
        weights[heir] = np.maximum(1 - total, 0)
    return normalised(weights)


def chi2_weights(
    catalogue: Catalogue, species: Sequence[str], typical: Sequence[float]
) -> dict[str, Floats]:
    table = from_chi2(_chi2(catalogue, species) - typical)
    table[confirmed(catalogue)] = np.eye(len(species))[0]
    lack = np.maximum(1 - table.sum(axis=1), 0)
    return dict(zip(species, table.T, strict=True)) | (
        {CATCH_ALL: lack} if lack.max() > 1e-12 else {}
    )


def normalised(weights: dict[str, Floats]) -> dict[str, Floats]:
    total = np.sum(list(weights.values()), axis=0)
    return {name: values / total for name, values in weights.items()}


def typical_chi2(catalogue: Catalogue, species: Sequence[str]) -> tuple[float, ...]:
    """For each template, the median over the objects that it fits best. For the first, over the
    confirmed objects if there are any."""
    chi2, sure = _chi2(catalogue, species), confirmed(catalogue)
    own = chi2.argmin(axis=1)[:, None] == np.arange(len(species))
    if sure.any():
        own[:, 0] = sure
    if not own.any(axis=0).all():
        raise InputError(
            f"{catalogue.source}: some template fits no object best, so its typical chi2 is "
            "unknown. Give one for each species with the setting typical_chi2=[...]."
        )
    return tuple(float(np.median(values[rows])) for values, rows in zip(chi2.T, own.T, strict=True))


def drop_hopeless(catalogue: Catalogue, species: Sequence[str], typical: Sequence[float]) -> None:
    if len(typical) != len(species):
        raise InputError(
            f"Setting typical_chi2: give {len(species)} numbers, one for each species."
        )
    hopeless = np.all(_chi2(catalogue, species) - typical >= _HOPELESS_CHI2, axis=1)
    catalogue.drop(
        hopeless & ~confirmed(catalogue),
        f"The rule that some chi2 is within {_HOPELESS_CHI2} of typical",
    )


def _chi2(catalogue: Catalogue, species: Sequence[str]) -> Floats:
    return np.column_stack([catalogue[f"chi2_{name}"] for name in species])
