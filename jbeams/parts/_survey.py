"""The part that puts the others together: where supernovae are, and which are detected."""

import functools
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array

from jbeams.likelihood._capabilities import HasQuadrature, Learning, Lessons, Quadrature, Quantity
from jbeams.likelihood._contract import Data, Parameters, Priors, merged
from jbeams.likelihood._parts import Part
from jbeams.parts import _learned_errors, _redshift_columns
from jbeams.parts._calibrators import DISTANCE, Calibrators, is_calibrator, unless_calibrator
from jbeams.parts._cosmology import Cosmology, distance_arrays, moduli_at
from jbeams.parts._learned_errors import LearnedErrors
from jbeams.parts._light_curves import MEASURED, LightCurves
from jbeams.parts._magnitude_limits import LIMITS, Limit, MagnitudeLimits, warn_of_unequal_depths
from jbeams.parts._redshifts import (
    NODE_MODULUS,
    NODE_Z,
    PhotometricRedshifts,
    adjusted_columns,
    at_true_redshifts,
)
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_REDSHIFTS = (
    Column("z", above=0, aliases=("zHD", "zCMB", "redshift")),
    Column("z_hel", required=False, above=0, aliases=("zHEL",)),
)
_NEARBY = 0.1


class Survey(Part, HasQuadrature, Learning):
    """Supernovae at their redshifts, which it reads from the columns `z` and `z_hel`.

    Attributes:
        cosmology: It gives the distances, and lets a fit take BAO, the CMB and BBN.
        calibrators: With them, the cosmology's distances are `absolute`.
        redshifts: For photometric ones. They move the measured column `mu`, or the `light_curves`.
        errors: They let a fit take `simulations`.
        light_curves: For a model of mB, x1 and c.
        limits: The magnitude limits on those.
    """

    cosmology: Cosmology = Cosmology()
    calibrators: Calibrators | None = None
    errors: LearnedErrors = LearnedErrors()
    redshifts: PhotometricRedshifts | None = None
    light_curves: LightCurves | None = None
    limits: MagnitudeLimits | None = None

    @pydantic.model_validator(mode="after")
    def _limits_have_light_curves(self) -> Self:
        if self.limits and not self.light_curves:
            raise ValueError("Magnitude limits need light_curves. For mu, give a fit a selection")
        return self

    def moduli(self, parameters: Parameters, data: Data) -> Array:
        """Returns each object's distance modulus, with any learned error. It is pure JAX."""
        if self.errors.learning:
            moduli = data["rough_modulus"]
        elif NODE_Z in data:
            moduli = data[NODE_MODULUS]
        else:
            moduli = moduli_at(self._cosmology, parameters, data)
        if self.calibrators:
            moduli = jnp.where(data["calibrates"], data["rough_modulus"], moduli)
        return _learned_errors.with_errors(moduli, self.errors, parameters, data)

    def limit(self, parameters: Parameters, data: Data) -> Limit | None:
        """Returns each object's magnitude limit, if one applies. It is pure JAX.

        Add its `log_detection(data)` to a species' log-density, and take off its
        `log_share(mean, cov)`.
        """
        if self._applied_limits is None:
            return None
        return Limit.of({**parameters, **self.errors.derived(parameters)}, data)

    def parts(self) -> Mapping[str, Part]:
        """Simulations are fitted at their true distances, and so without the cosmology."""
        parts = {**super().parts(), "cosmology": self._cosmology}
        return {n: p for n, p in parts.items() if n != "cosmology" or not self.errors.learning}

    def columns(self) -> Sequence[Column]:
        own = list(map(unless_calibrator, _REDSHIFTS) if self.calibrators else _REDSHIFTS)
        if self.redshifts:
            roles = MEASURED if self.light_curves else ("mu",)
            own += _redshift_columns.columns_for(roles, required=not self.redshifts.known)
        return list(dict.fromkeys([*own, *super().columns()]))

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if not self.redshifts:
            _redshift_columns.warn_of_large_errors(catalogue)
        survey = super().for_catalogue(catalogue)
        if self.errors.learned is None:
            return survey
        limits = self._applied_limits.prepare(catalogue) if self._applied_limits else None
        learned = _learned_errors.for_the_samples(self.errors.learned, catalogue, limits)
        return survey.with_parts({"errors": LearnedErrors(learned=learned)})

    def prepare(self, catalogue: Catalogue) -> Data:
        if self._applied_limits and self.errors == LearnedErrors():  # or they show its effect
            warn_of_unequal_depths(catalogue)
        changes = adjusted_columns(catalogue, self.redshifts.known) if self.redshifts else {}
        for role, values in changes.items():
            catalogue = catalogue.with_values(role, values)
        columns = Data({"z": catalogue["z"]} | ({} if self.light_curves else changes))
        data = merged(columns, super().prepare(catalogue))
        return data if self.errors.learning else merged(data, self._distances(catalogue, data))

    def priors(self, data: Data) -> Priors:
        priors = super().priors(data).items()
        return {n: p for n, p in priors if n not in LIMITS or self.errors.learned is None}

    def quantities(self) -> Mapping[str, Quantity]:
        magnitudes = dict.fromkeys(("abs_mag", "offset"), Quantity(unit="mag", blinding="hidden"))
        return {**super().quantities(), **magnitudes}

    def quadrature_size(self, data: Data) -> int:
        return len(data["z_nodes"]) if "z_nodes" in data and NODE_Z not in data else 0

    def quadrature(self, parameters: Parameters, data: Data) -> Quadrature:
        moduli = functools.partial(moduli_at, self._cosmology, parameters)
        return at_true_redshifts(parameters, data, moduli)

    def for_simulations(self) -> Self:
        return self.with_parts(
            {
                "cosmology": Cosmology(),
                "calibrators": None,
                "errors": LearnedErrors(learning=True),
                "redshifts": self.redshifts and PhotometricRedshifts(known=True),
            }
        )

    def lessons(self, parameters: Parameters) -> Array:
        return _learned_errors.to_carry_over(parameters, self._applied_limits is not None)

    def taught(self, lessons: Lessons | None) -> Self:
        learned = None if lessons is None else _learned_errors.estimates_from(lessons)
        return self.with_parts({"errors": self.errors.model_copy(update={"learned": learned})})

    @property
    def _cosmology(self) -> Cosmology:
        if self.cosmology.absolute or not self.calibrators:
            return self.cosmology
        return self.cosmology.model_copy(update={"absolute": True})

    @property
    def _applied_limits(self) -> MagnitudeLimits | None:
        return self.limits if self.limits and self.limits.applied else None

    def _distances(self, catalogue: Catalogue, data: Data) -> Data:
        if catalogue.headers.get("z", "").lower() == "redshift" and catalogue["z"].min() < _NEARBY:
            catalogue.warn(
                f"Column {catalogue.headers['z']} is taken to be in the frame of the CMB. If it is "
                "heliocentric, convert it: that moves the distances of nearby supernovae."
            )
        found = distance_arrays(self.cosmology, catalogue["z"], catalogue.get("z_hel"))
        if "z_nodes" in data:
            nodes = distance_arrays(self.cosmology, data["z_nodes"])
            found = merged(found, Data({}, {"z_distances": {**nodes.objects, **nodes.shared}}))
        if not self.calibrators:
            return found
        chosen = is_calibrator(catalogue)
        known = np.where(chosen, catalogue[DISTANCE], found["rough_modulus"])
        return found.with_objects({"rough_modulus": known, "calibrates": chosen})
