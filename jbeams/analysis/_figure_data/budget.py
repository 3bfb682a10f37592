"""How much of each headline parameter's variance the systematics and simulations account for."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.analysis._correlations.tiles import COEFFICIENTS
from jbeams.inference._laplace import Mode

_NUDGE = 1e-4


def error_budget(analysis: Analysis, mode: Mode) -> xr.Dataset | None:
    """`share` by group and parameter.

    In a normal posterior, a coefficient of unit prior variance adds the square of its covariance
    with the parameter. The Laplace approximation gives that without the noise of draws.
    """
    described = analysis.described.items()
    names = [
        n for n, quantity in described if quantity.rank == "headline" and n in analysis.reported
    ]
    if not names or not (sources := [n for n in MEASURED_NORMALS if n in analysis.labels]):
        return None
    above, below = (
        analysis.quantities(mode.position + s * mode.basis.T) for s in (_NUDGE, -_NUDGE)
    )
    own = np.column_stack([above[name] - below[name] for name in names]) / (2 * _NUDGE)
    coefficients = np.hstack([above[name] - below[name] for name in sources]) / (2 * _NUDGE)
    each = pd.DataFrame((coefficients.T @ own) ** 2 / np.sum(own**2, axis=0), columns=names)
    kinds = [group_of(label) for label in analysis.labels.get(COEFFICIENTS, ())]
    groups = each.groupby(kinds + ["simulations"] * (len(each) - len(kinds))).sum()
    return xr.Dataset(
        {"share": (("group", "parameter"), groups.to_numpy())},
        {"group": groups.index.to_numpy(object), "parameter": np.array(names, object)},
    )


def group_of(systematic: str) -> str:
    """Its name up to a separator, and without a final number or letter."""
    return re.sub(r"[_:|/].*|[ .-]\w$|[ .-]*\d+$", "", systematic) or systematic
