"""What a fitted regression says of y at new x."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.results._getdist import draws_by_name


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The level is a share, such as 0.68 or 0.95, not {level!r}.")


def predicted(
    record: Mapping[str, Any], tree: xr.DataTree, config: Mapping[str, Any], x: Any, level: float
) -> pd.DataFrame:
    if not {"x", "components"} <= config.keys():
        raise InputError(f"Only the model regression predicts, and this is {record['model']}.")
    require_level(level)
    predictors, fixed = list(config["x"]), config.get("fix", {})
    draws = {name: values.ravel() for name, values in draws_by_name(record, tree).items()}
    names = ["slope"] if predictors == ["x"] else [f"slope[{name}]" for name in predictors]
    whole = np.broadcast_to(fixed.get("slope", np.nan), len(names))
    known = dict(zip(names, whole, strict=True)) | fixed | draws
    intercept, scatter, *slopes = np.broadcast_arrays(
        *(np.atleast_1d(known[name]) for name in ("intercept", "scatter", *names))
    )
    points, ends = _points(x, predictors), np.array([1 - level, 1 + level]) / 2
    rows = []
    for point in points.to_numpy():
        line = intercept + point @ slopes
        wide = (_quantile(line, scatter, end) for end in ends)
        spread = np.sqrt(line.var() + np.mean(scatter**2))
        rows.append([line.mean(), spread, *wide, line.std(), *np.quantile(line, ends)])
    columns = ["mean", "sd", "low", "high", "line_sd", "line_low", "line_high"]
    return pd.concat([points, pd.DataFrame(rows, columns=columns)], axis=1)


def _points(x: Any, predictors: list[str]) -> pd.DataFrame:
    wanted = f"Give finite values of {listing(predictors)}, as a row for each point or as a table."
    try:
        values = np.array([x[name] for name in predictors], float).T if hasattr(x, "keys") else x
        values = np.asarray(values, float)
    except (KeyError, TypeError, ValueError):
        raise InputError(wanted) from None
    if values.ndim < 2:
        values = values.reshape(-1, 1) if len(predictors) == 1 else np.atleast_2d(values)
    if values.shape[1:] != (len(predictors),) or not np.isfinite(values).all():
        raise InputError(wanted)
    return pd.DataFrame(values, columns=predictors)


def _quantile(means: Floats, widths: Floats, level: float) -> float:
    if not widths.all():
        return float(np.quantile(means, level))
    reach = 40 * widths.max()
    low, high = means.min() - reach, means.max() + reach
    return scipy.optimize.brentq(
        lambda y: special.ndtr((y - means) / widths).mean() - level, low, high, xtol=1e-9 * reach
    )
