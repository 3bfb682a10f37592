"""How much of each cosmological parameter's variance the systematics account for."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from jbeams.inference._evaluation import quantities
from jbeams.inference._laplace import Mode
from jbeams.inference._problem import Problem
from jbeams.inference._shifts import COEFFICIENTS
from jbeams.models._supernovae.expansion import COSMOLOGY_GUESS

_NUDGE = 1e-4


def error_budget(problem: Problem, mode: Mode) -> xr.Dataset | None:
    """`share` by group and parameter.

    In a normal posterior, a coefficient of unit prior variance adds the square of its covariance
    with the parameter. The Laplace approximation gives that without the noise of draws.
    """
    names = [name for name in COSMOLOGY_GUESS if name in problem.reported]
    if not names or COEFFICIENTS not in problem.labels:
        return None
    above, below = (
        quantities(problem, mode.position + s * mode.basis.T) for s in (_NUDGE, -_NUDGE)
    )
    own = np.column_stack([above[name] - below[name] for name in names]) / (2 * _NUDGE)
    coefficients = (above[COEFFICIENTS] - below[COEFFICIENTS]) / (2 * _NUDGE)
    each = pd.DataFrame((coefficients.T @ own) ** 2 / np.sum(own**2, axis=0), columns=names)
    groups = each.groupby([group_of(label) for label in problem.labels[COEFFICIENTS]]).sum()
    return xr.Dataset(
        {"share": (("group", "parameter"), groups.to_numpy())},
        {"group": groups.index.to_numpy(object), "parameter": np.array(names, object)},
    )


def group_of(systematic: str) -> str:
    """Its name up to a separator, and without a final number or letter."""
    return re.sub(r"[_:|/].*|[ .-]\w$|[ .-]*\d+$", "", systematic) or systematic
