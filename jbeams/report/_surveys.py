"""What a Hubble diagram adds: a colour for each survey, and marks on calibrators and outliers."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams.report._catalogue import marker_size
from jbeams.report._style import COLOURS, plain

_LOOKS = [(colour, marker) for marker in "os" for colour in COLOURS[:-1]]


class Survey(NamedTuple):
    name: str
    members: NDArray[np.bool_]
    colour: str
    marker: str


def looks_in(shown: xr.Dataset) -> list[Survey]:
    """Returns the surveys from near to far. If there are many, the smallest go together."""
    if "survey" not in shown:
        return []
    names = shown["survey"].to_pandas()
    sizes = names.value_counts()
    named = sizes.index[: len(_LOOKS) - (len(sizes) > len(_LOOKS))]
    order = shown["x"].to_pandas().groupby(names).median()[named].sort_values().index
    pairs = zip(order, _LOOKS, strict=False)
    found = [Survey(name, (names == name).to_numpy(), *look) for name, look in pairs]
    others = Survey("others", ~names.isin(named).to_numpy(), "#999999", "o")
    return [others, *found] if others.members.any() else found


def tints_of(surveys: list[Survey]) -> Floats:
    return np.sum([np.outer(each.members, to_rgba(each.colour)) for each in surveys], axis=0)


def crossed(shown: xr.Dataset) -> NDArray[np.bool_]:
    """Where colours go by survey, crosses mark the objects that are likely of another species."""
    return (shown["posterior"].values < 1 / 2) & ("survey" in shown)


def draw(
    ax: Axes, shown: xr.Dataset, kind: str, surveys: list[Survey], filled: NDArray[np.bool_]
) -> None:
    def mark(rows: NDArray[np.bool_], scale: float, **style: Any) -> None:
        size = scale * marker_size(rows.size)
        style.setdefault("zorder", 3)
        ax.scatter(shown["x"].values[rows], shown[kind].values[rows], size, **style)

    for name, members, colour, marker in surveys:
        mark(members & filled, 1, color=colour, marker=marker, label=plain(name), linewidths=0)
    if "calibrator" in shown:
        ring = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.5, "zorder": 3.2}
        mark(shown["calibrator"].values == 1, 4, label="calibrator", **ring)
    if crossed(shown).any():
        mark(crossed(shown), 3, color="black", marker="x", linewidths=0.6)
