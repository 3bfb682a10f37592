"""The objects beside the fitted model, such as a Hubble diagram."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from jbeams.models._supernovae.expansion import HUBBLE_AXES
from jbeams.report._catalogue import axis_label, first_species, framed, marker_size, numbers_for
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    NotApplicable,
    captioned,
    new_figure,
    plain,
    styled,
)
from jbeams.results._fit import FitNumbers
from jbeams.results._labels import label_of

_MEMBERSHIP = LinearSegmentedColormap.from_list("membership", [RED, "#BBBBBB", BLUE])
_WITH_ERROR_BARS = 3500
# Strokes of a bar, a shaft and two barbs.
_ARROW = np.array([(-3, 0), (3, 0), (0, 0), (0, 10), (-3, 6), (0, 10), (3, 6), (0, 10)])
_BINS, _IN_A_BIN = 14, 20


@styled
def data(result: FitNumbers) -> Figure:
    """The objects, the fitted model, and the residuals from it, one by one and in bins."""
    shown = numbers_for(result, "objects", "")
    shown = shown.sortby(-shown["posterior"])  # the doubtful ones on top
    kinds = [kind for kind in ("y", "residual") if kind in shown]
    if not kinds:
        raise NotApplicable("The model has no column to draw.")
    bins, mixed = _binned(shown), result._membership.shape[1] > 1
    heights = [{"y": 2.9, "residual": 1.7}[kind] for kind in kinds] + [1.1] * (bins is not None)
    figure = new_figure(sum(heights) + 0.6)
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    unit = " [mag]" * (shown.attrs["y_label"] == HUBBLE_AXES.y_label)
    unit = f" [{plain(own)}]" if (own := label_of("y", result._record).get("unit")) else unit
    for ax, kind in zip(axes, kinds, strict=False):
        points = _objects(ax, shown, kind)
        if kind == "residual":
            ax.axhline(0, color="black", linewidth=0.9, zorder=4)
        elif "fitted" in shown:
            _model(ax, shown)
        ax.set_ylabel(f"residual{unit}" if kind == "residual" else axis_label(result, shown, "y"))
    if bins is not None:
        axes[-1].axhline(0, color="black", linewidth=0.9)
        axes[-1].errorbar(*bins, fmt="o", color=BLUE, markersize=3.5, linewidth=1)
        axes[-1].set_ylabel(f"binned{unit}")
    axes[-1].set_xlabel(axis_label(result, shown, "x"))
    x = shown["x"].values
    if shown.attrs["x_role"] == "z":
        _by_redshift(axes[-1], x)
    if mixed:
        title = f"probability of {first_species(result)}"
        figure.colorbar(points, ax=axes, aspect=40, pad=0.02, label=title)
    if x.size < len(result._membership):
        axes[0].set_title(f"{x.size:,} of {len(result._membership):,} objects", loc="right")
    figure.align_ylabels(axes)
    return captioned(figure, *_caption(shown, mixed and first_species(result), bins is not None))


def _caption(shown: xr.Dataset, species: Any, binned: bool) -> list[str]:
    has_bars = "error" in shown and shown["x"].size <= _WITH_ERROR_BARS
    subject = {
        (True, True): "The objects, the model at the posterior's mean, and the residuals from it.",
        (False, True): "The objects' residuals from the model at the posterior's mean.",
    }.get(("y" in shown, "residual" in shown), "The objects.")
    whose = f" of {species}" if species else ""
    return [
        subject,
        f"Colours give the probability{whose}." * bool(species),
        f"A residual's bar is the scatter that is expected{whose}." * has_bars,
        "Bars taller than their panel are left out." * bool(has_bars and _has_tall_bars(shown)),
        "Arrows are limits." * ("limit" in shown),
        f"The bins are weighted means{whose}, and their bars take the objects for independent."
        * binned,
    ]


def _has_tall_bars(shown: xr.Dataset) -> bool:
    errors = shown["error"].values
    return errors.max() > max(np.ptp(framed(shown["residual"].values)) / 2, 1.2 * np.median(errors))


def _by_redshift(ax: Axes, z: NDArray[np.float64]) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if z.max() > 4 * z.min():
        ax.xaxis.set_minor_formatter(NullFormatter())


def _binned(shown: xr.Dataset) -> NDArray[np.float64] | None:
    """The place, the mean residual and its error, for bins of equally many objects. None with
    limits, since the other objects alone would be biased."""
    if not shown.attrs["x_role"] or "residual" not in shown or "limit" in shown:
        return None
    fair = shown.isel(object=shown["typical"].values == 1).sortby("x")
    if (count := min(_BINS, fair.sizes["object"] // _IN_A_BIN)) < 4:
        return None
    columns = np.array([fair[name].values for name in ("x", "residual", "error", "posterior")])
    bins = []
    for x, residual, error, member in np.array_split(columns, count, axis=1):
        if (total := np.sum(weights := member / error**2)) > 0:
            bins.append([weights @ x / total, weights @ residual / total, total**-0.5])
    return np.transpose(bins) if bins else None


def _objects(ax: Axes, shown: xr.Dataset, kind: str) -> Any:
    x, y, odds = (shown[name].values for name in ("x", kind, "posterior"))
    limit = shown["limit"].values if "limit" in shown else np.zeros(x.size)
    low, high = framed(y)
    if "fitted" in shown and kind == "y":
        low, high = min(low, shown["fitted"].values.min()), max(high, shown["fitted"].values.max())
    elif kind == "residual" and "error" in shown:  # a few objects may all lie within their bars
        usual = 1.2 * np.median(shown["error"].values)
        low, high = min(low, -usual), max(high, usual)
    ax.set_ylim(low, high)
    if beyond := np.sum((y < low) | (y > high)):
        note = f"{beyond} beyond the frame"
        ax.annotate(note, (0.01, 0.02), xycoords="axes fraction", color=GREY, fontsize=7.5)
    few, faint = x.size <= _WITH_ERROR_BARS, float(np.clip(60 / x.size, 0.12, 0.7))
    bars: dict[str, Any] = {"colors": _MEMBERSHIP(odds), "linewidth": 0.6, "alpha": faint}
    if few and (name := f"{kind}_error" if f"{kind}_error" in shown else "error") in shown:
        error = shown[name].values
        error = np.where((limit == 0) & (error < (high - low) / 2), error, 0)
        ax.vlines(x, y - error, y + error, **bars)
    if few and kind == "y" and "x_error" in shown:
        ax.hlines(y, x - shown["x_error"].values, x + shown["x_error"].values, **bars)
    style: dict[str, Any] = {"cmap": _MEMBERSHIP, "norm": Normalize(0, 1), "zorder": 3}
    for side, name in ((-1, "upper limit"), (1, "lower limit")):
        if (own := limit == side).any():
            arrow = Path(_ARROW * side, [Path.MOVETO, Path.LINETO] * 4)
            colours = _MEMBERSHIP(odds[own])
            size = 9 * marker_size(x.size)
            ax.scatter(x[own], y[own], size, colours, marker=arrow, linewidths=0.7, label=name)
    seen = limit == 0
    return ax.scatter(x[seen], y[seen], marker_size(x.size), odds[seen], linewidths=0, **style)


def _bands(ax: Axes, shown: xr.Dataset) -> None:
    """A straight line's variance is a parabola. For a plane seen edge-on, that is its average."""
    x = np.linspace(float(shown["x"].min()), float(shown["x"].max()), 100)
    line, variance = (
        Polynomial.fit(shown["x"], values, degree)(x)
        for values, degree in ((shown["fitted"], 1), (shown["fitted_sd"] ** 2, 2))
    )
    sd, scatter = np.sqrt(np.maximum(variance, 0)), float(shown["scatter"][0])
    band: dict[str, Any] = {"color": COLOURS[4], "alpha": 0.6, "linewidth": 0, "zorder": 3.5}
    ax.fill_between(x, line - sd, line + sd, label="its 68 % interval", **band)
    dashed: dict[str, Any] = {"color": "black", "linewidth": 0.7, "linestyle": "--", "zorder": 4}
    ax.plot(x, line + scatter, label="intrinsic scatter", **dashed)
    ax.plot(x, line - scatter, **dashed)


def _model(ax: Axes, shown: xr.Dataset) -> None:
    x, fitted = (shown.sortby("x")[name].values for name in ("x", "fitted"))
    style: dict[str, Any] = {
        "color": "black",
        "linewidth": 0.9,
        "zorder": 4,
        "label": "fitted model",
    }
    if shown.attrs["x_role"] or np.ptp(fitted) == 0:
        ax.plot(x, fitted, **style)
    else:  # each bin has a level of its own
        ax.plot(x, fitted, "_", markersize=3, **style)
    if "scatter" in shown:
        _bands(ax, shown)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=5, columnspacing=1)
