"""Figures of dark energy, and of the probes that are fitted beside a catalogue."""

import re

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jbeams.parts._cosmology import LCDM, QUANTITIES
from jbeams.report._catalogue import numbers_for
from jbeams.report._corner import legend_of, moving_draws
from jbeams.report._fits import Fits, colour_of, named, record_with
from jbeams.report._marginals import draw_regions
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

_PLANE = ("w0", "wa")
_BAO = re.compile(r"^D([MHV]) at (.*)")


@styled
def dark_energy(result: Fits) -> Figure:
    """The 68 % and 95 % regions of dark energy's equation of state, w = w0 + wa (1 − a)."""
    every = {name: (fit, moving_draws(fit)) for name, fit in named(result).items()}
    fits = {name: fit for name, (fit, draws) in every.items() if {*_PLANE} <= draws.keys()}
    if not fits:
        raise NotApplicable("No fit varies both w0 and wa.")
    figure = new_figure(3.6, 4.2)
    ax, places = figure.add_subplot(), {name: place for place, name in enumerate(every)}
    for name in sorted(fits, key=lambda name: -every[name][1]["wa"].std()):
        draw_regions(ax, _PLANE, *every[name], colour_of(places[name]))
    w0, wa = (LCDM[name] for name in _PLANE)
    for line, value in ((ax.axvline, w0), (ax.axhline, wa)):
        line(value, color=GREY, linewidth=0.7, linestyle="--")
    star = ax.plot(w0, wa, "*", color="black", markersize=10, label=r"$\Lambda$CDM")
    ax.use_sticky_edges = False
    ax.margins(0.06)
    ax.set(xlabel=label("w0", record_with("w0", fits)), ylabel=label("wa", record_with("wa", fits)))
    patches = zip(every, legend_of(named(result)), strict=False)
    figure.legend(
        handles=[*(p for name, p in patches if name in fits), *star], loc="outside upper right"
    )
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
    for index, (title, chi2) in enumerate(zip(_titles(found), found["chi2"].values, strict=True)):
        own = found["owner"].values == index
        values = "1 value" if own.sum() == 1 else f"{own.sum()} values"
        name = rf"{plain(title)}: $\chi^2$ = {chi2:.1f} for {values}"
        colour = COLOURS[index % len(COLOURS)]
        ax.errorbar(places[own], found["pull"].values[own], 1, fmt="o", color=colour, label=name)
    ax.set_xticks(places, map(_symbol, found["label"].values), rotation=60, ha="right")
    ax.set_ylabel("(measured $-$ fitted) / error")
    figure.legend(loc="outside upper left")
    return figure


def _titles(found: xr.Dataset) -> list[str]:
    """BAO go by the names of their files only if there are several to tell apart."""
    of_bao = {*found["owner"].values[[bool(_BAO.match(name)) for name in found["label"].values]]}
    return ["BAO" if of_bao == {index} else t for index, t in enumerate(found["title"].values)]


def _symbol(name: str) -> str:
    if name in QUANTITIES:
        return f"${QUANTITIES[name].symbol}$"
    return _BAO.sub(r"$D_\\mathrm{\1}(z = \2)$", plain(name))
