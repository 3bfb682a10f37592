"""The shapes and priors of the parameters, scaled to the data; and places to start from."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import scipy

from jbeams._arrays import Floats
from jbeams.likelihood._contract import Data, Guess, Priors

_SAMPLE = 5000
_REWEIGHTINGS = 20


_REACH = 10  # in standard deviations of the data
_STEEPEST = 30  # a slope, in those of y for each of x
_RANDOM_GUESSES = 5


class Layout(NamedTuple):
    """Vectors go by component, and within that by predictor."""

    x: tuple[str, ...]
    components: int

    @property
    def labels(self) -> dict[str, list[str]]:
        """A parameter without any is a single number."""
        numbers = [str(n + 1) for n in range(self.components)] * (self.components > 1)
        named = [] if self.x == ("x",) else list(self.x)
        pairs = [f"{a},{b}" for a, b in itertools.combinations(self.x, 2)]

        def each(own: list[str]) -> list[str]:
            return [f"{n},{name}" for n in numbers for name in own] or own or numbers

        found = {"slope": named, "x_mean": each(named), "x_sd": each(named), "x_share": numbers}
        return {name: v for name, v in (found | {"x_corr": pairs and each(pairs)}).items() if v}

    def by_predictor(self, values: np.ndarray) -> Any:
        return values if "slope" in self.labels else values[0]

    def by_component(self, values: np.ndarray) -> Any:
        return np.tile(values, self.components) if "x_mean" in self.labels else values[0]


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


def of_the_line(rough: Rough, layout: Layout, by_intercept: bool) -> Priors:
    level, reach = rough.y.mean(), _REACH * rough.y_scale
    steepest = _STEEPEST * rough.y_scale / rough.x.std(axis=1)
    if by_intercept:
        reach += steepest @ np.abs(rough.x.mean(axis=1))
    return {
        "intercept" if by_intercept else "y_mean": dist.Uniform(level - reach, level + reach),
        "slope": dist.Uniform(*(layout.by_predictor(side * steepest) for side in (-1, 1))),
        "scatter": dist.Uniform(0.0, _REACH * rough.y_scale),
    }


def of_the_outliers(rough: Rough, detached: bool) -> Priors:
    """Widened ones must be clearly wider, or they could not be told from the others."""
    least = rough.spread / 4 if detached else 2 * rough.spread
    found: dict[str, Any] = {
        "outlier_scatter": dist.LogUniform(least, _REACH * max(rough.y_scale, least))
    }
    ends = rough.y.min() - rough.y_scale, rough.y.max() + rough.y_scale
    return found | ({"outlier_mean": dist.Uniform(*ends)} if detached else {})


def of_the_population(rough: Rough, layout: Layout) -> Priors:
    mean, sd = (layout.by_component(each(rough.x, axis=1)) for each in (np.mean, np.std))
    low, high = mean - _REACH * sd, mean + _REACH * sd
    found: dict[str, Any] = {
        "x_mean": dist.Uniform(low, high),
        "x_sd": dist.Uniform(0 * sd, _REACH * sd),
    }
    if layout.components > 1:  # one that the data do not need must stay among them
        found = {
            "x_mean": dist.TruncatedNormal(mean, 1.5 * sd, low=low, high=high),
            "x_sd": dist.TruncatedNormal(0.7 * sd, 0.5 * sd, low=0.05 * sd, high=_REACH * sd),
            "x_share": dist.Dirichlet(np.full(layout.components, 2.0)),
        }
    if "x_corr" in layout.labels:
        found["x_corr"] = dist.Uniform(-1.0, np.ones(len(layout.labels["x_corr"])))
    return found


def as_given(rough: Rough, layout: Layout) -> Priors:
    """Returns fixed values in place of a population. Only the mean counts, as the line's pivot."""
    mean, sd = (layout.by_component(each(rough.x, axis=1)) for each in (np.mean, np.std))
    pairs = len(layout.labels.get("x_corr", ()))
    return {"x_mean": mean, "x_sd": sd} | ({"x_corr": np.zeros(pairs)} if pairs else {})


def guesses(rough: Rough, layout: Layout) -> list[Guess]:
    """Components start at even quantiles along the first predictor, and then at random."""
    rng, count = np.random.default_rng(0), layout.components
    line = {
        "y_mean": rough.level,
        "intercept": rough.level - rough.slope @ rough.x.mean(axis=1),
        "slope": layout.by_predictor(rough.slope),
        "scatter": rough.spread / 2,
        "outlier_fraction": 0.1,
        "outlier_mean": rough.y.mean(),
        "outlier_scatter": max(rough.y_scale, 3 * rough.spread),
        "shift": 0.0,
        "x_sd": layout.by_component(rough.x.std(axis=1) / np.sqrt(count)),
        "x_share": np.full(count, 1 / count),
    }
    parts = np.array_split(rough.x[:, np.argsort(rough.x[0])], count, axis=1)
    means = [np.array([part.mean(axis=1) for part in parts])]
    means += [rng.choice(rough.x.T, count) for _ in range(_RANDOM_GUESSES * (count > 1))]
    return [line | {"x_mean": mean.reshape(np.shape(line["x_sd"]))} for mean in means]
