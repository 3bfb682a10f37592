"""The settings of the supernova models, which are those of their parts under plain names."""

from collections.abc import Mapping
from typing import Any, Self, cast

import pydantic

from jbeams.likelihood._capabilities import Axes, HasResiduals
from jbeams.likelihood._contract import Data
from jbeams.likelihood._parts import Composite, Part
from jbeams.parts import (
    Calibrators,
    Cosmology,
    LearnedErrors,
    LightCurves,
    PhotometricRedshifts,
    Survey,
)
from jbeams.parts._cosmology import FamilyOrBins, Redshift
from jbeams.parts._light_curves import Scatter
from jbeams.parts._redshifts import NodeCount
from jbeams.tables._catalogue import Catalogue


class SupernovaModel(Composite, HasResiduals):
    """A model of objects at known redshifts.

    Attributes:
        cosmology: How distance follows redshift.
        nodes: The redshifts at which the cosmology "binned" fits the distance. By default from the
            table.
        calibrators: Whether to fit `h0`, from the rows that have a distance in the column
            `mu_calibrator`.
        absolute_distances: Whether distances are for a fitted `h0`, as they are with calibrators,
            and not for 70 km/s/Mpc. A prior on `abs_mag` then bears on `h0`.
    """

    cosmology: FamilyOrBins = "flat-lcdm"
    nodes: tuple[Redshift, ...] | None = None
    calibrators: bool | None = None
    absolute_distances: bool | None = None
    # These follow from the terms and the simulations each time, so no file of settings holds them.
    on_demand: frozenset[str] = pydantic.Field(default=frozenset(), exclude=True, repr=False)
    learning: bool = pydantic.Field(default=False, exclude=True, repr=False)
    learned: Any = pydantic.Field(default=None, exclude=True, repr=False)

    @pydantic.model_validator(mode="after")
    def _parts_accept_them(self) -> Self:
        self.parts()
        return self

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        held = self.parts()
        before, after = _settings_of(held), _settings_of({**held, **parts})
        own = {name: part for name, part in parts.items() if name in type(self).model_fields}
        return super().with_parts(own | {k: v for k, v in after.items() if v != before[k]})

    def residual_axes(self) -> Axes:
        return Axes("z", "redshift", "distance modulus")

    @property
    def _survey(self) -> Survey:
        return cast(Survey, self.parts()["_survey"])

    def _parts_with(self, **of_the_survey: Any) -> dict[str, Part]:
        """Returns the survey, and any parts that a subclass holds as fields."""
        cosmology = Cosmology(
            family=self.cosmology,
            nodes=self.nodes,
            absolute=bool(self.absolute_distances),
            on_demand=self.on_demand,
        )
        survey = Survey(
            cosmology=cosmology,
            calibrators=Calibrators() if self.calibrators else None,
            errors=LearnedErrors(learning=self.learning, learned=self.learned),
            **of_the_survey,
        )
        return {"_survey": survey, **super().parts()}


class PhotoZModel(SupernovaModel):
    """A model that takes photometric redshifts.

    Attributes:
        photo_z: Whether to integrate out the true redshifts of rows with an error `z_err`.
        photo_z_range: The true redshifts to integrate over. By default from the table.
        photo_z_nodes: The number of true redshifts in that integral. By default about 50, as the
            errors need.
    """

    photo_z: bool | None = None
    photo_z_range: tuple[Redshift, Redshift] | None = None
    photo_z_nodes: NodeCount | None = None

    @property
    def _redshifts(self) -> PhotometricRedshifts | None:
        if not self.photo_z:
            return None
        return PhotometricRedshifts(
            range=self.photo_z_range, nodes=self.photo_z_nodes, known=self.learning
        )


class LightCurveModel(SupernovaModel):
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

    def prepare(self, catalogue: Catalogue) -> Data:
        """It has what the parts make of the columns, and not the columns as they are read."""
        return Part.prepare(self, catalogue)

    @property
    def _light_curves(self) -> LightCurves:
        return LightCurves(**{name: getattr(self, name) for name in LightCurves.model_fields})


def _settings_of(parts: Mapping[str, Any]) -> dict[str, Any]:
    survey, contaminants = parts["_survey"], parts.get("_contaminants")
    cosmology, redshifts = survey.cosmology, survey.redshifts
    return {
        "cosmology": cosmology.family,
        "nodes": cosmology.nodes,
        "on_demand": cosmology.on_demand,
        "calibrators": survey.calibrators and True,
        "absolute_distances": (cosmology.absolute and not survey.calibrators) or None,
        "photo_z_range": redshifts and redshifts.range,
        "photo_z_nodes": redshifts and redshifts.nodes,
        **vars(survey.errors),
        **(vars(survey.light_curves) if survey.light_curves else {}),
        **(vars(contaminants) if contaminants else {}),
    }
