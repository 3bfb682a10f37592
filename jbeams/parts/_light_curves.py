"""Tables of light-curve fits: their measurements and hosts, and the scatter that a fit lacks."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.cosmology._distances import SPEED_OF_LIGHT
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.densities._trivariate import Covariance, Factors, Vector, normal3_logpdf
from jbeams.likelihood._contract import Data
from jbeams.likelihood._parts import Part
from jbeams.parts._calibrators import is_calibrator
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, Formula

_REDSHIFT_ERRORS = (
    Column("z_hd_err", required=False, within=(0, np.inf), blanks=True, aliases=("zHDERR",)),
    Column("vpec_err", required=False, within=(0, np.inf), blanks=True, aliases=("VPECERR",)),
)

# Each setting's default where a role has SNANA's header; elsewhere it is zero.
_FOR_SNANA = {
    "lensing": ("mB_err", "mberr", 0.055),
    "peculiar_velocity": ("mB_err", "mberr", 300.0),
    "least_mass_err": ("mass_err", "host_logmass_err", 0.1),
}

_PER_LOG_DISTANCE = 5 / math.log(10)

Columns = dict[str, Floats]
Scatter = Annotated[pydantic.FiniteFloat, pydantic.Field(ge=0)]

MEASURED = ("mB", "x1", "c")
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
    names = (f"cov_{second}_{first}", f"{first}_{second}_cov", f"{second}_{first}_cov")
    return Column(f"cov_{first}_{second}", required=False, blanks=True, aliases=(*more, *names))


_COLUMNS = (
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
    *_REDSHIFT_ERRORS,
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
FITTED_REDSHIFT = (
    Column("z_fit_err", required=False, within=(0, np.inf), blanks=True, aliases=("zPHOTERR",)),
    *(_covariance_column(role, "z", f"COV_{role}_zPHOT") for role in ("x0", "x1", "c")),
)
"""What SNANA writes where it has fitted the redshift together with the light curve."""


class LightCurves(Part):
    """SALT fits: the columns mB, x1 and c, their errors and covariances, and the hosts' masses.

    Attributes:
        lensing, peculiar_velocity, least_mass_err: As the settings of the built-in models.
    """

    lensing: Scatter | None = None
    peculiar_velocity: Scatter | None = None
    least_mass_err: Scatter | None = None

    def columns(self) -> Sequence[Column]:
        return _COLUMNS

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        chosen = self._settings_for(catalogue)
        if "x0_err" in catalogue and (self.peculiar_velocity, chosen["peculiar_velocity"]) == (
            None,
            0,
        ):
            catalogue.warn(
                "The errors of mB follow from those of x0, and hold no peculiar velocities or "
                "lensing. To add them, set peculiar_velocity=300 and lensing=0.055."
            )
        return self.model_copy(update=chosen)

    def prepare(self, catalogue: Catalogue) -> Data:
        chosen = self._settings_for(catalogue)
        extra = np.where(
            is_calibrator(catalogue),  # whose motion does not change their distances
            external_variance(catalogue["z"], chosen["lensing"], 0.0),
            _added_variance(catalogue, chosen["lensing"], chosen["peculiar_velocity"]),
        )
        objects = _measurements(catalogue, extra)
        if _has_placeholder_masses(catalogue):
            return Data(objects | {"p_high_mass": np.zeros(catalogue.rows.size)})
        return Data(objects | hosts(catalogue, chosen["least_mass_err"]))

    def _settings_for(self, catalogue: Catalogue) -> dict[str, Any]:
        """`peculiar_velocity` is None if the table has one for every row."""
        defaults: dict[str, float | None] = {
            name: value * (catalogue.headers.get(role, "").lower() == header)
            for name, (role, header, value) in _FOR_SNANA.items()
        }
        if _is_bare(catalogue) and np.all(catalogue.get("vpec_err", 0) > 0):
            defaults["peculiar_velocity"] = None
        return defaults | self.model_dump(exclude_none=True)


def external_variance(z: Any, lensing: float, peculiar_velocity: float) -> Any:
    return (lensing * z) ** 2 + (_PER_LOG_DISTANCE * peculiar_velocity / (SPEED_OF_LIGHT * z)) ** 2


def _added_variance(
    catalogue: Catalogue, lensing: float, peculiar_velocity: float | None
) -> Floats:
    """SNANA's zHDERR includes its VPECERR, whose place a given `peculiar_velocity` takes."""
    z = catalogue["z"]
    variance = external_variance(z, lensing, peculiar_velocity or 0.0)
    total, velocity = (np.nan_to_num(catalogue.get(c.role, 0.0)) for c in _REDSHIFT_ERRORS)
    if not _is_bare(catalogue):
        if np.any(total) or np.any(velocity):
            catalogue.warn(
                f"Column {catalogue.headers.get('mB_err')} is taken to include the errors of "
                "redshifts and velocities, so theirs are not added. If it lacks them, call it "
                "mBERR."
            )
        return variance
    moving = ((1 + z) * velocity / SPEED_OF_LIGHT) ** 2
    of_redshift = np.maximum(total**2 - moving, 0) + moving * (peculiar_velocity is None)
    slope = _PER_LOG_DISTANCE * (1 + z) / (z * (1 + z / 2))  # of an empty universe, as in BBC
    return variance + slope**2 * of_redshift


