"""Likelihood-ratio tests, between fits of which one is a special case of the other."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jbeams._errors import listing
from jbeams.fitting._fingerprint import differences, stored_fingerprints
from jbeams.fitting._maximum import MAXIMUM
from jbeams.parts._cosmology import LCDM

_SLACK = 0.05  # in χ², for the optimiser


class Candidate(NamedTuple):
    record: Mapping[str, Any]
    config: Mapping[str, Any]

    @property
    def maximum(self) -> Mapping[str, Any]:
        return self.record["diagnostics"][MAXIMUM]

    @property
    def held(self) -> dict[str, Any]:
        """The values of its fixed parameters, as far as the settings tell them."""
        priors = stored_fingerprints(self)[0]["priors"]
        is_cosmic = "cosmology" in priors
        implied = {
            n: v for n, v in LCDM.items() if is_cosmic and n not in self.record["parameters"]
        }
        if "omega_de" in self.record["parameters"]:
            implied.pop("omega_k", None)
        return implied | priors.get("fix", {})

    def contains(self, other: "Candidate") -> bool:
        return (
            self.maximum["parameters"] > other.maximum["parameters"]
            and self.maximum.get("integrated") == other.maximum.get("integrated")
            and not differences(*(each["likelihood"] for each in stored_fingerprints(self, other)))
            and other.record["parameters"].keys() <= self.record["parameters"].keys()
            and all(other.held.get(name) == value for name, value in self.held.items())
        )


def ratio_tests(fits: Mapping[str, Candidate]) -> tuple[pd.DataFrame, list[str]]:
    """Each fit against the simplest one that it contains, and any warnings."""
    known = {name: fit for name, fit in fits.items() if MAXIMUM in fit.record["diagnostics"]}
    simplest_first = sorted(known, key=lambda name: known[name].maximum["parameters"])
    rows: dict[str, tuple[Any, ...]] = dict.fromkeys(fits, (None, np.nan, np.nan, np.nan))
    messages = []
    for name, fit in known.items():
        if (base := next((n for n in simplest_first if fit.contains(known[n])), None)) is None:
            continue
        gain, extra = (
            fit.maximum[k] - known[base].maximum[k] for k in ("log_likelihood", "parameters")
        )
        rows[name], rows[base] = (base, extra, -2 * gain, sigmas(2 * gain, extra)), (base, 0, 0, 0)
        messages += _doubts(name, fit, base, known[base], -2 * gain)
    columns = ["against", "extra_parameters", "delta_chi2", "sigma"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns), messages


def sigmas(chi2: float, extra: float) -> float:
    """The N at which a normal's two tails hold the chance of so large a χ² (Wilks 1938)."""
    if chi2 <= 0:
        return 0.0
    if (chance := special.chdtrc(extra, chi2)) > 1e-300:
        return float(-special.ndtri(chance / 2))
    shape, half = extra / 2, chi2 / 2  # the tail's leading term, where the chance underflows
    log_chance = (shape - 1) * math.log(half) - half - math.lgamma(shape)
    return float(-special.ndtri_exp(log_chance - math.log(2)))


def _doubts(name: str, fit: Candidate, base: str, simpler: Candidate, change: float) -> list[str]:
    messages = [
        f"{base} fixes {parameter} at the end of its range in {name}. The sigma is then too low."
        for parameter, value in simpler.held.items()
        if value in fit.record.get("bounds", {}).get(parameter, ())
    ]
    if change > _SLACK:
        messages.append(
            f"{name} fits worse than its special case {base}, so its delta_chi2 means nothing. Its "
            "priors may exclude that case, or its search has missed the maximum."
        )
    if misleading := sorted({*fit.maximum.get("misleading", ())} - {*simpler.record["parameters"]}):
        messages.append(
            f"The delta_chi2 of {name} is misleading: the coefficients of the systematics or the "
            f"covariance take up scatter that bears on {listing(misleading)}. Compare the evidence."
        )
    return messages
