"""The regions of a corner plot, against those of known densities."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from jbeams.report._corner import draw_regions

LEVELS = (0.95, 0.68)


def radii_of_regions(correlation, folded, bounds):
    """Of the points on each contour, in the metric of the normal that was drawn from."""
    cov = np.array([[1, correlation], [correlation, 1]])
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], cov, 40_000).T
    side = np.sign(x) if folded else 1
    ax, fit = Figure().add_subplot(), SimpleNamespace(_record={"bounds": bounds})
    draw_regions(ax, "xy", fit, {"x": side * x, "y": side * y}, "black")
    points = (path.vertices for path in ax.collections[1].get_paths())
    return [np.sqrt(np.sum(each * np.linalg.solve(cov, each.T).T, axis=1)) for each in points]


def largest_error(radii):
    exact = np.sqrt(stats.chi2.ppf(LEVELS, 2))
    return max(np.abs(found / right - 1).max() for found, right in zip(radii, exact, strict=True))


@pytest.mark.parametrize("correlation", [0, -0.8])
@pytest.mark.parametrize("bounds", [{}, {"x": [0, None]}], ids=["free", "bounded"])
def test_regions_are_those_of_the_density_up_to_a_bound(correlation, bounds):
    """Over sets of draws the error is 0.03 ± 0.007, at most."""
    assert largest_error(radii_of_regions(correlation, bool(bounds), bounds)) < 0.06


def test_a_region_would_close_short_of_a_bound_that_is_not_known():
    assert largest_error(radii_of_regions(0, True, {})) > 0.3
