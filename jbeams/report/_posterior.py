"""Figures of a fit's chains, its sources of error, dark energy and further probes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jbeams._arrays import Floats
from jbeams.cosmology._pivot import PLANE
from jbeams.fitting._budget import COVARIANCE, STATISTICAL
from jbeams.parts._cosmology import LCDM, QUANTITIES
from jbeams.report._catalogue import numbers_for
from jbeams.report._corner import draw_regions, legend_of, moving_draws
from jbeams.report._fits import Fits, colour_of, named, record_with
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    MOST_MAIN,
    PALE,
    NotApplicable,
    captioned,
    column_label,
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
from jbeams.tables._bao import KINDS

_RANK_BINS = 20
_MOST_GROUPS = 12
_RESTS = {STATISTICAL: "statistical", COVARIANCE: "the covariance"}


def _chosen(result: FitNumbers, parameters: Sequence[str] | None) -> dict[str, Floats]:
    draws = draws_by_name(result._record, result._tree)
    moving = [name for name, values in draws.items() if np.ptp(values) > 0]
    if not (names := main_parameters(result._record, moving, parameters)):
        raise NotApplicable("No parameter varies between the draws.")
    return {name: draws[name] for name in names}


@styled
def ranks(result: FitNumbers, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's share of each band of ranks. If the chains agree, hardly any step leaves the
    grey range."""
    if result._record["method"] != "nuts":
        raise NotApplicable("Only the method nuts has chains.")
    draws, summary = _chosen(result, parameters), result.summary()
    if parameters is None and summary["ess"].notna().any():
        draws |= _chosen(result, [summary["ess"].idxmin()])
    figure, axes = panels(len(draws), 1.8)
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        levels = (
            pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape) - 0.5
        ) / values.size
        each = np.fmin(summary.loc[name, "ess"], values.size) / len(values) / _RANK_BINS
        ax.axhspan(max(1 - 2.5 / each**0.5, 0), 1 + 2.5 / each**0.5, color=PALE, linewidth=0)
        for index, chain in enumerate(levels):
            shares, edges = np.histogram(chain, _RANK_BINS, (0, 1), density=True)
            colour = COLOURS[index % len(COLOURS)]
            ax.stairs(shares, edges, baseline=None, color=colour, label=f"chain {index + 1}")
        ax.set(xlabel=f"rank of {label(name, result._record, with_unit=False)}", xlim=(0, 1))
        from_zero(ax)
    figure.supylabel("draws / expected")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return figure


@styled
def error_budget(result: FitNumbers) -> Figure:
    """The share of each main parameter's variance that it would lose without each systematic."""
    if not (budget := result._record.get("error_budget")):
        raise NotApplicable(
            "The fit has no systematics or no clear mode, or is of an earlier release."
        )
    shares = pd.DataFrame(budget).iloc[:, :MOST_MAIN]
    rest, groups = (
        shares.index[0],
        shares[1:].loc[shares[1:].sum(axis=1).nlargest(_MOST_GROUPS).index],
    )
    names = [_RESTS[rest], "all systematics", *(plain(g).replace("_", " ") for g in groups.index)]
    values = np.vstack([shares.iloc[0], 1 - shares.iloc[0], groups])
    figure = new_figure(0.8 + 0.22 * len(names))
    axes = figure.subplots(1, shares.shape[1], sharey=True, squeeze=False)[0]
    for ax, parameter, column in zip(axes, shares.columns, values.T, strict=True):
        bars = ax.barh(range(len(names)), column, color=[GREY, "black", *[BLUE] * len(names)])
        ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize=8)
        symbol = label(parameter, result._record | {"blinded": False}, with_unit=False)
        ax.set_xlabel(f"share of the variance of {symbol}")
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.margins(x=0.18)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylabel("source")
    axes[0].invert_yaxis()
    return captioned(
        figure,
        "The share of the variance that a fit without each group of systematics would lack.",
        "The first bar is what is left without any. The groups need not add up.",
        f"summary.json has {len(shares) - 1 - len(groups)} smaller ones."
        * (len(groups) < len(shares) - 1),
    )


_BAO = re.compile(f"^({'|'.join(KINDS)}) at (.*)")


@styled
def dark_energy(result: Fits) -> Figure:
    """The 68 % and 95 % regions of dark energy's equation of state, w = w0 + wa (1 − a)."""
    every = {name: (fit, moving_draws(fit)) for name, fit in named(result).items()}
    fits = {name: fit for name, (fit, draws) in every.items() if {*PLANE} <= draws.keys()}
    if not fits:
        raise NotApplicable("No fit varies both w0 and wa.")
    figure = new_figure(3.6, 4.2)
    ax, places = figure.add_subplot(), {name: place for place, name in enumerate(every)}
    for name in sorted(fits, key=lambda name: -every[name][1]["wa"].std()):
        draw_regions(ax, PLANE, *every[name], colour_of(places[name]))
    w0, wa = (LCDM[name] for name in PLANE)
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
    return _BAO.sub(lambda m: f"{column_label(m[1])[:-1]}(z = {m[2]})$", plain(name))
