"""Figures of a study. In a sweep, each value has a colour."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.figure import Figure

from jbeams.report._style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    NotApplicable,
    from_zero,
    label,
    main_parameters,
    panels,
    plain,
    styled,
)
from jbeams.results._study import LOG_LIKELIHOOD, RANKED_DRAWS, Study

_RANK_BINS = 10


def with_truths(study: Study, parameters: Sequence[str] | None = None) -> list[str]:
    known = dict.fromkeys(
        name
        for part in study._parts
        for name, figures in part["parameters"].items()
        if figures["bias"] is not None and figures["mean_sd"]
    )
    return main_parameters(study._record, known, parameters)


def _names(study: Study, parameters: Sequence[str] | None) -> list[str]:
    if not (names := with_truths(study, parameters)):
        raise NotApplicable("No parameter has both a true value and a fit that succeeded.")
    return names


def _variants(study: Study) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    for index, part in enumerate(study._parts):
        name = f"{study._record['sweep']['key']} = {part['value']}" if "value" in part else "runs"
        style = {"color": COLOURS[index % len(COLOURS)], "label": plain(name)}
        yield study._rows[study._rows["variant"] == index], style


def _pulls(rows: pd.DataFrame, name: str) -> pd.Series:
    rows = rows[rows["failure"] == ""]
    return ((rows[f"{name}.mean"] - rows[f"{name}.truth"]) / rows[f"{name}.sd"]).dropna()


def _finished(figure: Figure, y_label: str) -> Figure:
    figure.supylabel(y_label)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


@styled
def pulls(study: Study, parameters: Sequence[str] | None = None) -> Figure:
    """(estimate − truth) / error, which is a unit normal if the errors are right."""
    names = _names(study, parameters)
    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        each = [(_pulls(rows, name), style) for rows, style in _variants(study)]
        low, high = pd.concat([values for values, _ in each]).quantile([0.005, 0.995])
        x = np.linspace(min(low, -4), max(high, 4), 300)
        ax.fill_between(
            x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=PALE, label="unit normal"
        )
        for values, style in each:
            edges = np.linspace(x[0], x[-1], int(np.clip(2 * len(values) ** 0.5, 12, 40)))
            counts = np.histogram(values, edges)[0] / max(len(values), 1) / (edges[1] - edges[0])
            ax.stairs(counts, edges, linewidth=1.3, **style)
        ax.set(xlabel=f"pull of {label(name, study._record, with_unit=False)}")
        from_zero(ax)
    return _finished(figure, "density")


@styled
def coverage(study: Study, parameters: Sequence[str] | None = None) -> Figure:
    """How often the 68 % and 95 % intervals hold the truth, with binomial errors."""
    names = _names(study, parameters)
    figure, axes = panels(2, 0.9 + len(names) * (0.25 + 0.06 * len(study._parts)))
    for ax, key, level in zip(axes, ("coverage68", "coverage95"), (0.683, 0.95), strict=True):
        ax.axvline(level, color=GREY, linestyle="--", linewidth=0.9, label="nominal")
        offsets = np.linspace(-0.4, 0.4, len(study._parts) + 2)[1:-1]
        for part, offset, (_, style) in zip(study._parts, offsets, _variants(study), strict=True):
            found = np.array([part["parameters"].get(n, {}).get(key) for n in names], float)
            error = np.sqrt(level * (1 - level) / max(part["runs"] - part["failed"], 1))
            ax.errorbar(found, np.arange(len(names)) + offset, xerr=error, fmt="o", ms=4, **style)
        ax.set_yticks(range(len(names)), [label(n, study._record, with_unit=False) for n in names])
        ax.set(xlabel=f"coverage of the {key[-2:]} % interval", ylim=(len(names) - 0.5, -0.5))
    axes[1].tick_params(labelleft=False)
    return _finished(figure, "parameter")


@styled
def calibration(study: Study, parameters: Sequence[str] | None = None) -> Figure:
    """The rank of the truth among the draws, which is uniform for a right model."""
    if study._record["method"] == "map":
        raise NotApplicable("Ranks need draws, which the method map does not make.")
    names = _names(study, parameters)
    if parameters is None:
        worst = (part.get("calibration", {}).get("worst") for part in study._parts)
        ranked = [LOG_LIKELIHOOD] * (f"{LOG_LIKELIHOOD}.rank" in study._rows)
        names = list(dict.fromkeys([*names, *filter(None, worst), *ranked]))
    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        band = scipy.stats.binom.interval(0.99, study._parts[0]["runs"], 1 / _RANK_BINS)
        ax.axhspan(*band, color=PALE, linewidth=0, label="99 % range if uniform")
        for rows, style in _variants(study):
            counts, edges = np.histogram(
                rows[f"{name}.rank"].dropna(), _RANK_BINS, (0, RANKED_DRAWS + 1)
            )
            ax.stairs(counts, edges, baseline=None, linewidth=1.3, **style)
        ax.set(
            xlabel=f"rank of the true {label(name, study._record, with_unit=False)}",
            xlim=edges[[0, -1]],
        )
        from_zero(ax)
    return _finished(figure, "runs")


@styled
def bias(study: Study, parameters: Sequence[str] | None = None) -> Figure:
    """The bias against the swept setting, beside the error of a single fit."""
    if "sweep" not in study._record:
        raise NotApplicable("The study sweeps no setting.")
    names, values = _names(study, parameters), [part["value"] for part in study._parts]
    numeric = all(type(value) in {int, float} for value in values)
    x = np.array(values if numeric else range(len(values)), float)
    order = np.argsort(x)
    figure, axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        table = pd.DataFrame(
            [part["parameters"].get(name, {}) for part in study._parts], dtype=float
        )
        found, error, sd = (table[key].to_numpy()[order] for key in ("bias", "bias_err", "mean_sd"))
        ax.fill_between(x[order], -sd, sd, color=PALE, label="error of one fit")
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.errorbar(
            x[order], found, error, fmt="o-" if numeric else "o", ms=4, color=BLUE, label="bias"
        )
        ax.set(xlabel=plain(study._record["sweep"]["key"]), title=label(name, study._record))
        if not numeric:
            ax.set_xticks(x, list(map(plain, values)), rotation=20)
    return _finished(figure, "mean estimate − truth")
