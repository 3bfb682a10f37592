"""What a method of inference hands back."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jbeams.inference._checkpoint import Arrays
from jbeams.inference._density import Positions
from jbeams.inference._weights import Weights

SUMMARY_FIELDS = ("mean", "sd", "q16", "median", "q84", "ess", "rhat")
LEVELS = [0.16, 0.5, 0.84]


@dataclass(frozen=True)
class Estimate:
    """Arrays go by chain and draw.

    Attributes:
        summary: A row for each of the target's names, with `SUMMARY_FIELDS` as columns.
        reported: The quantities of those names at the `positions`, along a last axis.
        failure: In two or three words, why it has not converged; empty if it has.
        weights, weighted: If `positions` have been resampled by importance weights: those, and
            the draws as they were sampled.
    """

    summary: pd.DataFrame
    positions: Positions
    reported: Positions
    statistics: Arrays
    diagnostics: dict[str, Any]
    warnings: list[str]
    failure: str
    weights: Weights | None = None
    weighted: Arrays | None = None
