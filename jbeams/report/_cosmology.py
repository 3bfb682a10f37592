"""Figures of dark energy, and of the probes that are fitted beside a catalogue."""

import re

import numpy as np
from matplotlib.figure import Figure

from jbeams.models._cosmological import LCDM, QUANTITIES
from jbeams.report._catalogue import numbers_for
from jbeams.report._posterior import draw_regions, shown_range
from jbeams.report._style import (
    COLOURS,
    GREY,
    PALE,
    NotApplicable,
    label,
    new_figure,
    plain,
    styled,
)
from jbeams.results._fit import FitNumbers
from jbeams.results._getdist import draws_by_name

_PLANE = ("w0", "wa")


@styled
def dark_energy(result: FitNumbers) -> Figure:
    """The 68 % and 95 % regions of dark energy's equation of state, w = w0 + wa (1 − a)."""
    draws, bounds = draws_by_name(result._record, result._tree), result._record.get("bounds", {})
    if not all(name in draws for name in _PLANE):
        raise NotApplicable("The fit does not vary both w0 and wa.")
    pair = np.array([draws[name].ravel() for name in _PLANE])
    ranges = [
        shown_range(v, bounds.get(n, (None, None))) for n, v in zip(_PLANE, pair, strict=True)
    ]
    figure = new_figure(3.6, 4.2)
    ax = figure.add_subplot()
    draw_regions(ax, pair, np.array(ranges))
    w0, wa = (LCDM[name] for name in _PLANE)
    for line, value in ((ax.axvline, w0), (ax.axhline, wa)):
        line(value, color=GREY, linewidth=0.7, linestyle="--")
    ax.plot(w0, wa, "*", color="black", markersize=10, label=r"$\Lambda$CDM")
    ax.use_sticky_edges = False
    ax.margins(0.06)
    ax.set(xlabel=label("w0", result._record), ylabel=label("wa", result._record))
    figure.legend(loc="outside upper right")
    return figure


@styled
def probes(result: FitNumbers) -> Figure:
    """Each probe's measured values less the best fit's, in units of their errors. The χ² allow for
    the correlations between them."""
    found = numbers_for(result, "probes", "The fit has no further probes, or is blinded.")
    count = found.sizes["probe"]
    figure = new_figure(3.1 + 0.2 * count)
    ax, places = figure.add_subplot(), np.arange(found.sizes["value"])
    ax.axhspan(-1, 1, color=PALE, linewidth=0, alpha=0.6)
    ax.axhline(0, color="black", linewidth=0.9)
    for index, (title, chi2) in enumerate(
        zip(found["title"].values, found["chi2"].values, strict=True)
    ):
        own = found["owner"].values == index
        values = "1 value" if own.sum() == 1 else f"{own.sum()} values"
        name = rf"{plain(title)}: $\chi^2$ = {chi2:.1f} for {values}"
        colour = COLOURS[index % len(COLOURS)]
        ax.errorbar(places[own], found["pull"].values[own], 1, fmt="o", color=colour, label=name)
    ax.set_xticks(places, map(_symbol, found["label"].values), rotation=60, ha="right")
    ax.set_ylabel("(measured $-$ fitted) / error")
    figure.legend(loc="outside upper left")
    return figure


def _symbol(name: str) -> str:
    if name in QUANTITIES:
        return f"${QUANTITIES[name].symbol}$"
    return re.sub(r"^D([MHV]) at", r"$D_\\mathrm{\1}$ at", plain(name))
