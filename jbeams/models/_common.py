"""What several models use: a switch among forms, and rough statistics for priors and starts."""

from typing import Any

import numpy as np
import pydantic
from numpy.typing import NDArray

from jbeams._arrays import Floats


def switch(on: str) -> Any:
    """Lets a choice among several forms of an ingredient also be true or false."""
    return pydantic.BeforeValidator(lambda v: (on if v else "none") if isinstance(v, bool) else v)


class WeightedSample:
    """Each statistic is one number, or one for each bin. Weights all zero count as equal."""

    def __init__(self, values: Floats, weights: Floats, bins: NDArray[np.int_] | None) -> None:
        self._shape = () if bins is None else (bins.max() + 1,)
        bins = np.zeros(values.size, dtype=int) if bins is None else bins
        order = np.lexsort((values, bins))
        self._bins = [
            (values[rows], np.cumsum(weights[rows] + 1e-12))
            for rows in np.split(order, np.cumsum(np.bincount(bins))[:-1])
        ]

    def quantile(self, level: float) -> Floats:
        found = [values[np.searchsorted(below, level * below[-1])] for values, below in self._bins]
        return np.reshape(found, self._shape)

    def spread(self) -> Floats:
        """Returns the standard deviation of a normal with the same quartiles."""
        return (self.quantile(0.75) - self.quantile(0.25)) / 1.35
