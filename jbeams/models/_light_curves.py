"""Tables of supernova light-curve fits: their columns, checks and defaults."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jbeams.densities._trivariate import Covariance, Factors
from jbeams.models._catalogue import Catalogue, Column
from jbeams.models._contract import Data

MEASURED = ("mB", "x1", "c")
M_CUT_RANGE = (14.0, 30.0)
SIGMA_CUT_RANGE = (0.1, 3.0)

_ERRORS = ("mB_err", "x1_err", "c_err")
_COVARIANCES = ("cov_mB_x1", "cov_mB_c", "cov_x1_c")
_SHARP_MASS_ERROR = 0.1

LIGHT_CURVE_COLUMNS = (
    Column("z", above=0),
    *(Column(role, shiftable=True) for role in MEASURED),
    *(Column(role, above=0) for role in _ERRORS),
    *(Column(role, required=False) for role in _COVARIANCES),
    Column("z_hel", required=False, above=0),
    Column("sample", kind="text", required=False),
    Column("mass", required=False, within=(0, 20)),
    Column("mass_err", required=False, above=0),
    Column("p_high_mass", required=False, within=(0, 1)),
    Column("in_cluster", kind="flag", required=False),
    Column("m_cut", required=False, within=M_CUT_RANGE),
    Column("sigma_cut", required=False, above=0),
    Column("cut_offset", required=False),
    Column("cut_color", required=False),
    Column("prob", required=False, within=(0, 1)),
)


def prepare_light_curves(catalogue: Catalogue) -> Data:
    """Measurements, hosts and magnitude limits, with defaults for the optional columns."""
    zeros = np.zeros_like(catalogue["z"])
    objects = {role: catalogue[role] for role in ("z", *MEASURED, *_ERRORS)}
    for role in (*_COVARIANCES, "in_cluster", "cut_offset", "cut_color"):
        objects[role] = catalogue.get(role, zeros)
    objects |= _hosts(catalogue)
    objects["sample"], samples = pd.factorize(
        catalogue.get("sample", np.full(zeros.size, "all")), sort=True
    )
    data = Data(objects)
    with np.errstate(divide="ignore", invalid="ignore"):
        precisions = np.array(Factors.of(measured_covariance(data)).precisions)
    catalogue.reject(
        ~np.all(np.isfinite(precisions) & (precisions > 0), axis=0),
        [*_COVARIANCES, *_ERRORS],
        "make a covariance that is not positive definite. The covariances must be those of "
        "(mB, x1, c), and the errors standard deviations.",
    )
    if np.any(catalogue.get("prob", 1) < 1):
        catalogue.warn(
            "The column prob is not used: this model has no non-Ia species, and takes every "
            "object for a type Ia supernova or an outlier."
        )
    return Data(objects, _magnitude_limits(catalogue, data), {"sample": list(samples)})


def measured_covariance(data: Data) -> Covariance:
    return Covariance(
        *(data[role] ** 2 for role in _ERRORS), *(data[role] for role in _COVARIANCES)
    )


def _hosts(catalogue: Catalogue) -> dict[str, NDArray[np.float64]]:
    if "mass" not in catalogue:
        return {"p_high_mass": catalogue["p_high_mass"]} if "p_high_mass" in catalogue else {}
    if "p_high_mass" in catalogue:
        catalogue.warn("The column p_high_mass is not used, since there is a column mass.")
    if "mass_err" not in catalogue:
        catalogue.warn(f"There is no column mass_err: masses get {_SHARP_MASS_ERROR} dex of error.")
    mass = catalogue["mass"]
    return {
        "mass": mass,
        "mass_err": catalogue.get("mass_err", np.full_like(mass, _SHARP_MASS_ERROR)),
    }


def _magnitude_limits(catalogue: Catalogue, data: Data) -> dict[str, NDArray[np.float64]]:
    """The centres of the priors on each sample's limit and on its softness."""
    selected = data["mB"] + data["cut_offset"] + data["cut_color"] * data["c"]
    faint_end = pd.Series(selected).groupby(data["sample"]).quantile(0.8).to_numpy()
    limits = {"m_cut": faint_end, "sigma_cut": np.full_like(faint_end, 0.5)}
    _, first_rows = np.unique(data["sample"], return_index=True)
    for role in limits:
        if role in catalogue:
            limits[role] = catalogue[role][first_rows]
            catalogue.reject(
                catalogue[role] != limits[role][data["sample"]],
                [role],
                "differs from the first row of its sample. Give each sample one value, and put "
                "differences between objects into cut_offset.",
            )
    return limits
