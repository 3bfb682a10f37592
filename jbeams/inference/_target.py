"""What a method of inference is given, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jbeams._arrays import Arrays, Matrix, Positions, Vector
from jbeams.inference._density import Density
from jbeams.inference._laplace import Mode
from jbeams.inference._tracing import namespace
from jbeams.inference._weights import Weights

_FOLDED_AT_ONCE = 1000


@dataclass(frozen=True)
class Target:
    """A log-density of positions, which are unbounded vectors.

    Attributes:
        density: For the search for modes.
        sampled: The same for NUTS, which can do with less precision.
        surrogate: A cheaper density, under which NUTS finds its proposals.
        report: From positions to the quantities that are summarised, along the last axis.
        images: From position × coordinate, the equivalent positions along a new first axis. The
            first are the given ones.
        preferred: Which of a position's images stands for all.
        weigh: If the densities are approximate: the `log_weight` of draws, and other statistics.
        quotes_curvature: Whether that at a mode is the result, and not just where draws start.
        along_ridge: The coordinates against which the model says that others trade.
        names: Of the quantities. This and the rest are for messages, so a compiled run has none.
        main: The names that the fit is for. If it has none, all count alike.
        bounds: Their lower and upper limits, as two rows.
        secret: The names whose values no message may give.
    """

    density: Density
    sampled: Density
    surrogate: Density | None
    report: Callable[[Positions], Positions]
    images: Callable[[Matrix], Positions]
    preferred: Callable[[Matrix], Vector]
    weigh: Callable[[Positions], Arrays] | None
    quotes_curvature: bool
    along_ridge: tuple[int, ...] = ()
    names: Sequence[str] = ()
    main: frozenset[str] = frozenset()
    bounds: Any = None
    secret: frozenset[str] = frozenset()

    @property
    def cheapest(self) -> Density:
        return self.surrogate or self.density

    def folded(self, positions: Positions, mode: Mode) -> Positions:
        """Returns each position's image that is nearest to the mode, in standard deviations.

        Unlike an ordering by mean, that also tells apart components that differ in width alone.
        """
        if self.count_images(mode) == 1:
            return positions
        xp, rows = namespace(positions), positions.reshape(-1, mode.position.size)
        inverse, parts = xp.linalg.inv(mode.basis), []
        at_once = _FOLDED_AT_ONCE if xp is np else len(rows)
        for start in range(0, len(rows), at_once):
            candidates = self.images(rows[start : start + at_once])
            distances = xp.linalg.norm((candidates - mode.position) @ inverse.T, axis=-1)
            parts.append(candidates[distances.argmin(axis=0), np.arange(distances.shape[1])])
        return xp.concatenate(parts).reshape(positions.shape)

    def is_nearest_image(self, positions: Matrix, mode: Mode) -> np.ndarray:
        return (self.folded(positions, mode) == positions).all(axis=1)

    def count_images(self, mode: Mode) -> int:
        return len(self.images(mode.position[None]))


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
