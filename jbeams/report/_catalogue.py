"""Figures of a fit's objects."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.polynomial import Polynomial

from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    RED,
    NotApplicable,
    new_figure,
    panels,
    plain,
    styled,
)
from jbeams.results._fit import FitNumbers

_MEMBERSHIP = LinearSegmentedColormap.from_list("membership", [RED, "#BBBBBB", BLUE])
_WITH_ERROR_BARS = 3500
# Strokes of a bar, a shaft and two barbs.
_ARROW = np.array([(-3, 0), (3, 0), (0, 0), (0, 10), (-3, 6), (0, 10), (3, 6), (0, 10)])


def numbers_for(result: FitNumbers, name: str, otherwise: str) -> xr.Dataset:
    stored = result._figure_data()
    if not stored:
        raise NotApplicable("The result was saved without the numbers behind this figure.")
    if name not in stored:
        raise NotApplicable(otherwise)
    if "failure" in stored[name].attrs:
        raise RuntimeError(stored[name].attrs["failure"])
    return stored[name]


@styled
def data(result: FitNumbers) -> Figure:
    """The objects and their residuals from the fitted model, coloured by any membership. The bars
    of the residuals are the scatter that is expected of the first species."""
    shown = numbers_for(result, "objects", "")
    shown = shown.sortby(-shown["posterior"])  # the doubtful ones on top
    kinds = [kind for kind in ("y", "residual") if kind in shown]
    if not kinds:
        raise NotApplicable("The model has no column to draw.")
    figure = new_figure(2 + 1.5 * len(kinds))
    axes = figure.subplots(
        len(kinds), sharex=True, squeeze=False, height_ratios=[5, 3][: len(kinds)]
    )
    mixed, x = result._membership.shape[1] > 1, shown["x"].values
    for ax, kind in zip(axes[:, 0], kinds, strict=True):
        points = _objects(ax, shown, kind)
        if kind == "residual":
            ax.axhline(0, color="black", linewidth=0.9, zorder=4)
        elif "fitted" in shown:
            _model(ax, shown)
        ax.set_ylabel("residual" if kind == "residual" else plain(shown.attrs["y_label"]))
    ax.set_xlabel(plain(shown.attrs["x_label"]))
    if shown.attrs["x_role"] == "z":
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda z, _: f"{z:g}"))
        if x.max() > 4 * x.min():
            ax.xaxis.set_minor_formatter(NullFormatter())
    if mixed:
        figure.colorbar(
            points, ax=axes, aspect=35, pad=0.02, label=f"probability of {_first(result)}"
        )
    if x.size < len(result._membership):
        axes[0, 0].set_title(f"{x.size:,} of {len(result._membership):,} objects", loc="right")
    return figure


def _objects(ax: Axes, shown: xr.Dataset, kind: str) -> Any:
    x, y, odds = (shown[name].values for name in ("x", kind, "posterior"))
    limit = shown["limit"].values if "limit" in shown else np.zeros(x.size)
    few, faint = x.size <= _WITH_ERROR_BARS, float(np.clip(60 / x.size, 0.12, 0.7))
    bars: dict[str, Any] = {"colors": _MEMBERSHIP(odds), "linewidth": 0.6, "alpha": faint}
    if few and (name := f"{kind}_error" if f"{kind}_error" in shown else "error") in shown:
        error = np.where(limit == 0, shown[name].values, 0)
        ax.vlines(x, y - error, y + error, **bars)
    if few and kind == "y" and "x_error" in shown:
        ax.hlines(y, x - shown["x_error"].values, x + shown["x_error"].values, **bars)
    style: dict[str, Any] = {"cmap": _MEMBERSHIP, "norm": Normalize(0, 1), "zorder": 3}
    for side, name in ((-1, "upper limit"), (1, "lower limit")):
        if (own := limit == side).any():
            arrow = Path(_ARROW * side, [Path.MOVETO, Path.LINETO] * 4)
            colours = _MEMBERSHIP(odds[own])
            size = 9 * _size(x.size)
            ax.scatter(x[own], y[own], size, colours, marker=arrow, linewidths=0.7, label=name)
    seen = limit == 0
    return ax.scatter(x[seen], y[seen], _size(x.size), odds[seen], linewidths=0, **style)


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


@styled
def membership(result: FitNumbers) -> Figure:
    """The probability of the first species after the fit, against that before it."""
    shown = numbers_for(result, "objects", "")
    if result._membership.shape[1] == 1:
        raise NotApplicable("The model has one species.")
    figure, (left, right) = panels(2, 2.8)
    after, name = shown["posterior"].values, _first(result)
    style: dict[str, Any] = {"s": _size(after.size), "color": BLUE, "linewidths": 0, "alpha": 0.7}
    if "prior" in shown and np.ptp(shown["prior"].values) > 0:
        left.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--")
        left.scatter(shown["prior"], after, **style)
        left.set(xlabel=f"prior probability of {name}", ylabel=f"posterior probability of {name}")
    else:
        left.hist(after, np.linspace(0, 1, 26).tolist(), color=BLUE, log=after.size > 200)
        left.set(xlabel=f"posterior probability of {name}", ylabel="objects")
        if "prior" in shown:
            left.axvline(float(shown["prior"][0]), color=RED, linestyle="--", label="prior")
            left.legend(loc="upper center")
    along = next(kind for kind in ("residual", "y", "x") if kind in shown)
    right.scatter(shown[along], after, **style)
    x_label = plain(shown.attrs.get(f"{along}_label", along))
    right.set(xlabel=x_label, ylabel=f"posterior probability of {name}")
    return figure


@styled
def predictions(result: FitNumbers) -> Figure:
    """Histograms of the data against those of catalogues simulated from the posterior."""
    found = numbers_for(
        result, "predictions", "The model cannot simulate these objects, or is blinded."
    )
    figure, axes = panels(found.sizes["column"], 2.6)
    for index, ax in enumerate(axes):
        edges, observed, simulated = (
            found[n].values[index] for n in ("edges", "observed", "simulated")
        )
        low, middle, high = np.quantile(simulated, [0.05, 0.5, 0.95], axis=0)
        band = ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.25, linewidth=0)
        line = ax.stairs(middle, edges, baseline=None, color=BLUE)
        (dots,) = ax.plot(
            (edges[1:] + edges[:-1]) / 2, observed, "o", color="black", markersize=2.8
        )
        ax.set(xlabel=plain(found["column"].values[index]), ylabel="objects")
        if observed.max() > 100:
            ax.set_yscale("symlog", linthresh=1, linscale=0.4)
            ax.yaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:g}"))
        ax.set_ylim(bottom=0)
    compared = found.attrs["objects"]
    names = [f"data ({compared:,} objects)", "simulations: median and 90 % range"]
    handles: list[Any] = [dots, (band, line)]
    figure.legend(handles, names, loc="outside upper center", ncols=2)
    return figure


@styled
def selection(result: FitNumbers) -> Figure:
    """The probability of detection: for each sample, or along the cut."""
    found = numbers_for(result, "selection", "The fit has no selection.")
    count, dashes = found.sizes["curve"], ("-", "--", ":", "-.")
    figure = new_figure(2.8 + 0.17 * (count > 1) * -(-count // 5))
    ax = figure.add_subplot()
    if found.sizes["object"]:
        counts, edges = np.histogram(found["objects"], 25)
        ax.stairs(0.6 * counts / counts.max(), edges, fill=True, color=PALE, label="data (scaled)")
        ax.legend(loc="center right")
    order = np.argsort(found["x"].values[:, 0])
    lines = [
        ax.plot(
            found["x"][index],
            found["detected"][index],
            color=COLOURS[place % len(COLOURS)],
            linestyle=dashes[place // len(COLOURS) % len(dashes)],
        )[0]
        for place, index in enumerate(order)
    ]
    ax.set(xlabel=plain(found.attrs["x_label"]), ylabel="probability of detection")
    if not found.sizes["object"]:
        names = [plain(name)[:24] for name in found["curve"].values[order]]
        figure.legend(lines, names, loc="outside lower center", ncols=5, fontsize=7.5)
    return figure


def _first(result: FitNumbers) -> str:
    return f"“{plain(result._membership.columns[0].removeprefix('p_'))}”"


def _size(count: int) -> float:
    return float(np.clip(250 / np.sqrt(count), 3, 28))
