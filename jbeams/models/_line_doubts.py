"""Signs that points need `regression`, since `line` has no scatter and no population of x."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from jbeams.likelihood._contract import Data

USE_REGRESSION = "Fit the model regression, with outliers=detached."

_SAMPLE = 2000
_CLEAR_GAIN = 4.5  # in log-likelihood: three standard deviations
_TELLING_BIAS = 0.5  # of the slope, in its standard deviations
_TELLING_LEVER = 0.5  # of an error of x along y, in errors of y

Floats = NDArray[np.float64]


def ignored_errors(slope: float, x_err: Floats, y_err: Floats) -> list[str]:
    ratios = np.abs(slope * x_err / y_err)[np.isfinite(x_err)]
    if not ratios.size or np.quantile(ratios, 0.75) < _TELLING_LEVER:
        return []
    return [f"The errors in column x_err matter, and this fit ignores them. {USE_REGRESSION}"]


def flattened_slope(slope: float, sd: float, data: Data) -> list[str]:
    """A flat prior on the true x lowers the slope by the errors' share of the variance of x."""
    share = float(np.mean(data["x_err"] ** 2) / np.var(data["x"]))
    if not share * abs(slope) > _TELLING_BIAS * sd:
        return []
    return [
        f"The errors of x are {share:.1%} of its variance. That biases the slope toward zero, by "
        f"up to {share * abs(slope) / sd:.2g} of its error. {USE_REGRESSION}"
    ]


def unexplained_scatter(lines: Sequence[Mapping[str, float]], data: Data) -> list[str]:
    """By a likelihood-ratio test of the same mixture with a scatter, started from those lines."""
    rows = np.random.default_rng(0).permutation(data.n_objects)[:_SAMPLE]
    x, y = ((data[role][rows] - np.mean(data[role])) / np.std(data[role]) for role in "xy")
    unit = np.std(data["y"])
    y_err = data["y_err"][rows] / unit
    x_err = np.broadcast_to(data.objects.get("x_err", 0), data.n_objects)[rows] / np.std(data["x"])
    corr = np.broadcast_to(data.objects.get("xy_corr", 0), data.n_objects)[rows]

    def cost(point: Floats, scattered: bool) -> float:
        level, slope, odds, outlier_mean, outlier_sd, scatter = point
        variance = y_err**2 + slope * x_err * (slope * x_err - 2 * corr * y_err)
        own = _log_normal(y - level - slope * x, variance + scattered * scatter**2)
        other = _log_normal(y - outlier_mean, y_err**2 + outlier_sd**2)
        return -np.logaddexp(own + special.log_expit(odds), other + special.log_expit(-odds)).sum()

    def start_at(line: Mapping[str, float]) -> Floats:
        level = (line["intercept"] + line["slope"] * np.mean(data["x"]) - np.mean(data["y"])) / unit
        slope = line["slope"] * np.std(data["x"]) / unit
        return np.array([level, slope, 1.0, 0.0, 1.0, np.median(np.abs(y - level - slope * x))])

    def best(starts: Sequence[Floats], scattered: bool) -> "scipy.optimize.OptimizeResult":
        found = (scipy.optimize.minimize(cost, s, (scattered,), "L-BFGS-B") for s in starts)
        return min(found, key=lambda result: result.fun)

    starts = list(map(start_at, lines))
    wide = best(starts, True)
    if not best([*starts, wide.x], False).fun - wide.fun > _CLEAR_GAIN:
        return []
    return [
        f"The points scatter by about {abs(wide.x[-1]) * unit:.2g} beyond their errors. The model "
        f"line has no such scatter, so its slope and its outliers may be wrong. {USE_REGRESSION}"
    ]


def _log_normal(residual: Floats, variance: Floats) -> Floats:
    return -0.5 * (residual**2 / variance + np.log(variance))
