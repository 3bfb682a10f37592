"""The columns of a regression: its variables, their errors, and the correlations of those."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.likelihood._contract import Headers
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, matching, several_columns
from jbeams.tables._table import Table

_SIDES = ("_err_low", "_err_high")
_OF_TWO = {"corr": ("corr_{}_{}", "cor{}{}", "rho_{}{}"), "cov": ("cov_{}_{}", "{}{}cov")}
_COLLINEAR = 1e-10
_FEWEST_LEVELS, _SKEWED = 20, 1.0  # a cut through a normal leaves less skewness than that
_LOPSIDED = 4.0  # a ratio of the two sides, past which a normal no longer stands in for them


def columns(predictors: Sequence[str], given_x: bool = False) -> list[Column]:
    variables = [*(() if given_x else predictors), "y"]
    return [
        *(Column(role, shiftable=not given_x) for role in predictors),
        Column("y", shiftable=True, response=True, blanks=True),
        *(
            Column(role + suffix, required=False, within=(0, np.inf))
            for role in variables
            for suffix in ("_err", *_SIDES)
        ),
        *(
            Column(
                f"corr_{a}_{b}",
                required=False,
                within=(-1, 1),
                aliases=(f"corr_{b}_{a}", f"{a}{b}_corr"),
            )
            for a, b in itertools.combinations(variables, 2)
        ),
        *(Column(f"cov_{a}_{b}", required=False) for a, b in itertools.combinations(variables, 2)),
    ]


def predictors_in(
    table: Table, headers: Headers, usual: tuple[str, ...], given_x: bool
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Returns the predictors, and `headers` with the errors and correlations that go with them."""
    names, rest = several_columns("x", usual, 0, table, headers)
    own = {
        role: header for role in (*names, "y") for header in _found(table, [rest.get(role, role)])
    }
    followers = {}
    for role, header in own.items():
        is_lopsided = f"e_{header}" in table and f"E_{header}" in table  # as VizieR has it
        followers[f"{role}_err"] = [
            f"{header}_err",
            *[f"e_{header}"] * (not is_lopsided),
            *(f"{header}{ending}" for ending in ("err", "_error", "sig")),
            *[f"s{header}"] * (header in {"x", "y"}),
        ]
        for side, letter in zip(_SIDES, "eE", strict=True):
            followers[role + side] = [header + side, *[f"{letter}_{header}"] * is_lopsided]
    for (a, first), (b, second) in itertools.combinations(own.items(), 2):
        for kind, forms in _OF_TWO.items():
            orders = ((first, second), (second, first))
            followers[f"{kind}_{a}_{b}"] = [form.format(*pair) for form in forms for pair in orders]
    taken = {*own.values(), *(header for header in rest.values() if isinstance(header, str))}
    for role in (column.role for column in columns(names, given_x)):
        if found := [h for h in _found(table, followers.get(role, ())) if h not in taken]:
            rest.setdefault(role, found[0])
    return names, rest


def _found(table: Table, candidates: Sequence[Any]) -> list[str]:
    """Returns the header of each candidate that has just one, in any letter case."""
    matches = (matching(table, [name]) for name in candidates if isinstance(name, str))
    return [each[0] for each in matches if len(each) == 1]


def require_distinct(catalogue: Catalogue, predictors: Sequence[str]) -> None:
    """One that never varies has an error of its own."""
    values = np.array([catalogue[role] for role in predictors])
    if len(predictors) == 1 or not np.ptp(values, axis=1).all():
        return
    variances, axes = np.linalg.eigh(np.corrcoef(values))
    if variances[0] < _COLLINEAR:
        alike = np.array(predictors)[np.abs(axes[:, 0]) > 0.01].tolist()
        raise InputError(
            f"{catalogue.source}: the predictors {listing(alike)} are the same, but for a linear "
            "change, so no fit can tell their slopes apart. Leave one out with columns.x=[...]."
        )


