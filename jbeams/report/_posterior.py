"""Figures of a fit's parameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray
from scipy import ndimage, stats

from jbeams.report._catalogue import numbers_for
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    WIDTH,
    NotApplicable,
    from_zero,
    label,
    main_parameters,
    new_figure,
    panels,
    plain,
    styled,
)
from jbeams.results._fit import FitNumbers
from jbeams.results._getdist import draws_by_name

Floats = NDArray[np.float64]

_CELLS = 64
_RANK_BINS = 20
_MOST_GROUPS = 12


def _chosen(result: FitNumbers, parameters: Sequence[str] | None) -> dict[str, Floats]:
    draws = draws_by_name(result._record, result._tree)
    moving = [name for name, values in draws.items() if np.ptp(values) > 0]
    if not (names := main_parameters(result._record, moving, parameters)):
        raise NotApplicable("No parameter varies between the draws.")
    return {name: draws[name] for name in names}


@styled
def corner(result: FitNumbers, parameters: Sequence[str] | None = None) -> Figure:
    """Each parameter's density with its 68 % interval, and each pair's 68 % and 95 % regions."""
    draws = {name: values.ravel() for name, values in _chosen(result, parameters).items()}
    count, names, bounds = len(draws), list(draws), result._record.get("bounds", {})
    ranges = [shown_range(draws[name], bounds.get(name, (None, None))) for name in names]
    side = min(WIDTH, 1.4 + 1.5 * count) if count < 7 else 1.2 * count
    figure = new_figure(0.92 * side, side)
    grid = figure.add_gridspec(count, count)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax, x = figure.add_subplot(grid[row, column]), draws[names[column]]
        if row == column:
            _density(ax, x, ranges[row])
        else:
            draw_regions(
                ax, np.array([x, draws[names[row]]]), np.array([ranges[column], ranges[row]])
            )
            ax.set(ylim=ranges[row])
            ax.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
            ax.tick_params(labelleft=column == 0)
        ax.set(xlim=ranges[column])
        ax.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
        ax.tick_params(axis="x", labelbottom=row == count - 1, labelrotation=35)
        if row == count - 1:
            ax.set_xlabel(label(names[column], result._record))
        if column == 0:
            ax.set_ylabel(label(names[row], result._record) if row else "density")
    figure.align_labels()
    return figure


def shown_range(values: Floats, bounds: Sequence[float | None]) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998])
    least, most = (
        side * np.inf if end is None else end for side, end in zip((-1, 1), bounds, strict=True)
    )
    return max(low - (high - low) / 8, least), min(high + (high - low) / 8, most)


def _density(ax: Axes, values: Floats, ends: tuple[float, float]) -> None:
    counts, edges = np.histogram(values, 4 * _CELLS, ends)
    width = stats.iqr(values) * values.size**-0.2 / (edges[1] - edges[0])
    x, y = (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter(1.0 * counts, width)
    low, high = np.quantile(values, [0.16, 0.84])
    ax.plot(x, y, color=BLUE)
    inside = (low <= x) & (x <= high)
    ax.fill_between(x[inside], y[inside], color=BLUE, alpha=0.3, linewidth=0)
    ax.set(yticks=[], ylim=(0, None))


def draw_regions(ax: Axes, pair: Floats, ranges: Floats) -> None:
    """The kernel follows the draws' correlation, and they shrink so as to keep their spread."""
    share, centre = min(1.5 * pair.shape[1] ** (-1 / 6), 0.6), pair.mean(axis=1, keepdims=True)
    drawn_in = centre + (pair - centre) * np.sqrt(1 - share**2)
    counts, *edges = np.histogram2d(drawn_in[0], drawn_in[1], _CELLS, ranges.tolist())
    cell = np.ptp(ranges, axis=1) / _CELLS
    cov = share**2 * np.cov(pair) / np.outer(cell, cell) + 0.2 * np.eye(2)
    offsets = np.moveaxis(np.mgrid[-14:15, -14:15], 0, -1)
    kernel = stats.multivariate_normal([0, 0], cov).pdf(offsets)
    kernel[kernel < 1e-4 * kernel.max()] = 0  # which the convolution then skips
    density = ndimage.convolve(counts, kernel, mode="constant")
    ordered = np.sort(density, axis=None)
    levels = ordered[np.searchsorted(np.cumsum(ordered), np.array([0.05, 0.32]) * ordered.sum())]
    x, y = ((each[1:] + each[:-1]) / 2 for each in edges)
    if levels[0] < levels[1]:
        ax.contourf(
            x, y, density.T, [*levels, np.inf], colors=[to_rgba(BLUE, a) for a in (0.3, 0.8)]
        )
    else:
        ax.plot(*pair, ".", color=BLUE, markersize=2)


@styled
def ranks(result: FitNumbers, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's share of each band of ranks. Chains that agree stay inside the grey range."""
    if result._record["method"] != "nuts":
        raise NotApplicable("Only the method nuts has chains.")
    draws, summary = _chosen(result, parameters), result.summary()
    if parameters is None and summary["ess"].notna().any():
        draws |= _chosen(result, [summary["ess"].idxmin()])
    figure, axes = panels(len(draws), 1.8)
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        levels = (stats.rankdata(values).reshape(values.shape) - 0.5) / values.size
        each = np.fmin(summary.loc[name, "ess"], values.size) / len(values) / _RANK_BINS
        ax.axhspan(max(1 - 2.5 / each**0.5, 0), 1 + 2.5 / each**0.5, color=PALE, linewidth=0)
        for index, chain in enumerate(levels):
            shares, edges = np.histogram(chain, _RANK_BINS, (0, 1), density=True)
            colour = COLOURS[index % len(COLOURS)]
            ax.stairs(shares, edges, baseline=None, color=colour, label=f"chain {index + 1}")
        ax.set(xlabel=f"rank of {label(name, result._record)}", xlim=(0, 1))
        from_zero(ax)
    figure.supylabel("draws / expected")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return figure


@styled
def error_budget(result: FitNumbers) -> Figure:
    """The share of each cosmological parameter's variance that each source of error adds."""
    found = numbers_for(
        result, "budget", "The fit has no cosmological parameters with systematics."
    )
    shares = found["share"].to_pandas()
    shares = shares.loc[shares.sum(axis=1).sort_values(ascending=False).index]
    names, values = ["statistical", *map(plain, shares.index)], shares.to_numpy()
    if len(values) > _MOST_GROUPS:
        names[_MOST_GROUPS:] = [f"{len(values) - _MOST_GROUPS + 1} other groups"]
        values = np.vstack([values[: _MOST_GROUPS - 1], values[_MOST_GROUPS - 1 :].sum(axis=0)])
    values = np.vstack([1 - values.sum(axis=0), values])
    figure = new_figure(0.8 + 0.22 * len(names))
    axes = figure.subplots(1, shares.shape[1], sharey=True, squeeze=False)[0]
    for ax, parameter, column in zip(axes, shares.columns, values.T, strict=True):
        bars = ax.barh(range(len(names)), column, color=[GREY, *[BLUE] * len(names)])
        ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize=8)
        ax.set_xlabel(
            f"share of the variance of {label(parameter, result._record | {'blinded': False})}"
        )
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.margins(x=0.18)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylabel("source")
    axes[0].invert_yaxis()
    return figure