def _is_bare(catalogue: Catalogue) -> bool:
    """Says whether the errors of mB are known to be those of the light-curve fit alone."""
    return "x0_err" in catalogue or catalogue.headers.get("mB_err", "").lower() == "mberr"


def _measurements(catalogue: Catalogue, extra_variance: Floats) -> Columns:
    """Returns values, errors and covariances, and `log_unknown`, which undoes the density's share
    of each `UNKNOWN` error. `extra_variance` adds to that of mB."""
    lacks = {role: np.isnan(catalogue[role]) for role in MEASURED}
    found: Columns = {}
    for role, lacking in lacks.items():
        catalogue.note(lacking, f"lack {role}, which is integrated out")
        found[role] = np.where(lacking, 0.0, catalogue[role])
        found[f"{role}_err"] = _unless(lacking, UNKNOWN, catalogue, f"{role}_err")
    for role in _COVARIANCES:
        _, first, second = role.split("_")
        found[role] = _covariance(catalogue, role, lacks[first] | lacks[second])
    _at_fixed_redshifts(found, catalogue)
    _repair(found, catalogue)
    found["mB_err"] = np.sqrt(found["mB_err"] ** 2 + extra_variance)
    count = np.sum(list(lacks.values()), axis=0)
    return found | {"log_unknown": count * (math.log(UNKNOWN) + LOG_SQRT_2PI)}


def redshift_shifts(catalogue: Catalogue) -> Columns:
    """Returns how far one error of a fitted redshift moves mB, x1 and c, if the table says.

    That is their covariance with the redshift, over its error. It is NaN in a row that lacks one.
    """
    if not any(column.role in catalogue for column in FITTED_REDSHIFT[1:]):
        return {}
    catalogue.require(["x0", *(column.role for column in FITTED_REDSHIFT)])
    errors = np.where(catalogue["z_fit_err"] > 0, catalogue["z_fit_err"], np.nan)
    shifts = {role: catalogue[f"cov_{role}_z"] / errors for role in ("x0", "x1", "c")}
    return {"mB": -_MAGNITUDES * shifts.pop("x0") / catalogue["x0"], **shifts}


def _at_fixed_redshifts(found: Columns, catalogue: Catalogue) -> None:
    """Takes a fitted redshift's share out of the errors, since the fit integrates over it."""
    if not (shifts := {r: np.nan_to_num(v) for r, v in redshift_shifts(catalogue).items()}):
        return
    for role, shift in shifts.items():
        roles = [f"{role}_err", "z_fit_err"]
        catalogue.reject(
            np.abs(shift) >= found[roles[0]], roles, "are too small for their covariance."
        )
        found[roles[0]] = np.sqrt(found[roles[0]] ** 2 - shift**2)
    for role in _COVARIANCES:
        _, first, second = role.split("_")
        found[role] = found[role] - shifts[first] * shifts[second]


def measured_covariance(data: Data | Columns) -> Covariance:
    errors, covariances = ([data[role] for role in roles] for roles in (_ERRORS, _COVARIANCES))
    return Covariance(*(error**2 for error in errors), *covariances)  # type: ignore[arg-type]


def unknown_variance(data: Data, role: str) -> Array:
    """Returns what a stand-in for the measured variance must add: zero where `role` is known."""
    return (data[f"{role}_err"] >= UNKNOWN) * UNKNOWN**2


def _unless(lacking: NDArray[np.bool_], stand_in: float, catalogue: Catalogue, role: str) -> Floats:
    catalogue.reject(np.isnan(catalogue[role]) & ~lacking, [role], "is missing. Fill it in.")
    return np.where(lacking, stand_in, catalogue[role])


def _covariance(catalogue: Catalogue, role: str, lacking: NDArray[np.bool_]) -> Floats:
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


def _has_placeholder_masses(catalogue: Catalogue) -> bool:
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
    """Returns `p_high_mass`, which is zero without a column on hosts, and any mass and error."""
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


class Cloud(NamedTuple):
    """A normal distribution of the measured (mB, x1, c)."""

    mean: Vector
    cov: Covariance

    @classmethod
    def of(cls, mean: Vector, widths: Sequence[Array | float], data: Data) -> "Cloud":
        cov, (m, x, c) = measured_covariance(data), widths
        return cls(mean, cov._replace(xx=cov.xx + m**2, yy=cov.yy + x**2, zz=cov.zz + c**2))

    def log_density(self, data: Data) -> Array:
        m, x, c = (value - mean for value, mean in zip(observed(data), self.mean, strict=True))
        return normal3_logpdf((m, x, c), self.cov)

    def at(self, normals: Array) -> Array:
        noise = Factors.of(self.cov).correlate(normals)
        return jnp.stack([mean + part for mean, part in zip(self.mean, noise, strict=True)])

    def draw(self, key: Array) -> Array:
        return self.at(jax.random.normal(key, (3, *self.cov.xx.shape)))


def observed(data: Data) -> Vector:
    m, x, c = (data[role] for role in MEASURED)
    return m, x, c
