"""The probes' measurements, beside the best fit."""

import numpy as np
import xarray as xr

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fitting.probes import misses_at
from jbeams.inference._lbfgs import Vector


def probe_pulls(analysis: Analysis, best_fit: Vector) -> xr.Dataset | None:
    """None if blinded: the measurements are public, so their pulls would give the cosmology."""
    if analysis.blinding or not (misses := misses_at(analysis, best_fit)):
        return None
    return xr.Dataset(
        {
            "pull": ("value", np.concatenate([each.pulls for each in misses])),
            "label": ("value", np.array([v for m in misses for v in m.probe.labels], object)),
            "owner": ("value", np.repeat(range(len(misses)), [m.pulls.size for m in misses])),
            "title": ("probe", np.array([each.probe.title for each in misses], object)),
            "chi2": ("probe", [each.chi2 for each in misses]),
        }
    )
