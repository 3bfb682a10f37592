"""Tables of light-curve fits: their columns, and the measurements, hosts and limits in them."""

import math

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr

from jbeams._errors import InputError
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.densities._trivariate import Covariance, Factors
from jbeams.likelihood._contract import Data
from jbeams.models._supernovae.expansion import HELIOCENTRIC_REDSHIFT, REDSHIFT
from jbeams.models._supernovae.light_curves.fields import FAINT_END, FIELD
from jbeams.models._supernovae.light_curves.scatter import REDSHIFT_ERRORS
from jbeams.models._supernovae.simulations import PLANE, SAMPLE, samples_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, Formula

Columns = dict[str, NDArray[np.float64]]

MEASURED = ("mB", "x1", "c")
M_CUT_RANGE = (14.0, 30.0)
STEP_MASS = 10.0
UNKNOWN = 1e7
"""The error of a missing value. One so large integrates that value out, to rounding."""

_ERRORS = ("mB_err", "x1_err", "c_err")
_COVARIANCES = ("cov_mB_x1", "cov_mB_c", "cov_x1_c")
_SHARP_MASS_ERROR = 0.1
_LEAST_EIGENVALUE = 0.01  # of a repaired correlation matrix
_ZERO_POINT = 10.635  # SNANA's, between SALT's amplitude x0 and mB
_MAGNITUDES = 2.5 / math.log(10)  # for each factor of e
_X0 = Column("x0", required=False, above=0)
_MB = Formula((_X0,), lambda x0: _ZERO_POINT - _MAGNITUDES * np.log(x0))
_MB_ERR = Formula(
    (_X0, Column("x0_err", above=0, aliases=("x0ERR",))), lambda x0, err: _MAGNITUDES * err / x0
)


def _covariance_column(first: str, second: str, *more: str) -> Column:
    """In either order, and as ZTF and sncosmo write it."""
    names = (f"cov_{second}_{first}", f"{first}_{second}_cov", f"{second}_{first}_cov")
    return Column(f"cov_{first}_{second}", required=False, blanks=True, aliases=(*more, *names))


FIT_COLUMNS = (
    REDSHIFT,
    Column("mB", shiftable=True, formula=_MB),
    Column("x1", shiftable=True, blanks=True),
    Column("c", shiftable=True, blanks=True, aliases=("color",)),
    Column("mB_err", above=0, aliases=("mBERR", "dmb"), formula=_MB_ERR),
    Column("x1_err", above=0, blanks=True, aliases=("x1ERR", "dx1")),
    Column("c_err", above=0, blanks=True, aliases=("cERR", "dcolor")),
    _covariance_column("mB", "x1", "cov_m_s"),
    _covariance_column("mB", "c", "cov_m_c"),
    _covariance_column("x1", "c", "cov_s_c"),
    _X0,
    _covariance_column("x1", "x0"),
    _covariance_column("c", "x0"),
    *REDSHIFT_ERRORS,
    HELIOCENTRIC_REDSHIFT,
    Column("mass", required=False, within=(0, 20), blanks=True, aliases=("HOST_LOGMASS", "3rdvar")),
    Column(
        "mass_err",
        required=False,
        within=(0, np.inf),
        blanks=True,
        aliases=("HOST_LOGMASS_ERR", "d3rdvar"),
    ),
    Column("p_high_mass", required=False, within=(0, 1)),
)
SURVEY_COLUMNS = (
    SAMPLE,
    FIELD,
    Column("m_cut", required=False, within=M_CUT_RANGE),
    Column("sigma_cut", required=False, above=0),
    *(Column(role, required=False) for role in PLANE),
)


def measurements(catalogue: Catalogue, extra_variance: NDArray[np.float64]) -> Columns:
    """Values, errors and covariances, and `log_unknown`, which undoes the density's share of each
    `UNKNOWN` error. `extra_variance` adds to that of mB."""
    lacks = {role: np.isnan(catalogue[role]) for role in MEASURED}
    found: Columns = {}
    for role, lacking in lacks.items():
        catalogue.note(lacking, f"lack {role}, which is integrated out")
        found[role] = np.where(lacking, 0.0, catalogue[role])
        found[f"{role}_err"] = _unless(lacking, UNKNOWN, catalogue, f"{role}_err")
    for role in _COVARIANCES:
        _, first, second = role.split("_")
        found[role] = _covariance(catalogue, role, lacks[first] | lacks[second])
    _repair(found, catalogue)
    found["mB_err"] = np.sqrt(found["mB_err"] ** 2 + extra_variance)
    count = np.sum(list(lacks.values()), axis=0)
    return found | {"log_unknown": count * (math.log(UNKNOWN) + LOG_SQRT_2PI)}


def measured_covariance(data: Data | Columns) -> Covariance:
    errors, covariances = ([data[role] for role in roles] for roles in (_ERRORS, _COVARIANCES))
    return Covariance(*(error**2 for error in errors), *covariances)  # type: ignore[arg-type]


def unknown_variance(data: Data, role: str) -> Array:
    """For a covariance that takes the place of the measured one: zero where `role` is known."""
    return (data[f"{role}_err"] >= UNKNOWN) * UNKNOWN**2


def _unless(
    lacking: NDArray[np.bool_], stand_in: float, catalogue: Catalogue, role: str
) -> NDArray[np.float64]:
    catalogue.reject(np.isnan(catalogue[role]) & ~lacking, [role], "is missing. Fill it in.")
    return np.where(lacking, stand_in, catalogue[role])


