"""The objects beside the fitted model, such as a Hubble diagram."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams.fitting._residuals import bin_weights
from jbeams.report import _surveys
from jbeams.report._catalogue import first_species, framed, marker_size, numbers_for
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    NotApplicable,
    axis_label,
    captioned,
    column_label,
    new_figure,
    styled,
    unit_of,
)
from jbeams.results._fit import FitNumbers

_MEMBERSHIP = LinearSegmentedColormap.from_list("membership", [RED, "#BBBBBB", BLUE])
_WITH_ERROR_BARS, _WITH_ALL_BARS = 3500, 100
_MARKERS, _APART = "osD^v", 0.012
# Strokes of a bar, a shaft and two barbs.
_ARROW = np.array([(-3, 0), (3, 0), (0, 0), (0, 10), (-3, 6), (0, 10), (3, 6), (0, 10)])
_SURE, _MOSTLY = 0.9, 0.9  # with so many objects so sure of their species, colours go by survey


@styled
def data(result: FitNumbers) -> Figure:
    """The objects, the fitted model, and the residuals from it, one by one and in bins."""
    shown = numbers_for(result, "objects", "")
    bins, mixed = _binned(shown), result._membership.shape[1] > 1
    shown = shown.sortby(-shown["posterior"])  # the doubtful ones on top
    if np.mean(shown["posterior"] > _SURE) < _MOSTLY or {"kind", "limit"} & {*shown}:
        shown = shown.drop_vars("survey", errors="ignore")
    kinds = [kind for kind in ("y", "residual") if kind in shown]
    if "fitted" in shown and shown.attrs["x_role"] and (shown["fitted"] == 1).all():
        kinds = ["y"]  # ratios, whose residuals would be the same picture
    if not kinds:
        raise NotApplicable("The model has no column to draw.")
    heights = [{"y": 2.9, "residual": 1.7}[kind] for kind in kinds] + [1.1] * (bins is not None)
    figure = new_figure(sum(heights) + 0.6)
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    unit = unit_of(result, shown)
    for ax, kind in zip(axes, kinds, strict=False):
        points = _objects(ax, shown, kind)
        if kind == "residual":
            ax.axhline(0, color="black", linewidth=0.9, zorder=4)
        elif "fitted" in shown:
            _model(ax, shown)
        ax.set_ylabel(axis_label(result, shown, kind))
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(
            loc="lower left",
            bbox_to_anchor=(0, 0.98),
            ncols=6 if "survey" in shown else 5,
            columnspacing=1,
            handletextpad=0.3,
            markerscale=2 if "survey" in shown else 1,
            fontsize=8,
        )
    if bins is not None:
        axes[-1].axhline(0, color="black", linewidth=0.9)
        axes[-1].errorbar(*bins, fmt="o", color=BLUE, markersize=3.5, linewidth=1)
        axes[-1].set_ylabel(f"binned{unit}")
    axes[-1].set_xlabel(axis_label(result, shown, "x"))
    x = shown["x"].values
    if shown.attrs["x_role"] == "z":
        _by_redshift(axes[-1], x)
    if mixed and "survey" not in shown:
        title = f"probability of {first_species(result)}"
        figure.colorbar(points, ax=axes, aspect=40, pad=0.02, label=title)
    if x.size < len(result._membership):
        axes[0].set_title(f"{x.size:,} of {len(result._membership):,} objects", loc="right")
    figure.align_ylabels(axes)
    species = first_species(result) if mixed else ""
    return captioned(
        figure,
        *_about_objects(result, shown, kinds, species),
        *(_about_bins(result, shown, species) if bins is not None else ()),
    )


def _about_objects(
    result: FitNumbers, shown: xr.Dataset, kinds: Sequence[str], species: str
) -> list[str]:
    has_bars = "error" in shown and shown["x"].size <= _WITH_ERROR_BARS
    model = "the model at the posterior's mean"
    if "residual" not in kinds:
        subject = f"The objects, and {model}." if "fitted" in shown else "The objects."
    elif "y" in kinds:
        subject = f"The objects, {model}, and the residuals from it."
    else:
        subject = f"The objects' residuals from {model}."
    bar, whose = "A residual's bar" if kinds[1:] else "A bar", f" of {species}" * bool(species)
    correlated = bool({"cov", "sys_cov"} & {*result._record["provenance"].get("inputs", ())})
    return [
        subject,
        f"Colours give the probability{whose}." * (bool(species) and "survey" not in shown),
        f"Crosses are less likely than not to be {species}." * bool(_surveys.crossed(shown).any()),
        "Rings mark the calibrators, at the redshifts of their distances."
        * ("calibrator" in shown),
        f"{bar} is the scatter that is expected{whose}." * has_bars,
        "The errors are correlated, which the bars do not show." * (has_bars and correlated),
        "Open points have errors too large for the panel." * bool(_vague(shown).any()),
        "Arrows are limits." * ("limit" in shown),
        "The kinds are set slightly apart sideways." * ("kind" in shown),
    ]


def _about_bins(result: FitNumbers, shown: xr.Dataset, species: str) -> list[str]:
    whose = f" of {species}" * bool(species)
    bars = (
        "are their scatter about the fit, under the whole covariance"
        if "bin_errors" in shown.attrs
        else "take the objects for independent"
    )
    cut = result._figure_data().get("selection", xr.Dataset()).sizes.get("object", 0) > 0
    return [
        f"The bins are weighted means{whose}, and their bars {bars}.",
        "They are freed of the trend that errors in x cause in the fitted population."
        * ("expected_residual" in shown),
        "The selection may pull them off zero, even under the right model." * cut,
    ]


def _vague(shown: xr.Dataset) -> NDArray[np.bool_]:
    """Returns the objects whose bars would fill the residuals' panel, and so hide the others."""
    if "error" not in shown or shown["x"].size <= _WITH_ALL_BARS:
        return np.zeros(shown["x"].size, bool)
    tall = shown["error"] > np.ptp(_frame(shown, "residual")) / 2
    return (tall & (shown.get("limit", 0) == 0)).values


