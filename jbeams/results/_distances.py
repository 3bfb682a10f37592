"""Binned distances, in the files that CosmoMC's and cobaya's supernova likelihoods read."""

import numpy as np
import pandas as pd
import xarray as xr

from jbeams._arrays import Floats
from jbeams.cosmology import distance_grid
from jbeams.models._supernovae.hubble import BLINDED_ROW
from jbeams.parts._cosmology import DISTANCES, rough_moduli

DISTANCE_FILES = ("lcparam_full.txt", "mag_covmat.txt", "full_long.dataset")

_NEARER = 10
_COMMON_ERROR = 0.01  # of all rows alike, which makes their covariance invertible
_UNUSED = "x1 dx1 color dcolor 3rdvar d3rdvar cov_m_s cov_m_c cov_s_c set ra dec biascor"


def binned_distances(draws: xr.DataTree) -> tuple[pd.DataFrame, Floats] | None:
    """Returns the posterior's mean at each node that was free, and their covariance.

    A first row near z = 0 keeps what the nearest objects say, for readers that fit an offset.
    """
    moduli = draws["posterior"].to_dataset().get(DISTANCES)
    if moduli is None:
        return None
    z, values = moduli[moduli.dims[-1]].values.astype(float), moduli.values
    values = values.reshape(-1, z.size)
    near = z[0] / _NEARER
    rough = rough_moduli(distance_grid([near, z[0]]))
    anchor = rough[0] + (values[:, 0] - rough[1]) * np.log1p(near) / np.log1p(z[0])
    free = np.ptp(values, axis=0) > 0
    values = np.column_stack([anchor, values[:, free]])
    cov = np.atleast_2d(np.cov(values.T)) + _COMMON_ERROR**2
    table = {"z": np.r_[near, z[free]], "mu": values.mean(axis=0), "mu_err": np.sqrt(np.diag(cov))}
    if draws.attrs.get("blinded"):
        table["name"] = [f"{BLINDED_ROW}{index:02d}" for index in range(len(cov))]
    return pd.DataFrame(table), cov


def distance_texts(table: pd.DataFrame, cov: Floats) -> dict[str, str]:
    """The errors are all in the covariance, so `dmb` is zero."""
    names = table.get("name", [f"bin{index:02d}" for index in range(len(table))])
    rows = [
        f"{name} {z!r} {z!r} 0 {mu!r} 0{' 0' * len(_UNUSED.split())}"
        for name, z, mu in zip(names, table["z"], table["mu"], strict=True)
    ]
    header, numbers = f"#name zcmb zhel dz mb dmb {_UNUSED}", map(repr, cov.ravel().tolist())
    contents = ([header, *rows], [str(len(cov)), *numbers], _dataset())
    return {n: "\n".join(lines) + "\n" for n, lines in zip(DISTANCE_FILES, contents, strict=True)}


def _dataset() -> list[str]:
    settings = {"name": "jbeams", "data_file": DISTANCE_FILES[0], "pecz": 0, "intrinsicdisp": 0}
    settings |= {"twoscriptmfit": "F", "has_mag_covmat": "T", "mag_covmat_file": DISTANCE_FILES[1]}
    return [f"{key} = {value}" for key, value in settings.items()]
