"""Figures of a fit's objects."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jbeams._arrays import Floats
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    RED,
    NotApplicable,
    axis_label,
    captioned,
    histogram_label,
    new_figure,
    panels,
    plain,
    styled,
)
from jbeams.results._fit import FitNumbers

_FAR_OUT = 2.5  # times the span of the middle 96 %


def numbers_for(result: FitNumbers, name: str, otherwise: str) -> xr.Dataset:
    stored = result._figure_data()
    if not stored and result._config.get("blind"):
        raise NotApplicable("The result is blinded, or was saved without this figure's numbers.")
    if not stored:
        raise NotApplicable("The result was saved without the numbers behind this figure.")
    if name not in stored:
        raise NotApplicable(otherwise)
    if "failure" in stored[name].attrs:
        raise RuntimeError(stored[name].attrs["failure"])
    return stored[name]


@styled
def membership(result: FitNumbers) -> Figure:
    """The probability of the first species after the fit, against that before it."""
    shown = numbers_for(result, "objects", "")
    if result._membership.shape[1] == 1:
        raise NotApplicable("The model has one species.")
    figure, (left, right) = panels(2, 2.8)
    after, name = shown["posterior"].values, first_species(result)
    style: dict[str, Any] = {
        "s": marker_size(after.size),
        "color": BLUE,
        "linewidths": 0,
        "alpha": 0.7,
    }
    if "prior" in shown and np.ptp(shown["prior"].values) > 1e-6:
        left.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--")
        left.scatter(shown["prior"], after, **style)
        left.set(xlabel=f"prior probability of {name}", ylabel=f"posterior probability of {name}")
    else:
        left.hist(after, np.linspace(0, 1, 26).tolist(), color=BLUE, log=after.size > 200)
        left.set(xlabel=f"posterior probability of {name}", ylabel="objects")
        if left.get_yscale() == "linear":
            left.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if "prior" in shown:
            left.axvline(float(shown["prior"][0]), color=RED, linestyle="--", label="prior")
            left.legend(loc="upper center")
    along = next(kind for kind in ("residual", "y", "x") if kind in shown)
    right.scatter(shown[along], after, **style)
    if along != "x":
        right.set_xlim(framed(shown[along].values))
    x_label = axis_label(result, shown, along)
    right.set(xlabel=x_label, ylabel=f"posterior probability of {name}")
    against = "against that before it" if left.collections else "as a histogram"
    place = "residual" if along == "residual" else "value"
    subject = f"Each object's probability of being {name} after the fit"
    return captioned(figure, f"{subject}: {against}, and against its {place}.")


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
            (edges[1:] + edges[:-1]) / 2,
            observed,
            "o",
            color="black",
            markersize=2.8,
            clip_on=False,
        )
        column = found["column"].values[index]
        ax.set(xlabel=histogram_label(result, column), ylabel="objects")
        if observed.max() > 100:
            ax.set_yscale("symlog", linthresh=1, linscale=0.4)
            ax.yaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:g}"))
        else:
            ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.set_ylim(bottom=0)
    compared = found.attrs["objects"]
    names = [f"data ({compared:,} objects)", "simulations: median and 90 % range"]
    handles: list[Any] = [dots, (band, line)]
    figure.legend(handles, names, loc="outside upper center", ncols=2)
    typical = result._figure_data().get("objects", xr.Dataset()).get("typical", np.zeros(())).sum()
    return captioned(
        figure,
        "Histograms of the data, against those of catalogues simulated from the posterior.",
        "Objects that the simulations seldom detect are left out of both."
        * bool(compared < typical),
    )


@styled
def selection(result: FitNumbers) -> Figure:
    """The probability of detection: for each sample, or along the cut."""
    found = numbers_for(result, "selection", "The fit has no selection.")
    count, dashes = found.sizes["curve"], ("-", "--", ":", "-.")
    figure = new_figure(2.8 + 0.17 * (count > 1) * (1 - (-count // 5)))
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
    along = found.attrs["x_label"]
    ax.set(xlabel=histogram_label(result, along), ylabel="probability of detection")
    if not found.sizes["object"]:
        names = [plain(name)[:24] for name in found["curve"].values[order]]
        figure.legend(
            lines, names, title="sample", loc="outside lower center", ncols=5, fontsize=7.5
        )
        shared = len(np.unique(found["x"], axis=0)) < count
        return captioned(
            figure,
            "Each sample's probability of detection, at the posterior's mean.",
            "Samples with the same limit hide each other's curves." * shared,
        )
    return captioned(figure, "The probability of detection, over a histogram of the data.")


def first_species(result: FitNumbers) -> str:
    name = result._membership.columns[0].removeprefix("p_")
    return "type Ia" if name == "ia" else f"“{plain(name)}”"


def marker_size(count: int) -> float:
    return float(np.clip(250 / np.sqrt(count), 3, 28))


def framed(values: Floats) -> tuple[float, float]:
    """Returns limits that hold all values, but for a few so far out as to flatten the rest."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    near = values[np.abs(values - (low + high) / 2) <= _FAR_OUT * (high - low)]
    margin = 0.06 * (np.ptp(near) or 1.0)
    return float(near.min() - margin), float(near.max() + margin)
