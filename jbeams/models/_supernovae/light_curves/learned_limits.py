"""Magnitude limits among the lessons of a survey's simulations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.likelihood._contract import Parameters
from jbeams.models._supernovae.lessons import Floats
from jbeams.models._supernovae.light_curves.table import surveys
from jbeams.models._supernovae.simulations import Taught
from jbeams.tables._catalogue import Catalogue

_UNKNOWN = 0.5  # in `m_cut`, and in the logarithm of `sigma_cut`: about their usual priors


class LearnedLimits(Taught):
    magnitude_limits: bool = True

    def lessons(self, parameters: Parameters) -> Array:
        errors = super().lessons(parameters)
        if not self.magnitude_limits:
            return errors
        return jnp.column_stack([errors, parameters["m_cut"], jnp.log(parameters["sigma_cut"])])

    def _from_lessons(self, table: Array) -> dict[str, Array]:
        errors = super()._from_lessons(table)
        if not self.magnitude_limits:
            return errors
        return errors | {"m_cut": table[:, -2], "sigma_cut": jnp.exp(table[:, -1])}

    @property
    def _lesson_names(self) -> tuple[str, ...]:
        return (*super()._lesson_names, *("m_cut", "sigma_cut") * self.magnitude_limits)

    def _fixes_limits(self, catalogue: Catalogue) -> bool:
        """Whether the table's limits are exact, and not the centres of priors."""
        return False

    def _without_lessons(self, catalogue: Catalogue) -> tuple[Floats, Floats]:
        mean, sd = super()._without_lessons(catalogue)
        if not self.magnitude_limits:
            return mean, sd
        limits = surveys(catalogue)
        unknown = 0.0 if self._fixes_limits(catalogue) else _UNKNOWN
        return (
            np.column_stack([mean, limits["m_cut"], np.log(limits["sigma_cut"])]),
            np.column_stack([sd, np.full((len(sd), 2), unknown)]),
        )
