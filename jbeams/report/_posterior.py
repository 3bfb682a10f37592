"""Figures of a fit's chains, and of the sources of its errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jbeams.report._catalogue import numbers_for
from jbeams.report._marginals import Floats
from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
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

_RANK_BINS = 20
_MOST_GROUPS = 12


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
        symbol = label(parameter, result._record | {"blinded": False}, with_unit=False)
        ax.set_xlabel(f"share of the variance of {symbol}")
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.margins(x=0.18)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylabel("source")
    axes[0].invert_yaxis()
    return figure
