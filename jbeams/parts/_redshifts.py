"""Photometric redshifts, with the true ones integrated out."""

from collections.abc import Callable, Mapping
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
from jax import Array

from jbeams.likelihood._capabilities import Quadrature, Quantity
from jbeams.likelihood._contract import Data, Parameters
from jbeams.likelihood._parts import Part
from jbeams.parts import _redshift_columns as table
from jbeams.parts import _true_redshifts as true_redshifts
from jbeams.parts._cosmology import Redshift
from jbeams.parts._redshift_columns import Floats
from jbeams.tables._catalogue import Catalogue

NODE_Z, NODE_MODULUS = "node_z", "node_modulus"

NodeCount = Annotated[int, pydantic.Field(ge=8, le=10_000)]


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
        table.warn_of_errors_counted_twice(catalogue)
        slopes = table.slopes_of(catalogue)
        ends = self.range or true_redshifts.needed_range(catalogue, slopes)
        needed = true_redshifts.needed_nodes(catalogue, slopes, ends)
        if (count := self.nodes or needed) < 0.8 * needed:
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
            true_redshifts.require_same_samples(catalogue, real)
        if self.known or not uncertain.any():
            return Data({})
        slopes = table.slopes_of(catalogue)
        if real is None:
            ends = self.range or true_redshifts.needed_range(catalogue, slopes)
            count = self.nodes or true_redshifts.needed_nodes(catalogue, slopes, ends)
            own = true_redshifts.arrays(
                catalogue, true_redshifts.grid_for(catalogue, slopes, ends, count)
            )
        else:
            own = true_redshifts.of_injections(catalogue, real)
        objects = {
            "z_is_photometric": uncertain,
            "z_slopes": slopes,
            "z_err": table.errors_of(catalogue) * uncertain,
            "z_scatter": table.scatter_of(catalogue, slopes) * uncertain,
        }
        return own.with_objects(objects)

    def priors(self, data: Data) -> dict[str, dist.Distribution]:
        return true_redshifts.priors(data) if "z_nodes" in data else {}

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
    """`moduli` gives the distance moduli for a cosmology's arrays."""
    uncertain, measured = data["z_is_photometric"][None], data["z"][None]
    distances = jnp.where(
        uncertain, moduli(Data({}, data["z_distances"]))[:, None], moduli(data)[None]
    )
    true = jnp.where(uncertain, data["z_nodes"][:, None], measured)
    moved = {r: data[r][None] + s[None] * (true - measured) for r, s in data["z_slopes"].items()}
    objects = moved | {NODE_Z: true, NODE_MODULUS: distances}
    return Quadrature(true_redshifts.weights(parameters, data), objects)


def at_measured_redshifts(data: Data) -> Data:
    """For what varies slowly with redshift, and does not read the measured columns."""
    objects = {key: v for key, v in data.objects.items() if key not in {NODE_Z, NODE_MODULUS}}
    return Data(objects, data.shared, data.labels)


def widened(residuals: Mapping[str, Array], data: Data) -> Mapping[str, Array]:
    """A Hubble diagram stands at the measured redshifts, so its errors include theirs."""
    if "z_scatter" not in data:
        return residuals
    return {**residuals, "error": jnp.hypot(residuals["error"], data["z_scatter"])}
