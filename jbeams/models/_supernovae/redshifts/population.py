"""The distribution n(z) of the true redshifts, and that of the measured ones which follows.

With a share f of wrong hosts, whose measured redshifts follow a normal g, an object's weight at the
node z is

    n(z) [(1 − f) N(measured; z, s(z)²) + f g(measured)] / Σ n(z) P(measured is in range | z).

n is that of a sample's detected objects: z² times the exponential of a spline.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from jax import Array
from scipy import special

from jbeams.densities._tails import cdf
from jbeams.densities._univariate import normal_logpdf
from jbeams.likelihood._contract import Data, Parameters
from jbeams.models._supernovae.redshifts.grid import Grid
from jbeams.models._supernovae.redshifts.table import Floats, errors_of, is_photometric
from jbeams.models._supernovae.simulations import samples_of
from jbeams.tables._catalogue import Catalogue

SHAPE = "redshift_density"

_KNOTS = np.linspace(-2.1, 2.1, 8)  # in a sample's widths, about its median
_PINNED = 3  # the knot at which the spline is zero, since n is normalised anyway


def arrays(catalogue: Catalogue, grid: Grid) -> Data:
    chosen, z, nodes = is_photometric(catalogue), catalogue["z"], grid.z
    errors, (sample, names) = np.where(chosen, errors_of(catalogue), 1.0), samples_of(catalogue)
    present = np.unique(sample[chosen])
    members = (sample[:, None] == present) & chosen[:, None]
    rough, splines = zip(*(_shapes(z[own], errors[own], nodes) for own in members.T), strict=True)
    low, high = catalogue.cuts.get("z", (0, np.inf))
    # A photometric redshift's error grows as 1 + z, of the true one.
    low, widths = max(low, 0), np.outer(errors / (1 + z), 1 + nodes)
    free = [knot + 1 for knot in range(_KNOTS.size) if knot != _PINNED]
    return Data(
        {
            "z_sample": 1.0 * members,
            "z_likelihood": scipy.stats.norm.pdf(z[:, None], nodes, widths),
            "z_in_range": special.ndtr((high - nodes) / widths)
            - special.ndtr((low - nodes) / widths),
        },
        {
            "z_log_rough": np.log(grid.widths) + np.array(rough),
            "z_splines": np.array(splines),
            "z_range": np.array([low, min(high, 1e3)], float),
            "z_median": np.median(z[chosen]),
        },
        {SHAPE: [f"{names[index]},{knot}" for index in present for knot in free]},
    )


def _shapes(z: Floats, errors: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """A rough log n, whose tails fall; and by node and knot, natural splines to add to it."""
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
    """By node and object. Those of an exact redshift add up to 1."""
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
    return jnp.where(chosen[None], (density @ members.T) * measured, 1 / len(density))
