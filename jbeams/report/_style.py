"""What all figures share: their look and labels. They leave matplotlib's settings as they are."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec

import matplotlib.style
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbeams._errors import InputError, suggestion
from jbeams.results._display import label_of, ranked
from jbeams.results._fit import FitNumbers
from jbeams.tables._bao import KINDS

Arguments = ParamSpec("Arguments")

# The palette of Okabe and Ito, which readers with any colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY, PALE = "#555555", "#DDDDDD"
WIDTH = 7.2

_SETTINGS = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "figure.labelsize": 9,
}
MOST_MAIN = 5


class NotApplicable(InputError):
    """The result has nothing to show in this figure."""


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    @functools.wraps(draw)
    def in_style(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        with matplotlib.style.context(["default", _SETTINGS]):
            return draw(*arguments, **options)

    return in_style


class _Figure(Figure):
    """It embeds TrueType fonts, since journals refuse matplotlib's usual Type 3."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return _Figure((width, height), layout="constrained")


def panels(count: int, height: float = 2.2) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    figure = new_figure(height * (rows := math.ceil(count / columns)) + 0.4)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def captioned(figure: Figure, *sentences: str) -> Figure:
    """Sets the caption of a figure whose parts vary. The others take their function's docstring."""
    figure.set_label(" ".join(filter(None, sentences)))
    return figure


def from_zero(ax: Axes) -> None:
    ax.set_ylim(0, 1.08 * ax.dataLim.y1)


def plain(text: object) -> str:
    """Returns a user's text, which matplotlib must not take for mathematics."""
    return str(text).replace("$", r"\$")


def label(parameter: str, record: Mapping[str, Any], with_unit: bool = True) -> str:
    own = label_of(parameter, record)
    text = f"${own['symbol']}$" if "symbol" in own else plain(own["name"])
    text += f" ({plain(own['element'])})" if "element" in own else ""
    text += f" [{plain(own['unit'])}]" if with_unit and "unit" in own else ""
    return text + " (blinded)" * (own.get("rank") == "headline" and record.get("blinded", False))


def main_parameters(
    record: Mapping[str, Any], names: Iterable[str], chosen: Sequence[str] | None = None
) -> list[str]:
    """Returns the `chosen` ones; by default the model's headline, and then its most telling."""
    names = list(names)
    if chosen is not None:
        for name in set(chosen) - set(names):
            raise InputError(f"There is no parameter '{name}'. {suggestion(name, names)}")
        return list(chosen)
    scalars = [name for name in names if "[" not in name]
    headline, main = (ranked(record, names, rank) for rank in ("headline", "main"))
    ordered = dict.fromkeys([*headline, *(main or [*scalars, *names])])
    return [name for name in ordered if name in names][:MOST_MAIN] or names[:MOST_MAIN]


_IN_MAGNITUDES = {
    "distance modulus": r"distance modulus $\mu$",
    "standardised magnitude": "standardised magnitude",
    "selected magnitude": "selected magnitude",
    "mB − fitted distance modulus": r"$m_B - \mu$",
    "mu − fitted distance modulus": r"$\mu$ − fitted",
    "mu − fitted standardised magnitude": "magnitude − fitted",
    "mB": "$m_B$",
    "mu": r"$\mu$",
}
_OTHERS = {
    "redshift": "redshift $z$",
    **{k: re.sub(r"D(\w)", r"D_\\mathrm{\1}", f"${k}$") for k in KINDS},
}
_VARIABLE = re.compile(r"(?<![\w\[])([cxy])(\d*)(?![\w\]])")


def column_label(name: str) -> str:
    if name in _IN_MAGNITUDES:
        return f"{_IN_MAGNITUDES[name]} [mag]"
    in_italics = _VARIABLE.sub(
        lambda m: f"${m[1]}_{{{m[2]}}}$" if m[2] else f"${m[1]}$", plain(name)
    )
    return _OTHERS.get(name, in_italics)


def axis_label(result: FitNumbers, shown: xr.Dataset, axis: str) -> str:
    """Returns the label of `x`, `y` or the `residual`: the user's own, or else the model's."""
    if axis == "residual":
        return f"residual{unit_of(result, shown)}"
    own, usual = label_of(axis, result._record), shown.attrs.get(f"{axis}_label", axis)
    text = f"${own['symbol']}$" if "symbol" in own else column_label(usual).removesuffix(" [mag]")
    return text + unit_of(result, shown, axis)


def unit_of(result: FitNumbers, shown: xr.Dataset, axis: str = "y") -> str:
    usual = "mag" * (shown.attrs.get(f"{axis}_label") in _IN_MAGNITUDES)
    unit = label_of(axis, result._record).get("unit", usual)
    return f" [{plain(unit)}]" * bool(unit)


def histogram_label(result: FitNumbers, name: str) -> str:
    """A column that is an axis of the diagram too takes any symbol that the user gave that."""
    shown = result._figure_data().get("objects", xr.Dataset())
    column, comma, remark = name.partition(", ")
    for axis in "xy":
        if shown.attrs.get(f"{axis}_label") == column:
            return axis_label(result, shown, axis) + comma + remark
    return column_label(name)
