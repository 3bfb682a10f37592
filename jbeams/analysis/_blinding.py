"""Hides a fit's answer behind shifts that only a phrase gives back."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.analysis._posterior import Posterior
from jbeams.likelihood._capabilities import Quantity

# Published phrases rely on these numbers and on the recipe of a shift.
_LEAST = 0.1
_SALT, _ROUNDS = b"jbeams blinding 1", 200_000


class Phrase:
    """It keeps only a key, from which the words cannot be had back."""

    def __init__(self, words: str) -> None:
        if not (isinstance(words, str) and words.strip()):
            raise InputError("Blinding needs a phrase. Give some words that you can keep.")
        self.key = hashlib.pbkdf2_hmac("sha256", words.encode(errors="replace"), _SALT, _ROUNDS)

    def shift(self, name: str, largest: float) -> float:
        digest = hmac.digest(self.key, name.encode(), "sha256")
        size = _LEAST + (1 - _LEAST) * int.from_bytes(digest[:6]) / 2**48
        return (-1) ** digest[6] * size * largest

    @property
    def check(self) -> str:
        """Tells one phrase from another, and says nothing of any shift."""
        return hmac.digest(self.key, b"\0check", "sha256").hex()[:8]


@dataclass(frozen=True)
class Blinding:
    """Attributes are by the names of quantities.

    Attributes:
        hidden: Left out of the result, as they would give the shifts away.
        unforeseen: Those of them that the model derives from blinded ones without a rule.
    """

    phrase: Phrase
    shifts: dict[str, Floats]
    hidden: frozenset[str]
    unforeseen: list[str]

    @classmethod
    def of(
        cls,
        words: str,
        rules: Mapping[str, Quantity],
        posterior: Posterior,
        trials: Mapping[str, Floats],
    ) -> "Blinding":
        """`trials` has each quantity at a few points, and `rules` are for the reported ones."""
        phrase, shifts, hidden = Phrase(words), {}, set()
        for name, rule in ((name, quantity.blinding) for name, quantity in rules.items()):
            if isinstance(rule, str):
                hidden.add(name)
            elif rule is not None:
                shifts[name] = np.asarray(
                    rule(phrase.shift) if callable(rule) else phrase.shift(name, rule)
                )
        if not shifts:
            raise InputError(
                "There is nothing to blind: the fit has no cosmological parameter, and no other "
                "for which the model gives a shift."
            )
        secret = {*shifts, *hidden}
        unforeseen = [n for n in _derived_from(secret, posterior, trials) if n not in secret]
        return cls(phrase, shifts, frozenset([*hidden, *unforeseen]), unforeseen)

    @property
    def secret(self) -> frozenset[str]:
        return self.hidden.union(self.shifts)


def _derived_from(names: set[str], posterior: Posterior, trials: Mapping[str, Floats]) -> list[str]:
    """Returns the derived quantities that change when those parameters are unknown, or moved."""
    derive = jax.jit(jax.vmap(lambda parameters: dict(posterior.model.derived(parameters))))
    usual, *others = (
        derive({name: change(v) if name in names else v for name, v in trials.items()})
        for change in (np.copy, lambda v: v * np.nan, np.flipud)
    )
    return [n for n in usual if any(not np.array_equal(usual[n], o[n]) for o in others)]
