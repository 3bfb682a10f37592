"""A straight line through points of which some are outliers."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy
from scipy import special

from jbeams._arrays import Floats
from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Guess, Parameters, Priors
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_PAIRS = 15
_ROBUST_SAMPLE = 500  # the repeated median takes the square of this

_USE_REGRESSION = "Fit the model regression, with outliers=detached."

_SAMPLE = 2000
_CLEAR_GAIN = 4.5  # in log-likelihood: three standard deviations
_TELLING_BIAS = 0.5  # of the slope, in its standard deviations
_TELLING_LEVER = 0.5  # of an error of x along y, in errors of y


class Line(NormalSpecies):
    """Inliers on a line, and outliers from one normal in y (Hogg, Bovy & Lang 2010).

    Attributes:
        x_errors: Whether to use the columns `x_err` and `xy_corr`.
    """

    name = "line"
    independent_rows = True

    x_errors: bool = False

    def species_names(self) -> Sequence[str]:
        return ("inlier", "outlier")

    def columns(self) -> Sequence[Column]:
        columns = [Column("x"), Column("y", shiftable=True), Column("y_err", above=0)]
        if self.x_errors:
            columns.append(Column("x_err", within=(0, np.inf)))
            columns.append(Column("xy_corr", required=False, within=(-1, 1)))
        return [*columns, *super().columns()]

    def prepare(self, catalogue: Catalogue) -> Data:
        alike = np.full(catalogue["x"].size, np.ptp(catalogue["x"]) == 0)
        catalogue.reject(alike, ["x"], "is the only value, so no slope can be fitted.")
        if "xy_corr" in catalogue:
            perfect = np.abs(catalogue["xy_corr"]) == 1
            catalogue.reject(
                perfect, ["xy_corr"], "makes a covariance that is not positive definite."
            )
            catalogue = catalogue.with_values("xy_corr", catalogue._correlation("xy_corr", "y_err"))
        if not self.x_errors and "x_err" in catalogue.table:
            x_err = catalogue.table.numbers("x_err")[catalogue.rows]
            slope = _robust_line(catalogue["x"], catalogue["y"])["slope"]
            for message in _ignored_errors(slope, x_err, catalogue["y_err"]):
                catalogue.warn(message)
        return super().prepare(catalogue)

    def priors(self, data: Data) -> Priors:
        """The priors are ten times as wide as the data. They are normal, so that the ridge of slope
        against intercept stays straight when x lies far from zero."""
        x, y = data["x"], data["y"]
        scale = np.hypot(y.std(), np.median(data["y_err"]))
        return {
            "slope": dist.Normal(0.0, 10 * scale / x.std()),
            "intercept": dist.Normal(y.mean(), 10 * scale * np.hypot(1, x.mean() / x.std())),
            **super().priors(data),
            "outlier_mean": dist.Uniform(y.min() - 2 * scale, y.max() + 2 * scale),
            "outlier_log_var": dist.Uniform(
                2 * np.log(np.median(data["y_err"])), 2 * np.log(10 * max(scale, np.ptp(y)))
            ),
        }

    def guess(self, data: Data) -> Sequence[Guess]:
        """Returns the line of repeated medians, then lines through random pairs of points."""
        x, y, rng = data["x"], data["y"], np.random.default_rng(0)
        pairs = [pair for pair in rng.integers(x.size, size=(_PAIRS, 2)) if np.ptp(x[pair])]
        rest = {"shift": 0.0, "outlier_mean": y.mean(), "outlier_log_var": np.log(y.var() or 1)}
        return [_robust_line(x[rows], y[rows]) | rest for rows in (slice(None), *pairs)]

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        warnings = super().review_summary(summary, data)
        if np.ptp(data["y"]) == 0:
            return warnings
        robust = _robust_line(data["x"], data["y"])
        fitted = robust | summary["median"].filter(list(robust)).to_dict()
        warnings += _unexplained_scatter([robust, fitted], data)
        if self.x_errors and "slope" in summary.index:
            warnings += _flattened_slope(fitted["slope"], summary.loc["slope", "sd"], data)
        return warnings

    def residual_axes(self) -> Axes:
        return Axes("x", "x", "y")

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        slope, variance = parameters["slope"], data["y_err"] ** 2
        outlier_variance = variance + jnp.exp(parameters["outlier_log_var"])
        if self.x_errors:  # the true x, integrated out under a flat prior
            lever = slope * data["x_err"]
            variance += lever * (lever - 2 * data.objects.get("xy_corr", 0) * data["y_err"])
        return [
            (slope * data["x"] + parameters["intercept"], variance),
            (parameters["outlier_mean"], outlier_variance),
        ]


def _robust_line(x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """Returns the line of repeated medians (Siegel 1982). SciPy's takes a second to import."""
    rows = np.r_[
        x.argmin(), x.argmax(), np.random.default_rng(0).permutation(x.size)[:_ROBUST_SAMPLE]
    ]
    x, y = x[rows], y[rows]
    runs = np.subtract.outer(x, x)
    slope = np.median(np.nanmedian(np.subtract.outer(y, y) / np.where(runs, runs, np.nan), axis=1))
    return {"slope": slope, "intercept": np.median(y - slope * x)}


def _ignored_errors(slope: float, x_err: Floats, y_err: Floats) -> list[str]:
    ratios = np.abs(slope * x_err / y_err)[np.isfinite(x_err)]
    if not ratios.size or np.quantile(ratios, 0.75) < _TELLING_LEVER:
        return []
    return [f"The errors in column x_err matter, and this fit ignores them. {_USE_REGRESSION}"]


def _flattened_slope(slope: float, sd: float, data: Data) -> list[str]:
    """A flat prior on the true x lowers the slope by the errors' share of the variance of x."""
    share = float(np.mean(data["x_err"] ** 2) / np.var(data["x"]))
    if not share * abs(slope) > _TELLING_BIAS * sd:
        return []
    return [
        f"The errors of x are {share:.1%} of its variance. That biases the slope toward zero, by "
        f"up to {share * abs(slope) / sd:.2g} of its error. {_USE_REGRESSION}"
    ]


def _unexplained_scatter(lines: Sequence[Mapping[str, float]], data: Data) -> list[str]:
    """Tests the same mixture with a scatter, by a likelihood ratio, starting from those lines."""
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
        f"line has no such scatter, so its slope and its outliers may be wrong. {_USE_REGRESSION}"
    ]


def _log_normal(residual: Floats, variance: Floats) -> Floats:
    return -0.5 * (residual**2 / variance + np.log(variance))
