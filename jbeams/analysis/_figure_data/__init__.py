"""The numbers behind a report's figures. They are saved, so that it can be drawn again."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import xarray as xr

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._figure_data.budget import error_budget
from jbeams.analysis._figure_data.objects import chosen_rows, shown_objects
from jbeams.analysis._figure_data.predictions import predictions
from jbeams.analysis._figure_data.probes import probe_pulls
from jbeams.analysis._figure_data.selection import selection_curves
from jbeams.analysis._fitting.estimation import Findings
from jbeams.inference._workers import in_parallel

FigureData = dict[str, xr.Dataset]


def figure_data(analysis: Analysis, found: Findings) -> FigureData:
    """A figure that does not apply is left out. One that fails is empty, and says why."""
    with jax.enable_x64():
        rows, typical = chosen_rows(analysis, found)
        part = analysis.posterior.likelihood
        if rows.size < analysis.n_objects:
            part = jax.device_put(part.of_some(rows))
        pooled = {name: v.reshape(-1, *v.shape[2:]) for name, v in found.values.items()}
        centre = {name: values.mean(axis=0) for name, values in pooled.items()}
        shown = functools.cache(lambda: shown_objects(analysis, found, part, pooled, rows, typical))
        makers: dict[str, Callable[[], xr.Dataset | None]] = {
            "objects": shown,
            "predictions": lambda: predictions(analysis, found.catalogues, shown),
            "selection": lambda: selection_curves(analysis, part, centre),
            "budget": lambda: error_budget(analysis, found.mode),
            "probes": lambda: probe_pulls(analysis, found.best_fit),
        }
        made = dict(zip(makers, in_parallel(_attempted, list(makers.values())), strict=True))
    return {name: dataset for name, dataset in made.items() if dataset is not None}


def _attempted(make: Callable[[], xr.Dataset | None]) -> xr.Dataset | None:
    try:
        with np.errstate(all="ignore"):
            return make()
    except NotImplementedError:  # the model has no simulator
        return None
    except Exception as error:  # a user's model may raise anything; the fit must not be lost
        return xr.Dataset(attrs={"failure": f"{type(error).__name__}: {error}"})
