"""The smoothed density of one parameter's draws, and the regions of two."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from numpy.typing import NDArray
from scipy import ndimage

from jbeams.results._fit import FitNumbers

Floats = NDArray[np.float64]
Draws = Mapping[str, Floats]

_CELLS = 64
_KERNEL_CELLS = 14  # on each side of its centre


def range_of(name: str, fit: FitNumbers, draws: Draws) -> tuple[float, float]:
    low, high = np.quantile(draws[name], [0.002, 0.998])
    least, most = _bounds_of(name, fit)
    return max(low - (high - low) / 8, least), min(high + (high - low) / 8, most)


def _bounds_of(name: str, fit: FitNumbers) -> tuple[float, float]:
    least, most = fit._record.get("bounds", {}).get(name, (None, None))
    return -np.inf if least is None else least, np.inf if most is None else most


def draw_density(ax: Axes, values: Floats, ends: tuple[float, float], colour: str) -> None:
    counts, edges = np.histogram(values, 4 * _CELLS, ends)
    width = np.ptp(np.quantile(values, [0.25, 0.75])) * values.size**-0.2 / (edges[1] - edges[0])
    x, y = (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter(1.0 * counts, width)
    low, high = np.quantile(values, [0.16, 0.84])
    ax.plot(x, y := y / y.max(), color=colour)
    inside = (low <= x) & (x <= high)
    ax.fill_between(x[inside], y[inside], color=colour, alpha=0.3, linewidth=0)


def draw_regions(
    ax: Axes, names: Sequence[str], fit: FitNumbers, draws: Draws, colour: str
) -> None:
    pair = np.array([draws[name] for name in names])
    ranges = np.array([range_of(name, fit, draws) for name in names])
    x, y, density = _smoothed(pair, ranges, np.array([_bounds_of(name, fit) for name in names]))
    ordered = np.sort(density, axis=None)
    levels = ordered[np.searchsorted(np.cumsum(ordered), np.array([0.05, 0.32]) * ordered.sum())]
    if levels[0] < levels[1]:
        ax.contourf(
            x, y, density.T, [*levels, np.inf], colors=[to_rgba(colour, a) for a in (0.25, 0.6)]
        )
        ax.contour(x, y, density.T, levels, colors=colour, linewidths=0.7)
    else:
        ax.plot(*pair, ".", color=colour, markersize=2)


def _smoothed(pair: Floats, ranges: Floats, bounds: Floats) -> tuple[Floats, Floats, Floats]:
    """The cells' x and y, and their density.

    The kernel follows the draws' correlation, and they shrink so as to keep their spread. Only its
    part within the priors' bounds counts, or a region would close short of a bound that it reaches.
    """
    share, centre = min(1.5 * pair.shape[1] ** (-1 / 6), 0.6), pair.mean(axis=1, keepdims=True)
    drawn_in, walls = (centre + (each - centre) * np.sqrt(1 - share**2) for each in (pair, bounds))
    counts, *_ = np.histogram2d(drawn_in[0], drawn_in[1], _CELLS, ranges.tolist())
    cell = np.diff(ranges) / _CELLS
    cov = share**2 * np.cov(pair) / np.outer(cell, cell) + 0.2 * np.eye(2)
    steps = np.arange(-_KERNEL_CELLS, _KERNEL_CELLS + 1)
    offsets = np.dstack(np.meshgrid(steps, steps, indexing="ij"))
    kernel = np.exp(-np.sum(offsets @ np.linalg.inv(cov) * offsets, axis=-1) / 2)
    edges = ranges[:, :1] + cell * np.arange(-_KERNEL_CELLS, _CELLS + _KERNEL_CELLS + 1)
    allowed = np.diff(np.clip(edges, walls[:, :1], walls[:, 1:])) / cell
    within = _convolved(np.outer(*allowed), kernel / kernel.sum())
    x, y = ranges[:, :1] + cell * (np.arange(_CELLS) + 0.5)
    return x, y, _convolved(np.pad(counts, _KERNEL_CELLS), kernel) / np.maximum(within, 0.01)


def _convolved(padded: Floats, kernel: Floats) -> Floats:
    """Returns the cells around which the kernel fits. `scipy.signal` takes a second to import."""
    product = np.fft.rfft2(padded) * np.fft.rfft2(kernel, padded.shape)
    return np.fft.irfft2(product, padded.shape)[-_CELLS:, -_CELLS:]
