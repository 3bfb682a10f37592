"""The base of all models of light-curve fits."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from jbeams.likelihood._capabilities import Reviewing
from jbeams.likelihood._contract import Data, merged
from jbeams.models._supernovae.calibrators import is_calibrator
from jbeams.models._supernovae.light_curves import scatter, table
from jbeams.models._supernovae.simulations import Taught
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

Scatter = Annotated[pydantic.FiniteFloat, pydantic.Field(ge=0)]


class LightCurveModel(Taught, Reviewing):
    """A model of SALT fits: mB, x1 and c.

    Attributes:
        lensing: Scatter to add to mB, in magnitudes per unit of redshift. By default 0, but 0.055
            for SNANA's mBERR, which lacks it.
        peculiar_velocity: Scatter to add to mB for the hosts' own motions, in km/s. By default 0.
            For SNANA's mBERR it is the table's VPECERR, or without that 300.
        least_mass_err: A floor under the errors of host masses. By default 0, but 0.1 for SNANA's
            HOST_LOGMASS_ERR, whose formal errors of 0.01 make the posterior of a step ragged.
    """

    lensing: Scatter | None = None
    peculiar_velocity: Scatter | None = None
    least_mass_err: Scatter | None = None

    def columns(self) -> Sequence[Column]:
        return self._with_distances(table.FIT_COLUMNS)

    def prepare(self, catalogue: Catalogue) -> Data:
        chosen, catalogue = self._scatter(catalogue), self._as_modelled(catalogue)
        extra = scatter.added_variance(catalogue, chosen["lensing"], chosen["peculiar_velocity"])
        if self.calibrators:  # whose motion does not change their distances
            lensed = scatter.external_variance(catalogue["z"], chosen["lensing"], 0.0)
            extra = np.where(is_calibrator(catalogue), lensed, extra)
        objects = table.measurements(catalogue, extra)
        if table.has_placeholder_masses(catalogue):
            objects["p_high_mass"] = np.zeros(catalogue.rows.size)
        else:
            objects |= table.hosts(catalogue, chosen["least_mass_err"])
        return merged(Data(objects | {"z": catalogue["z"]}), self._distances(catalogue))

    def _scatter(self, catalogue: Catalogue) -> dict[str, Any]:
        given = self.model_dump(include=set(scatter.SETTINGS), exclude_none=True)
        return scatter.default_scatter(catalogue) | given

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        scatter.warn_of_bare_errors(catalogue, self.peculiar_velocity)
        return self._for_redshifts(catalogue).model_copy(update=self._scatter(catalogue))