def _errors(shown: xr.Dataset, kind: str) -> Floats | None:
    name = f"{kind}_error" if f"{kind}_error" in shown else "error"
    return shown[name].values if name in shown else None


def _frame(shown: xr.Dataset, kind: str) -> tuple[float, float]:
    y, errors = shown[kind].values, _errors(shown, kind)
    ends = [*framed(y)]
    if errors is not None and y.size <= _WITH_ALL_BARS:
        reach = np.minimum(errors, 2 * np.median(errors))
        ends += framed(np.r_[y - reach, y + reach])
    if "fitted" in shown and kind == "y":
        ends += [shown["fitted"].values.min(), shown["fitted"].values.max()]
    elif kind == "residual" and errors is not None:  # the objects may all lie within their bars
        ends += [-1.2 * np.median(errors), 1.2 * np.median(errors)]
    return min(ends), max(ends)


def _by_redshift(ax: Axes, z: Floats) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if z.max() > 4 * z.min():
        ax.xaxis.set_minor_formatter(NullFormatter())


def _binned(shown: xr.Dataset) -> Floats | None:
    """Returns each bin's place, its mean residual, and the error of that."""
    if (weights := bin_weights(shown)) is None:
        return None
    residuals = (shown["residual"] - shown.get("expected_residual", 0)).values
    alone = ((weights > 0) @ (shown["posterior"] / shown["error"] ** 2).values) ** -0.5
    return np.array(
        [weights @ shown["x"].values, weights @ residuals, shown.attrs.get("bin_errors", alone)]
    )


def _objects(ax: Axes, shown: xr.Dataset, kind: str) -> Any:
    x, y, odds = (shown[name].values for name in ("x", kind, "posterior"))
    if "kind" in shown:  # set apart, or the bars at one x would merge
        places = np.unique(shown["kind"], return_inverse=True)[1]
        x = x * (1 + _APART * (places - places.mean()))
    limit = shown["limit"].values if "limit" in shown else np.zeros(x.size)
    vague, (low, high) = _vague(shown), _frame(shown, kind)
    ax.set_ylim(low, high)
    if beyond := np.sum((y < low) | (y > high)):
        note = f"{beyond} beyond the frame"
        ax.annotate(note, (0.01, 0.02), xycoords="axes fraction", color=GREY, fontsize=7.5)
    few, faint = x.size <= _WITH_ERROR_BARS, float(np.clip(60 / x.size, 0.12, 0.7))
    surveys = _surveys.looks_in(shown)
    tints = _surveys.tints_of(surveys) if surveys else _MEMBERSHIP(odds)
    bars: dict[str, Any] = {"colors": tints, "linewidth": 0.6, "alpha": faint}
    if few and (error := _errors(shown, kind)) is not None:
        error = np.where((limit == 0) & ~vague, error, 0)
        ax.vlines(x, y - error, y + error, **bars)
    if few and kind == "y" and "x_error" in shown:
        ends = x[:, None] + np.outer(shown["x_error"] * ~vague, [-1, 1])
        across = LineCollection(list(np.dstack([ends, np.c_[y, y]])), **bars)
        ax.add_collection(across, autolim=False)  # one long bar must not set the frame
    style: dict[str, Any] = {"cmap": _MEMBERSHIP, "norm": Normalize(0, 1), "zorder": 3}
    for side, name in ((-1, "upper limit"), (1, "lower limit")):
        if (own := limit == side).any():
            arrow = Path(_ARROW * side, [Path.MOVETO, Path.LINETO] * 4)
            colours = _MEMBERSHIP(odds[own])
            size = 9 * marker_size(x.size)
            ax.scatter(x[own], y[own], size, colours, marker=arrow, linewidths=0.7, label=name)
    if vague.any():
        rims: dict[str, Any] = {"facecolors": "none", "edgecolors": tints[vague], "linewidths": 0.4}
        ax.scatter(x[vague], y[vague], marker_size(x.size), **rims)
    _surveys.draw(ax, shown, kind, surveys, ~vague)
    if surveys:
        return None
    style |= {"s": marker_size(x.size), "linewidths": 0}
    kinds = shown["kind"].values if "kind" in shown else np.full(x.size, "")
    for name, marker in zip(np.unique(kinds), itertools.cycle(_MARKERS)):
        own = (kinds == name) & (limit == 0) & ~vague
        label = column_label(name)
        points = ax.scatter(x[own], y[own], c=odds[own], marker=marker, label=label, **style)
    return points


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
