"""The settings of photometric redshifts, and a model's data at each true one."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pydantic
from jax import Array

from jbeams.likelihood._capabilities import HasQuadrature, Quadrature, Quantity
from jbeams.likelihood._contract import Data, Parameters, merged
from jbeams.likelihood._species import measured_roles
from jbeams.models._supernovae.redshifts import grid, population, table
from jbeams.models._supernovae.simulations import SAMPLE, Taught
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

NODE_Z, NODE_MODULUS = "node_z", "node_modulus"

_Redshift = Annotated[pydantic.FiniteFloat, pydantic.Field(gt=0)]


class PhotometricRedshifts(Taught, HasQuadrature):
    """A fit of a light curve, made at the measured redshift, moves in a line to the true one.

    Attributes:
        photo_z: Whether to integrate out the true redshifts of rows with an error `z_err`.
        photo_z_range: The true redshifts to integrate over. By default from the table.
        photo_z_nodes: The number of true redshifts in that integral. By default about 50, as the
            errors need.
    """

    photo_z: bool | None = None
    photo_z_range: tuple[_Redshift, _Redshift] | None = None
    photo_z_nodes: int | None = pydantic.Field(default=None, ge=8, le=10_000)

    @pydantic.model_validator(mode="after")
    def _range_is_in_order(self) -> Self:
        if self.photo_z_range and not self.photo_z_range[0] < self.photo_z_range[1]:
            raise ValueError("The setting photo_z_range must be [LOW, HIGH], with LOW below HIGH")
        return self

    def quantities(self) -> Mapping[str, Quantity]:
        return {**super().quantities(), "wrong_host_fraction": Quantity(rank="main")}

    def quadrature_size(self, data: Data) -> int:
        return len(data["z_nodes"]) if "z_nodes" in data and NODE_Z not in data else 0

    def quadrature(self, parameters: Parameters, data: Data) -> Quadrature:
        chosen, measured = data["z_is_photometric"][None], data["z"][None]
        at_nodes = super()._by_redshift(parameters, Data({}, data["z_distances"]))
        moduli = jnp.where(chosen, at_nodes[:, None], super()._by_redshift(parameters, data)[None])
        true = jnp.where(chosen, data["z_nodes"][:, None], measured)
        moved = {
            r: data[r][None] + s[None] * (true - measured) for r, s in data["z_slopes"].items()
        }
        objects = moved | {NODE_Z: true, NODE_MODULUS: moduli}
        return Quadrature(population.weights(parameters, data), objects)

    def _by_redshift(self, parameters: Parameters, data: Data) -> Array:
        return data[NODE_MODULUS] if NODE_Z in data else super()._by_redshift(parameters, data)

    def _with_distances(self, columns: Sequence[Column]) -> Sequence[Column]:
        own = super()._with_distances(columns)
        if not self.photo_z:
            return own
        roles = [column.role for column in columns if column.shiftable]
        return [*own, SAMPLE, *table.columns_for(roles, required=not self.learning)]

    def _for_redshifts(self, catalogue: Catalogue) -> Self:
        if not self.photo_z:
            table.warn_of_large_errors(catalogue)
        if self.learning or not self.photo_z:
            return super()._for_redshifts(catalogue)
        if not table.is_photometric(catalogue).any():
            catalogue.warn("photo_z: every z_err is so small that it only adds scatter.")
            return super()._for_redshifts(catalogue)
        slopes = table.slopes_of(catalogue, measured_roles(self))
        ends = self.photo_z_range or grid.needed_range(catalogue, slopes)
        needed = grid.needed_nodes(catalogue, slopes, ends)
        if (count := self.photo_z_nodes or needed) < 0.8 * needed:
            catalogue.warn(
                f"photo_z_nodes = {count} is too few for these errors, which need {needed}. The "
                "result may be biased."
            )
        beyond = table.is_photometric(catalogue) & (catalogue["z"] > ends[1])
        catalogue.note(beyond, "lie beyond photo_z_range, and so pass for nearer or wrong hosts")
        resolved = {"photo_z_range": ends, "photo_z_nodes": count}
        return super()._for_redshifts(catalogue).model_copy(update=resolved)

    def _as_modelled(self, catalogue: Catalogue) -> Catalogue:
        """Small errors of redshifts go into those of the magnitudes, unless SNANA's do anyway.
        Simulated objects move to their true redshifts."""
        if not self.photo_z:
            return catalogue
        chosen, roles = table.is_photometric(catalogue), measured_roles(self)
        slopes, error = table.slopes_of(catalogue, roles), f"{roles[0]}_err"
        changes = {}
        if catalogue.headers.get("z_err") != catalogue.headers.get("z_hd_err"):
            changes[error] = np.hypot(
                catalogue[error], table.scatter_of(catalogue, slopes) * ~chosen
            )
        if "z_hd_err" in catalogue:
            changes["z_hd_err"] = catalogue["z_hd_err"] * ~chosen
        if self.learning and chosen.any():
            catalogue.require(["true_z"])
            miss = (catalogue["true_z"] - catalogue["z"]) * chosen
            slopes |= {role: np.ones_like(miss) for role in ("z", "z_hel") if role in catalogue}
            changes |= {role: catalogue[role] + slope * miss for role, slope in slopes.items()}
        for role, values in changes.items():
            catalogue = catalogue.with_values(role, values)
        return catalogue

    def _distances(self, catalogue: Catalogue) -> Data:
        data = super()._distances(catalogue)
        if (
            self.learning
            or not self.photo_z
            or not (chosen := table.is_photometric(catalogue)).any()
        ):
            return data
        slopes = table.slopes_of(catalogue, measured_roles(self))
        ends = self.photo_z_range or grid.needed_range(catalogue, slopes)
        count = self.photo_z_nodes or grid.needed_nodes(catalogue, slopes, ends)
        nodes = grid.grid_for(catalogue, slopes, ends, count)
        distances = self._distances_to(nodes.z)
        objects = {
            "z_is_photometric": chosen,
            "z_slopes": slopes,
            "z_err": table.errors_of(catalogue) * chosen,
            "z_scatter": table.scatter_of(catalogue, slopes) * chosen,
        }
        shared = {"z_nodes": nodes.z, "z_distances": {**distances.objects, **distances.shared}}
        return merged(data, Data(objects, shared), population.arrays(catalogue, nodes))

    def _cosmology_priors(self, data: Data) -> dict[str, dist.Distribution]:
        own = population.priors(data) if "z_nodes" in data else {}
        return super()._cosmology_priors(data) | own


def at_measured_redshifts(data: Data) -> Data:
    """For what varies slowly with redshift, and does not read the measured columns."""
    objects = {key: v for key, v in data.objects.items() if key not in {NODE_Z, NODE_MODULUS}}
    return Data(objects, data.shared, data.labels)


def widened(residuals: Mapping[str, Array], data: Data) -> Mapping[str, Array]:
    """A Hubble diagram stands at the measured redshifts, so its errors include theirs."""
    if "z_scatter" not in data:
        return residuals
    return {**residuals, "error": jnp.hypot(residuals["error"], data["z_scatter"])}
