"""Photometric redshifts, with the true ones integrated out on nodes.

The nodes are those of a trapezoid rule, and lie as close as is needed. An object's integrand is
about normal in ln z. Its redshift's error, the Hubble diagram and the populations of x1 and c all
narrow it, by amounts that depend on z.

With a share f of wrong hosts, whose measured redshifts follow a normal g, an object's weight at the
node z is

    n(z) [(1 − f) N(measured; z, s(z)²) + f g(measured)] / Σ n(z) P(measured is in range | z).

n is the distribution of a sample's detected objects: z² times the exponential of a spline. With
injections it is that of all objects, detected or not.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
import scipy
from jax import Array
from numpy.typing import NDArray
from scipy import special

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.cosmology._distances import distance_grid
from jbeams.densities._tails import cdf
from jbeams.densities._univariate import normal_logpdf
from jbeams.likelihood._capabilities import ABUNDANCE, Quadrature, Quantity
from jbeams.likelihood._contract import Data, Parameters
from jbeams.likelihood._parts import Part
from jbeams.parts import _redshift_columns as table
from jbeams.parts._cosmology import Redshift, rough_moduli
from jbeams.parts._magnitude_limits import samples_of
from jbeams.parts._redshift_columns import errors_of, is_photometric, of_distances
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._rows import refuse_conditions_on

_STEP = 1.4  # in a typical integrand's standard deviations; some are narrower
_LEAST_SHARPNESS = 8.0  # where the slopes follow the Hubble diagram, its bend still counts
_WIDTHS = {"mB": 0.13, "x1": 0.8, "c": 0.08}  # of supernovae at one redshift; mB is standardised
_NEAREST = 0.02
_REACH = 2.5  # errors beyond the highest measured redshift
_BRIGHTER = 0.5  # magnitudes beyond the brightest object
_POINTS = 2000

SHAPE, _LOG_Q = "redshift_density", "log_q_z"

_KNOTS = np.linspace(-2.1, 2.1, 8)  # in a sample's widths, about its median
_PINNED = 3  # the knot at which the spline is zero, since n is normalised anyway


class Grid(NamedTuple):
    z: Floats
    widths: Floats


def needed_range(catalogue: Catalogue, slopes: Mapping[str, Floats]) -> tuple[float, float]:
    """No object is nearer than its magnitude allows."""
    chosen, (role, slope) = is_photometric(catalogue), next(iter(slopes.items()))
    z, errors, magnitudes = (
        v[chosen] for v in (catalogue["z"], errors_of(catalogue), catalogue[role])
    )
    zero_point = np.nanmedian(magnitudes - rough_moduli(distance_grid(z)))
    brightest = np.nanmin(magnitudes - np.abs(slope[chosen]) * z) - zero_point - _BRIGHTER
    trial = np.geomspace(min(_NEAREST, np.median(z) / 5), np.median(z) / 2, 50)
    near = np.interp(brightest, rough_moduli(distance_grid(trial)), trial)
    return float(f"{near:.2g}"), math.ceil(100 * np.max(z + _REACH * errors)) / 100


def needed_nodes(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float]
) -> int:
    """Rounds the number up, so that similar tables share compiled programs."""
    z, sharpness = _sharpness(catalogue, slopes, ends)
    return 4 * math.ceil((1 + np.trapezoid(sharpness, np.log(z)) / _STEP) / 4)


def grid_for(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float], count: int
) -> Grid:
    z, sharpness = _sharpness(catalogue, slopes, ends)
    passed = scipy.integrate.cumulative_trapezoid(sharpness, np.log(z), initial=0)
    nodes = np.interp(np.linspace(0, passed[-1], count), passed, z)
    widths = nodes / np.interp(nodes, z, sharpness) * passed[-1] / (count - 1)
    return Grid(nodes, widths * np.r_[0.5, np.ones(count - 2), 0.5])


def _sharpness(
    catalogue: Catalogue, slopes: Mapping[str, Floats], ends: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Returns redshifts, and at each the inverse of a typical integrand's width in ln z."""
    z, chosen = np.geomspace(*ends, _POINTS), is_photometric(catalogue)
    rise = np.gradient(rough_moduli(distance_grid(z)), np.log(z))
    followed, widths = of_distances(slopes)[chosen], dict(_WIDTHS)
    if "mu" in slopes:
        widths["mB"] = max(0.9 * np.quantile(catalogue["mu_err"][chosen], 0.1), 0.03)
    least_error = np.min((errors_of(catalogue) / (1 + catalogue["z"]))[chosen])
    squares = [
        _LEAST_SHARPNESS**2,
        (z / (least_error * (1 + z))) ** 2,
        ((rise - followed.mean() * z) ** 2 + followed.var() * z**2) / widths["mB"] ** 2,
        *(
            np.mean(slopes[r][chosen] ** 2) * (z / widths[r]) ** 2
            for r in ("x1", "c")
            if r in slopes
        ),
    ]
    return z, np.sqrt(sum(squares))


