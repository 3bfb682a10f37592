"""Where w is best measured, and the figure of merit (Albrecht et al. 2006)."""

from typing import Any

import numpy as np

PLANE = ("w0", "wa")
DARK_ENERGY = "dark_energy"
FIELDS = ("z_pivot", "w_pivot", "w_pivot_sd", "figure_of_merit")


@np.errstate(divide="ignore", invalid="ignore")
def pivot(mean: Any, cov: Any) -> dict[str, Any]:
    """Returns the `FIELDS` from the moments of w0 and wa, in NumPy or in JAX.

    w = w0 + (1 − a) wa is uncorrelated with wa at 1 − a = −C(w0, wa) / C(wa, wa). Unless that a is
    positive, it has no redshift.
    """
    xp, lever = cov.__array_namespace__(), -cov[0, 1] / cov[1, 1]
    sd = xp.sqrt(cov[0, 0] + lever * cov[0, 1])
    z = xp.where(lever < 1, lever / (1 - lever), np.nan)
    found = z, mean[0] + lever * mean[1], sd, 1 / (sd * xp.sqrt(cov[1, 1]))
    return dict(zip(FIELDS, found, strict=True))
