"""Hides a fit's cosmology behind shifts that only a phrase gives back."""

import hashlib
import hmac
from dataclasses import replace

import numpy as np

from jbeams._errors import InputError
from jbeams.cosmology._distances import distance_grid, moduli_in_numpy
from jbeams.inference._estimate import Estimate
from jbeams.inference._evaluation import Values
from jbeams.inference._problem import Problem
from jbeams.inference._settings import Settings
from jbeams.models._supernovae.expansion import COSMOLOGY_GUESS, DISTANCES

# The largest shifts. Published phrases rely on these numbers and on the key's recipe.
_REACH = {"omega_m": 0.1, "omega_de": 0.2, "w0": 0.3, "wa": 1.0}
_LEAST = 0.1
_SALT, _ROUNDS = b"jbeams blinding 1", 200_000

_TELLING = ("abs_mag", "offset")
_TELLING_STATISTICS = ("lp", "energy")
_LOCATIONS = ["mean", "q16", "median", "q84"]


class Blind:
    def __init__(self, phrase: str) -> None:
        if not (isinstance(phrase, str) and phrase.strip()):
            raise InputError("Blinding needs a phrase. Give some words that you can keep.")
        self.key = hashlib.pbkdf2_hmac("sha256", phrase.encode(errors="replace"), _SALT, _ROUNDS)

    def shift(self, name: str) -> float:
        digest = hmac.digest(self.key, name.encode(), "sha256")
        size = _LEAST + (1 - _LEAST) * int.from_bytes(digest[:6]) / 2**48
        return (-1) ** digest[6] * size * _REACH[name]

    def prepared(self, problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
        """How well a cosmology fits would give it away, so that is not computed."""
        names = {name for name, _ in problem.reported.values()}
        if names.isdisjoint([*_REACH, DISTANCES]):
            raise InputError(f"There is nothing to blind: the fit has none of {', '.join(_REACH)}.")
        if settings.evidence or settings.loo:
            raise InputError("The evidence and loo would give a blinded cosmology away. Drop them.")
        hidden = frozenset([*_REACH, DISTANCES, *_TELLING])
        return replace(problem, hidden=hidden), settings.model_copy(update={"loo": False})

    def applied(self, problem: Problem, found: Estimate) -> Estimate:
        shifts = {name: np.array(self.shift(name)) for name in _REACH}
        if DISTANCES in problem.labels:
            grid = distance_grid(list(map(float, problem.labels[DISTANCES])))
            usual = [COSMOLOGY_GUESS[name] for name in ("omega_m", "w0")]
            moved = np.add(usual, [shifts["omega_m"], shifts["w0"]])
            shifts[DISTANCES] = moduli_in_numpy(grid, *moved) - moduli_in_numpy(grid, *usual)
        rows = {row: at for row, at in problem.reported.items() if at[0] not in _TELLING}
        summary = found.summary.loc[list(rows)].copy()
        for row, (name, index) in rows.items():
            if name in shifts:
                summary.loc[row, _LOCATIONS] += shifts[name].flat[index]

        def blinded(values: Values) -> Values:
            return {n: v + shifts.get(n, 0) for n, v in values.items() if n not in _TELLING}

        return replace(
            found,
            summary=summary,
            values=blinded(found.values),
            approximate=found.approximate and blinded(found.approximate),
            statistics={k: v for k, v in found.statistics.items() if k not in _TELLING_STATISTICS},
            diagnostics={k: v for k, v in found.diagnostics.items() if k != "chi2"},
        )