def _covariance(catalogue: Catalogue, role: str, lacking: NDArray[np.bool_]) -> NDArray[np.float64]:
    with_x0 = f"cov_{role.removeprefix('cov_mB_')}_x0"
    source = role if role in catalogue else with_x0
    if source not in catalogue:
        return np.zeros(lacking.size)
    marked = catalogue.has_sentinel(source) & ~lacking
    catalogue.note(marked, f"mark {catalogue.headers[source]} as missing, which is taken as 0")
    values = _unless(lacking | marked, 0.0, catalogue, source)
    if source == role:
        return values
    catalogue.require(["x0"])
    return -_MAGNITUDES * values / catalogue["x0"]


def _repair(found: Columns, catalogue: Catalogue) -> None:
    """The errors stay, and the correlations shrink alike until they can hold together."""
    with np.errstate(divide="ignore", invalid="ignore"):
        precisions = np.array(Factors.of(measured_covariance(found)).precisions)
    broken = ~np.all(np.isfinite(precisions) & (precisions > 0), axis=0)
    if broken.sum() > max(1, broken.size / 2):
        raise InputError(
            f"{catalogue.source}: the covariance of {broken.sum()} of {broken.size} rows is not "
            "positive definite, which is too many to repair. The columns cov_* must be covariances "
            "of (mB, x1, c), and the errors standard deviations."
        )
    correlations = np.zeros((broken.sum(), 3, 3))
    for role, i, j in zip(_COVARIANCES, *np.triu_indices(3, 1), strict=True):
        correlations[:, j, i] = (found[role] / (found[_ERRORS[i]] * found[_ERRORS[j]]))[broken]
    factors = (_LEAST_EIGENVALUE - 1) / np.linalg.eigvalsh(correlations)[:, 0]
    for role in _COVARIANCES:
        found[role][broken] *= factors
    catalogue.note(
        broken,
        "have a covariance of (mB, x1, c) that is not positive definite, repaired by shrinking "
        "its correlations",
    )


def has_placeholder_masses(catalogue: Catalogue) -> bool:
    """A step that fades with redshift would then pass for cosmology, and widen its errors."""
    if "mass" not in catalogue:
        return False
    known = catalogue["mass"][~np.isnan(catalogue["mass"])]
    if alike := catalogue.rows.size > 1 and known.size != 1 and bool(np.all(known == known[:1])):
        catalogue.warn(
            f"Column {catalogue.headers['mass']} does not tell any hosts apart, so no step with "
            "host mass is fitted."
        )
    return alike


def hosts(catalogue: Catalogue, least_error: float) -> Columns:
    """`p_high_mass`, which is zero without any column on hosts; and any `mass` with its error."""
    if "mass" not in catalogue:
        return {"p_high_mass": catalogue.get("p_high_mass", np.zeros_like(catalogue["z"]))}
    if "p_high_mass" in catalogue:
        catalogue.warn("The column p_high_mass is not used, since there is a column mass.")
    unknown = np.isnan(catalogue["mass"])
    catalogue.note(unknown, "lack a host mass, and count as high or low with even odds")
    errors = catalogue.get("mass_err", np.zeros(unknown.size))
    catalogue.note(
        ~unknown & ~(errors > 0), f"have no value in a column mass_err, and get {_SHARP_MASS_ERROR}"
    )
    mass = np.where(unknown, STEP_MASS, catalogue["mass"])
    errors = np.where(unknown, UNKNOWN, np.where(errors > 0, errors, _SHARP_MASS_ERROR))
    errors = np.maximum(errors, least_error)
    return {"mass": mass, "mass_err": errors, "p_high_mass": ndtr((mass - STEP_MASS) / errors)}


def selected_magnitudes(catalogue: Catalogue) -> NDArray[np.float64]:
    """What each sample's limit applies to."""
    selected = catalogue["mB"] + catalogue.get("cut_offset", 0.0)
    for role, column in (("x1", "cut_x1"), ("c", "cut_color")):
        slope = catalogue.get(column, 0.0)
        catalogue.reject(
            np.isnan(catalogue[role]) & (slope != 0),
            [column],
            f"selects on {role}, which this row lacks. Make it 0, or fill in {role}.",
        )
        selected = selected + slope * np.nan_to_num(catalogue[role])
    return selected


def surveys(catalogue: Catalogue) -> Data:
    """Each object's sample and plane of selection; each sample's limit and its softness."""
    zeros = np.zeros_like(catalogue["z"])
    objects = {role: catalogue.get(role, zeros) for role in PLANE}
    sample, names = samples_of(catalogue)

    faint_end = (
        pd.Series(selected_magnitudes(catalogue)).groupby(sample).quantile(FAINT_END).to_numpy()
    )
    limits = {"m_cut": faint_end, "sigma_cut": np.full_like(faint_end, 0.5)}
    _, first_rows = np.unique(sample, return_index=True)
    for role in limits:
        if role in catalogue:
            limits[role] = catalogue[role][first_rows]
            catalogue.reject(
                catalogue[role] != limits[role][sample],
                [role],
                "differs from the first row of its sample. Give each sample one value, and put "
                "differences between objects into cut_offset.",
            )
    labels = dict.fromkeys(("sample", "sigma_int", "m_cut", "sigma_cut"), names)
    return Data(objects | {"sample": sample}, limits, labels)
