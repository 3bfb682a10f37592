"""All that the methods know of what they explore."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jbeams.inference._checkpoint import Arrays
from jbeams.inference._density import Density, Positions
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Vector

_FOLDED_AT_ONCE = 1000


@dataclass(frozen=True)
class Target:
    """A log-density of positions, which are unbounded vectors.

    Attributes:
        density: For the search for modes.
        sampled: The same for NUTS, which can do with less precision.
        surrogate: A cheaper density, under which NUTS finds its proposals.
        names: Of the quantities that are summarised, and must converge.
        main: Those of them that the fit is for. If it has none, all count alike.
        report: From positions to those quantities, along the last axis.
        bounds: Their lower and upper limits, as two rows.
        secret: The names whose values no message may give.
        images: From position × coordinate, the equivalent positions along a new first axis. The
            first are the given ones.
        preferred: Which of a position's images stands for all.
        weigh: If the densities are approximate: the `log_weight` of draws, and other statistics.
        quotes_curvature: Whether that at a mode is the result, and not just where draws start.
    """

    density: Density
    sampled: Density
    surrogate: Density | None
    names: Sequence[str]
    main: frozenset[str]
    report: Callable[[Positions], Positions]
    bounds: Matrix
    secret: frozenset[str]
    images: Callable[[Matrix], Positions]
    preferred: Callable[[Matrix], Vector]
    weigh: Callable[[Positions], Arrays] | None
    quotes_curvature: bool

    def folded(self, positions: Positions, centre: Vector, basis: Matrix) -> Positions:
        """Each position's image nearest to `centre`, in the units of `basis`.

        Unlike an ordering by mean, that also tells apart components that differ in width alone.
        """
        if len(self.images(centre[None])) == 1:
            return positions
        rows, inverse, parts = positions.reshape(-1, centre.size), np.linalg.inv(basis), []
        for start in range(0, len(rows), _FOLDED_AT_ONCE):
            candidates = self.images(rows[start : start + _FOLDED_AT_ONCE])
            distances = np.linalg.norm((candidates - centre) @ inverse.T, axis=-1)
            parts.append(candidates[distances.argmin(axis=0), np.arange(distances.shape[1])])
        return np.concatenate(parts).reshape(positions.shape)

    def is_nearest_image(self, positions: Matrix, mode: Mode) -> np.ndarray:
        return np.all(self.folded(positions, mode.position, mode.basis) == positions, axis=1)

    def count_images(self, mode: Mode) -> int:
        return len(self.images(mode.position[None]))