def warn_of_exact_predictors(catalogue: Catalogue, predictors: Sequence[str]) -> None:
    """A selection is corrected for by way of the predictors' population, which must be right."""
    if any(role + suffix in catalogue for role in predictors for suffix in ("_err", *_SIDES)):
        return
    for role in predictors:
        x, error = catalogue[role], 4 * math.sqrt(6 / catalogue.rows.size)
        is_discrete = np.unique(x).size < min(_FEWEST_LEVELS, x.size / 2)
        if is_discrete or abs(np.mean((x - x.mean()) ** 3)) > max(error, _SKEWED) * x.std() ** 3:
            catalogue.warn(
                f"The correction for selection takes {role} to be normal, which it is not, and so "
                "biases the slope. The predictors have no errors, so set given_x=true, which "
                "assumes nothing of their distribution."
            )


def measurements(catalogue: Catalogue, predictors: Sequence[str]) -> dict[str, Floats]:
    """Returns the values, and any errors, correlations and means of errors."""
    variables = [*predictors, "y"]
    found = {role: catalogue[role] for role in variables}
    for role in variables:
        if any(role + side in catalogue for side in _SIDES):
            found[f"{role}_bias"], found[f"{role}_err"] = _two_piece(catalogue, role)
        elif f"{role}_err" in catalogue:
            found[f"{role}_err"] = catalogue[f"{role}_err"]
    pairs: list[tuple[str, str]] = []
    roles: list[str] = []
    for a, b in itertools.combinations(variables, 2):
        if given := [role for role in (f"corr_{a}_{b}", f"cov_{a}_{b}") if role in catalogue]:
            catalogue.require([f"{role}_err" for role in (a, b) if f"{role}_err" not in found])
            found[f"corr_{a}_{b}"] = (
                catalogue._correlation(given[0], f"{b}_err")
                if given[0].startswith("corr")
                else _from_covariance(catalogue, given[0], found[f"{a}_err"] * found[f"{b}_err"])
            )
            pairs.append((a, b))
            roles.append(given[0])
    if len(pairs) > 1:
        matrices = np.tile(np.eye(len(variables)), (catalogue.rows.size, 1, 1))
        for a, b in pairs:
            matrices[:, variables.index(b), variables.index(a)] = found[f"corr_{a}_{b}"]
        impossible = np.linalg.eigvalsh(matrices)[:, 0] < -1e-9
        catalogue.reject(impossible, roles, "cannot hold together. Correct them.")
    return found


def _from_covariance(catalogue: Catalogue, role: str, product: Floats) -> Floats:
    too_large = np.abs(catalogue[role]) > product * (1 + 1e-9)
    catalogue.reject(too_large, [role], "exceeds the product of the two errors. Correct it.")
    return np.clip(catalogue[role] / np.where(product > 0, product, 1), -1, 1)


def _two_piece(catalogue: Catalogue, role: str) -> tuple[Floats, Floats]:
    """Returns the mean and standard deviation of the measured less the true value, if the truth
    follows two halves of normals that meet at the measured one."""
    catalogue.require([role + side for side in _SIDES])
    low, high = (catalogue[role + side] for side in _SIDES)
    if f"{role}_err" in catalogue._given_errors:
        raise InputError(
            f"With asymmetric errors of {role}, give shared ones as sys_cov, and drop {role}_err."
        )
    if f"{role}_err" in catalogue:
        catalogue.warn(f"Column {role}_err is not used, since {role} has asymmetric errors.")
    catalogue.note(
        np.maximum(low, high) > _LOPSIDED * np.minimum(low, high),
        f"have one error of {role} over {_LOPSIDED:g} times the other, which a normal fits poorly",
    )
    variance = (1 - 2 / math.pi) * (high - low) ** 2 + low * high
    return math.sqrt(2 / math.pi) * (low - high), np.sqrt(variance)
