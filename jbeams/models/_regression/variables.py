"""The columns of a regression: its variables, their errors, and the correlations of those."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.likelihood._contract import Headers
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, several_columns
from jbeams.tables._table import Table

_SIDES = ("_err_low", "_err_high")
_LOPSIDED = 4.0  # a ratio of the two sides, past which a normal no longer stands in for them


def columns(predictors: Sequence[str]) -> list[Column]:
    variables = [*predictors, "y"]
    return [
        *(Column(role, shiftable=True) for role in predictors),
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
    ]


def predictors_in(
    table: Table, headers: Headers, usual: tuple[str, ...]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Returns the predictors, and `headers` with the errors and correlations that go with them."""
    names, rest = several_columns("x", usual, 0, table, headers)
    own = {role: rest.get(role, role) for role in (*names, "y")}
    followers = {f"{r}_err": [f"{h}_err", f"e_{h}"] for r, h in own.items()}
    followers |= {r + side: [f"{h}{side}"] for r, h in own.items() for side in _SIDES}
    for (a, first), (b, second) in itertools.combinations(own.items(), 2):
        followers[f"corr_{a}_{b}"] = [f"corr_{first}_{second}", f"corr_{second}_{first}"]
    for role, candidates in followers.items():
        if found := [header for header in candidates if header in table]:
            rest.setdefault(role, found[0])
    return names, rest


def measurements(catalogue: Catalogue, predictors: Sequence[str]) -> dict[str, Floats]:
    """Returns the values, and any errors, correlations and means of errors."""
    variables = [*predictors, "y"]
    found = {role: catalogue[role] for role in variables}
    for role in variables:
        if any(role + side in catalogue for side in _SIDES):
            found[f"{role}_bias"], found[f"{role}_err"] = _two_piece(catalogue, role)
        elif f"{role}_err" in catalogue:
            found[f"{role}_err"] = catalogue[f"{role}_err"]
    pairs = [
        (a, b) for a, b in itertools.combinations(variables, 2) if f"corr_{a}_{b}" in catalogue
    ]
    for pair in pairs:
        catalogue.require([f"{role}_err" for role in pair if f"{role}_err" not in found])
    roles = [f"corr_{a}_{b}" for a, b in pairs]
    found |= {
        r: catalogue._correlation(r, f"{b}_err") for r, (_, b) in zip(roles, pairs, strict=True)
    }
    if len(pairs) > 1:
        matrices = np.tile(np.eye(len(variables)), (catalogue.rows.size, 1, 1))
        for (a, b), role in zip(pairs, roles, strict=True):
            matrices[:, variables.index(b), variables.index(a)] = found[role]
        impossible = np.linalg.eigvalsh(matrices)[:, 0] < -1e-9
        catalogue.reject(impossible, roles, "cannot hold together. Correct them.")
    return found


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
