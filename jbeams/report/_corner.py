"""The posteriors of one fit or of several, as densities and regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from jbeams._arrays import Floats
from jbeams.report._fits import Fits, caveats_of, colour_of, named, record_with, shared_parameters
from jbeams.report._style import WIDTH, NotApplicable, captioned, label, new_figure, plain, styled
from jbeams.results._fit import FitNumbers
from jbeams.results._getdist import draws_by_name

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
    """Returns the cells' x and y, and their density.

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


_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


@styled
def corner(
    result: Fits, parameters: Sequence[str] | None = None, truth: Mapping[str, float] | None = None
) -> Figure:
    """Each parameter's density with its 68 % interval, and each pair's 68 % and 95 % regions.

    Args:
        result: A fit; or several to overlay, as a list or by their names for the legend.
        parameters: By default the main ones.
        truth: Values to mark. By default those of the simulation that was fitted.
    """
    fits = named(result)
    draws = list(map(moving_draws, fits.values()))
    if not (names := shared_parameters(fits, list(map(list, draws)), parameters)):
        raise NotApplicable("No parameter varies between the draws.")
    marks = {
        n: v for n, v in (_common_truth(fits) if truth is None else truth).items() if n in names
    }
    count, ranges = len(names), [_joint_range(name, fits, draws, marks) for name in names]
    side = min(WIDTH, 1.4 + 1.5 * count) if count < 7 else 1.2 * count
    figure = new_figure(0.92 * side, side)
    grid = figure.add_gridspec(count, count)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax, x, y = figure.add_subplot(grid[row, column]), names[column], names[row]
        _panel(ax, x, y, fits, draws)
        if x in marks:
            ax.axvline(marks[x], **_TRUTH)
        if row > column:
            ax.set(ylim=ranges[row])
            ax.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
            ax.tick_params(labelleft=column == 0)
            if y in marks:
                ax.axhline(marks[y], **_TRUTH)
        ax.set(xlim=ranges[column])
        ax.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
        ax.tick_params(axis="x", labelbottom=row == count - 1, labelrotation=35)
        if row == count - 1:
            ax.set_xlabel(label(x, record_with(x, fits)))
        if column == 0:
            ax.set_ylabel(label(y, record_with(y, fits)) if row else "density / peak")
    figure.align_labels()
    truths = [Line2D([], [], label="truth", **_TRUTH)] * bool(marks)
    if handles := [*legend_of(fits), *truths]:
        names_shown = [str(handle.get_label()) for handle in handles]
        figure.legend(
            handles, names_shown, loc="upper right" if count > 1 else "outside upper right"
        )
    return captioned(
        figure,
        "Each parameter's density, scaled to its peak, with its 68 % interval shaded.",
        "Below them, each pair's 68 % and 95 % regions." * (count > 1),
        "They are from the Laplace approximation."
        * all(f._record["method"] == "map" for f in fits.values()),
        "Dashed lines mark the truth." * bool(marks),
    )


def moving_draws(fit: FitNumbers) -> dict[str, Floats]:
    draws = draws_by_name(fit._record, fit._tree)
    return {name: values.ravel() for name, values in draws.items() if np.ptp(values) > 0}


def legend_of(fits: Mapping[str, FitNumbers]) -> list[Patch]:
    patches = []
    for place, (name, fit) in enumerate(fits.items()):
        caveats = f" ({', '.join(found)})" if (found := caveats_of(fit)) else ""
        # Matplotlib takes a leading underscore for a wish to stay out of the legend.
        text = " " * name.startswith("_") + plain(name) + caveats
        patches.append(Patch(color=colour_of(place), alpha=0.7, label=text))
    return patches if len(patches) > 1 else []


def _common_truth(fits: Mapping[str, FitNumbers]) -> dict[str, float]:
    truths = [fit._truth for fit in fits.values()]
    return {
        n: v for each in truths for n, v in each.items() if all(t.get(n, v) == v for t in truths)
    }


def _joint_range(
    name: str, fits: Mapping[str, FitNumbers], draws: Sequence[Draws], marks: Mapping[str, float]
) -> tuple[float, float]:
    pairs = zip(fits.values(), draws, strict=True)
    ends = [end for fit, own in pairs if name in own for end in range_of(name, fit, own)]
    if name in marks and not min(ends) <= marks[name] <= max(ends):
        ends.append(marks[name] + 0.05 * (marks[name] - float(np.mean(ends))))
    return min(ends), max(ends)


def _panel(
    ax: Axes, x: str, y: str, fits: Mapping[str, FitNumbers], draws: Sequence[Draws]
) -> None:
    """Draws the widest fit first, so that it hides no other."""
    present = [
        (i, fit, own)
        for i, (fit, own) in enumerate(zip(fits.values(), draws, strict=True))
        if {x, y} <= own.keys()
    ]
    for place, fit, own in sorted(present, key=lambda each: -each[2][x].std() * each[2][y].std()):
        if x == y:
            draw_density(ax, own[x], range_of(x, fit, own), colour_of(place))
        else:
            draw_regions(ax, (x, y), fit, own, colour_of(place))
    if x == y:
        ax.set(yticks=[], ylim=(0, 1.06))