def arrays(catalogue: Catalogue, grid: Grid) -> Data:
    z, errors, (members, names) = catalogue["z"], errors_of(catalogue), _members(catalogue)
    shapes = (_shapes(z[own], errors[own], grid.z) for own in members.T)
    rough, splines = map(np.array, zip(*shapes, strict=True))
    low, high = catalogue.cuts.get("z", (0, np.inf))
    shared = {
        "z_nodes": grid.z,
        "z_log_rough": np.log(grid.widths) + rough,
        "z_splines": splines,
        "z_range": np.array([max(low, 0), min(high, 1e3)], float),
        "z_median": np.median(z[members.any(axis=1)]),
    }
    knots = [f"{name},{k + 1}" for name in names for k in range(_KNOTS.size) if k != _PINNED]
    return Data(_by_node(catalogue, shared), shared, {SHAPE: knots, ABUNDANCE: names})


def of_injections(injections: Catalogue, real: Data) -> Data:
    """Returns injections' arrays on the real nodes, with the density that z was drawn from."""
    uncertain, log_q = is_photometric(injections), np.full(injections.rows.size, np.nan)
    if _LOG_Q in injections.table:
        log_q = injections.table.numbers(_LOG_Q)[injections.rows]
    if not np.isfinite(log_q := np.where(uncertain, log_q, 0)).all():
        raise InputError(
            f"{injections.source}: with photo_z, a redshift is a measured value too. For each "
            f"photometric row, give the log-density that z was drawn from in a column {_LOG_Q}."
        )
    shared = {key: values for key, values in real.shared.items() if key.startswith("z_")}
    return Data(_by_node(injections, shared) | {_LOG_Q: log_q}, shared)


def require_same_samples(injections: Catalogue, real: Data) -> None:
    if (ours := _members(injections)[1]) != (theirs := list(real.labels.get(ABUNDANCE, ()))):
        raise InputError(
            f"{injections.source} has photometric redshifts in the samples "
            f"{listing(ours) or 'none'}, and the data in {listing(theirs) or 'none'}. Inject "
            "objects like the data's."
        )


def _members(catalogue: Catalogue) -> tuple[NDArray[np.bool_], list[str]]:
    """Returns, by object and sample, which have photometric redshifts; and those samples' names."""
    chosen, (sample, names) = is_photometric(catalogue), samples_of(catalogue)
    present = np.unique(sample[chosen])
    return (sample[:, None] == present) & chosen[:, None], [names[index] for index in present]


def _by_node(catalogue: Catalogue, shared: Mapping[str, Any]) -> dict[str, Floats]:
    z, nodes, (low, high) = catalogue["z"], shared["z_nodes"], shared["z_range"]
    errors = np.where(is_photometric(catalogue), errors_of(catalogue), 1.0)
    widths = np.outer(errors / (1 + z), 1 + nodes)  # an error grows as 1 + z, of the true one
    return {
        "z_sample": 1.0 * _members(catalogue)[0],
        "z_likelihood": scipy.stats.norm.pdf(z[:, None], nodes, widths),
        "z_in_range": special.ndtr((high - nodes) / widths) - special.ndtr((low - nodes) / widths),
    }


