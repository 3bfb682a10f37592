"""Histograms of the data, and of catalogues simulated from the posterior."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._figure_data.objects import drawn_roles
from jbeams.analysis._fitting.predictive import SHOWN, Catalogues
from jbeams.analysis._limits.ranges import has_limits, role_of

_MOST_BINS = 40
_FEW = 100
_UNEQUAL = 50


def predictions(
    analysis: Analysis, simulated: Catalogues, objects: Callable[[], xr.Dataset]
) -> xr.Dataset | None:
    """By measured column and bin: `edges`, `observed`, and `simulated` for each catalogue."""
    roles, injected, part = drawn_roles(analysis), analysis.injected is not None, simulated.part
    (filled, *_), catalogues = zip(*(simulated[index] for index in SHOWN), strict=True)
    shown = objects()  # only now, since another thread has been compiling it
    fair = shown["typical"].values == 1
    rows = shown["row"].values[fair]
    places = np.searchsorted(simulated.rows, rows)

    labels, histograms, counted = [], [], []
    for role in roles:
        label, base = role, np.zeros(())
        # A trend along x would swamp all else in the histogram.
        if role == roles[0] and shown.attrs["x_role"] not in {"", *roles} and not injected:
            if "fitted" not in shown:
                continue
            if np.ptp(fitted := shown["fitted"].values[fair]):  # unless it is shown as a ratio
                label, base = f"{role} − fitted {shown.attrs['y_label']}", fitted
        seen = analysis.catalogue[role][rows]
        if has_limits(part.data) and role == role_of(part.model):
            label, seen = f"{label}, limits filled in", np.asarray(filled.data[role])[places]
        values = np.array([seen, *(each[role][places] for each in catalogues)])
        # An object that is seldom detected leaves the data too, or they could not agree.
        made = np.isfinite(values).mean(axis=0) > 0.8
        if not made.any():
            continue
        values = (values - base)[:, made]
        if part.dense is not None and analysis.n_objects <= _FEW:
            label, values = "pull, less the mean pull", _centred_pulls(values)
        elif base.ndim and len(roles) == 1 and (errors := _unequal_errors(shown)) is not None:
            label, values = "residual / error", values / errors[fair][made]
        histograms.append(_histograms(values))
        counted.append(made.sum())
        labels.append(label)
    if not labels:
        return None
    edges, counts = map(np.array, zip(*histograms, strict=True))
    return xr.Dataset(
        {
            "edges": (("column", "edge"), edges),
            "observed": (("column", "bin"), counts[:, 0]),
            "simulated": (("column", "catalogue", "bin"), counts[:, 1:]),
        },
        {"column": np.array(labels, object)},
        {"objects": int(max(counted))},
    )


def _unequal_errors(shown: xr.Dataset) -> NDArray[np.float64] | None:
    """Such as DES's: an object with a huge error is in the data's histogram, but its simulations
    fall outside. A limit may have next to no error, which is no scale to divide by."""
    if "error" not in shown or "limit" in shown:
        return None
    errors = shown["error"].values
    return errors if errors.min() > 0 and errors.max() > _UNEQUAL * np.median(errors) else None


def _centred_pulls(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Binned distances and BAO differ too much in their errors, and move together."""
    offsets = values - values[1:].mean(axis=0)
    pulls = offsets / offsets[1:].std(axis=0)
    return pulls - pulls.mean(axis=1, keepdims=True)


def _histograms(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int_]]:
    """Of each row, over the range of the first."""
    count = int(np.clip(2 * np.sqrt(values.shape[1]), 8, _MOST_BINS))
    low, high = np.nanquantile(values[0], [0.001, 0.999])
    edges = np.linspace(low - (high - low) / 20, high + (high - low) / 20, count + 1)
    return edges, np.array([np.histogram(row[np.isfinite(row)], edges)[0] for row in values])
