"""A straight line through points of which some are outliers."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jbeams._errors import InputError
from jbeams.likelihood._capabilities import Axes
from jbeams.likelihood._contract import Data, Guess, Parameters, Priors
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.models import _line_doubts as doubts
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_PAIRS = 15
_ROBUST_SAMPLE = 500  # the repeated median takes the square of this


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
            if "y_err" in catalogue.replaced:
                raise InputError(
                    "xy_corr belongs to y_err, which cov replaces. Use sys_cov instead."
                )
        if not self.x_errors and "x_err" in catalogue.table:
            x_err = catalogue.table.numbers("x_err")[catalogue.rows]
            slope = _robust_line(catalogue["x"], catalogue["y"])["slope"]
            for message in doubts.ignored_errors(slope, x_err, catalogue["y_err"]):
                catalogue.warn(message)
        return super().prepare(catalogue)

    def priors(self, data: Data) -> Priors:
        """Ten times as wide as the data. Normal, so that the ridge of slope against intercept
        stays straight when x lies far from zero."""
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
        """The line of repeated medians, then lines through random pairs of points."""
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
        warnings += doubts.unexplained_scatter([robust, fitted], data)
        if self.x_errors and "slope" in summary.index:
            warnings += doubts.flattened_slope(fitted["slope"], summary.loc["slope", "sd"], data)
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