def _shapes(z: Floats, errors: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """Returns a rough log n with falling tails, and natural splines to add, by node and knot."""
    centre = np.median(z)
    width = max(scipy.stats.iqr(z, scale="normal"), np.median(errors))
    place = (nodes - centre) / width
    spline = scipy.interpolate.CubicSpline(_KNOTS, np.eye(_KNOTS.size), bc_type="natural")
    inside = place.clip(_KNOTS[0], _KNOTS[-1])
    splines = spline(inside) + spline(inside, 1) * (place - inside)[:, None]
    rough = 2 * (np.log(nodes) - nodes / max(centre, width)) - place**2 / 2
    return rough, np.delete(splines, _PINNED, axis=1)


def priors(data: Data) -> dict[str, dist.Distribution]:
    samples, _, knots = data["z_splines"].shape
    return {
        "wrong_host_fraction": dist.Uniform(0.0, 0.3),
        "wrong_host_mean": dist.Normal(data["z_median"], 0.3),
        "wrong_host_sd": dist.LogNormal(np.log(0.3), 0.4),
        SHAPE: dist.Normal(np.zeros(samples * knots), 2.0),
    }


def weights(p: Parameters, data: Data) -> Array:
    """Returns each node's weight for each object. An exact redshift needs only the first."""
    splines, members = data["z_splines"], data["z_sample"]
    bends = jnp.einsum("sqk,sk->sq", splines, p[SHAPE].reshape(len(splines), -1))
    density = jax.nn.softmax(data["z_log_rough"] + bends, axis=1).T
    wrong, mean, sd = (p[f"wrong_host_{name}"] for name in ("fraction", "mean", "sd"))
    low, high = (cdf((end - mean) / sd) for end in data["z_range"])
    right_in_range = jnp.sum((data["z_in_range"] @ density) * members, axis=1)
    in_range = (1 - wrong) * right_in_range + wrong * (high - low)
    chosen = data["z_is_photometric"]
    in_range = jnp.where(chosen, in_range, 1)
    stray = wrong * jnp.exp(normal_logpdf(data["z"], mean, sd))
    measured = ((1 - wrong) / in_range)[None] * data["z_likelihood"].T + (stray / in_range)[None]
    if ABUNDANCE in p:
        density *= jnp.exp(p[ABUNDANCE])[None]
    if _LOG_Q in data:
        measured *= jnp.exp(-data[_LOG_Q])[None]
    is_first = np.eye(len(density), 1, dtype=bool)
    return jnp.where(chosen[None], (density @ members.T) * measured, is_first)


NODE_Z, NODE_MODULUS = "node_z", "node_modulus"

_MOST_NODES = 10_000
NodeCount = Annotated[int, pydantic.Field(ge=8, le=_MOST_NODES)]


class PhotometricRedshifts(Part):
    """Integrates out the true redshift of each row that has an error `z_err`.

    A fit of a light curve, made at the measured redshift, moves in a line to the true one.

    Attributes:
        range: The true redshifts to integrate over. By default from the table.
        nodes: The number of true redshifts in that integral. By default about 50, as the errors
            need.
    """

    range: tuple[Redshift, Redshift] | None = None
    nodes: NodeCount | None = None
    # In a survey's simulations the true redshifts are known, and objects move there at once.
    known: bool = pydantic.Field(default=False, exclude=True, repr=False)

    @pydantic.model_validator(mode="after")
    def _range_is_in_order(self) -> Self:
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("The setting photo_z_range must be [LOW, HIGH], with LOW below HIGH")
        return self

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if self.known:
            return self
        if not (uncertain := table.is_photometric(catalogue)).any():
            catalogue.warn("photo_z: every z_err is so small that it only adds scatter.")
            return self
        refuse_conditions_on(catalogue, "z")
        table.warn_of_errors_counted_twice(catalogue)
        catalogue.reject(
            uncertain & (table.errors_of(catalogue) > 1 + catalogue["z"]),
            ["z_err"],
            "is over 1 + z, and so no error of a redshift. Give it in units of z.",
        )
        slopes = table.slopes_of(catalogue)
        ends = self.range or needed_range(catalogue, slopes)
        needed = needed_nodes(catalogue, slopes, ends)
        if (count := self.nodes or min(needed, _MOST_NODES)) < 0.8 * needed:
            catalogue.warn(
                f"photo_z_nodes = {count} is too few for these errors, which need {needed}. The "
                "result may be biased."
            )
        beyond = uncertain & (catalogue["z"] > ends[1])
        catalogue.note(beyond, "lie beyond photo_z_range, and so pass for nearer or wrong hosts")
        return self.model_copy(update={"range": ends, "nodes": count})

    def prepare(self, catalogue: Catalogue) -> Data:
        real, uncertain = catalogue._injected_into, table.is_photometric(catalogue)
        if real is not None:
            require_same_samples(catalogue, real)
        if self.known or not uncertain.any():
            return Data({})
        slopes = table.slopes_of(catalogue)
        if real is None:
            ends = self.range or needed_range(catalogue, slopes)
            count = self.nodes or min(needed_nodes(catalogue, slopes, ends), _MOST_NODES)
            own = arrays(catalogue, grid_for(catalogue, slopes, ends, count))
        else:
            own = of_injections(catalogue, real)
        objects = {
            "z_is_photometric": uncertain,
            "z_slopes": slopes,
            "z_err": table.errors_of(catalogue) * uncertain,
            "z_scatter": table.scatter_of(catalogue, slopes) * uncertain,
        }
        return own.with_objects(objects)

    def priors(self, data: Data) -> dict[str, dist.Distribution]:
        return priors(data) if "z_nodes" in data else {}

    def quantities(self) -> Mapping[str, Quantity]:
        return {"wrong_host_fraction": Quantity(rank="main")}


def adjusted_columns(catalogue: Catalogue, known: bool) -> dict[str, Floats]:
    """Returns the columns that change before anything is prepared from them.

    Small errors of redshifts go into those of the magnitudes, unless SNANA's do anyway. Objects
    whose true redshifts are `known` move to them.
    """
    uncertain, slopes, changes = table.is_photometric(catalogue), table.slopes_of(catalogue), {}
    if catalogue.headers.get("z_err") != catalogue.headers.get("z_hd_err"):
        error = f"{next(iter(slopes))}_err"
        changes[error] = np.hypot(
            catalogue[error], table.scatter_of(catalogue, slopes) * ~uncertain
        )
    if "z_hd_err" in catalogue:
        changes["z_hd_err"] = catalogue["z_hd_err"] * ~uncertain
    if known and uncertain.any():
        catalogue.require(["true_z"])
        miss = (catalogue["true_z"] - catalogue["z"]) * uncertain
        slopes |= {role: np.ones_like(miss) for role in ("z", "z_hel") if role in catalogue}
        changes |= {role: catalogue[role] + slope * miss for role, slope in slopes.items()}
    return changes


def at_true_redshifts(
    parameters: Parameters, data: Data, moduli: Callable[[Data], Array]
) -> Quadrature:
    """Returns the quadrature. `moduli` gives the distance moduli for a cosmology's arrays."""
    uncertain, measured = data["z_is_photometric"][None], data["z"][None]
    distances = jnp.where(
        uncertain, moduli(Data({}, data["z_distances"]))[:, None], moduli(data)[None]
    )
    true = jnp.where(uncertain, data["z_nodes"][:, None], measured)
    moved = {r: data[r][None] + s[None] * (true - measured) for r, s in data["z_slopes"].items()}
    objects = moved | {NODE_Z: true, NODE_MODULUS: distances}
    return Quadrature(weights(parameters, data), objects)


def at_measured_redshifts(data: Data) -> Data:
    """Drops the node, for what varies slowly with redshift and reads no measured column."""
    objects = {key: v for key, v in data.objects.items() if key not in {NODE_Z, NODE_MODULUS}}
    return Data(objects, data.shared, data.labels)


def widened(residuals: Mapping[str, Array], data: Data) -> Mapping[str, Array]:
    """A Hubble diagram stands at the measured redshifts, so its errors include theirs."""
    if "z_scatter" not in data:
        return residuals
    return {**residuals, "error": jnp.hypot(residuals["error"], data["z_scatter"])}
