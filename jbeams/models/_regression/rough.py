"""A first look at the points, in NumPy: the scales of the priors, and a place to start from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from jbeams.likelihood._contract import Data

_SAMPLE = 5000
_REWEIGHTINGS = 20

Floats = NDArray[np.float64]


class Rough(NamedTuple):
    """`x` goes by predictor and object. `slope` and `spread` are of a robust line."""

    x: Floats
    y: Floats
    y_scale: float
    level: float
    slope: Floats
    spread: float

    @classmethod
    def of(cls, data: Data, predictors: Sequence[str]) -> "Rough":
        x, y = np.array([data[role] for role in predictors]), np.asarray(data["y"])
        y_scale = float(np.hypot(y.std(), np.median(data.objects.get("y_err", 0.0))))
        some = np.random.default_rng(0).permutation(y.size)[:_SAMPLE]
        design = np.column_stack([np.ones(some.size), scipy.stats.zscore(x, axis=1).T[some]])
        weights, values = np.ones(some.size), y[some] - y.mean()
        for _ in range(_REWEIGHTINGS):  # towards the best line under a Cauchy distribution
            found = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
            misses = values - design @ found
            spread = max(1.48 * np.median(np.abs(misses)), 1e-6 * y_scale)
            weights = (1 + (misses / (2 * spread)) ** 2) ** -0.5
        return cls(x, y, y_scale, y.mean() + found[0], found[1:] / x.std(axis=1), spread)
