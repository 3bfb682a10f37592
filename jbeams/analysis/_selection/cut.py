"""A cut on a combination of measured columns, and what it does to a model's species."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.analysis._pytrees import static
from jbeams.analysis._selection.settings import Edges
from jbeams.models._contract import Data, Model, Parameters
from jbeams.models._species import from_normals, normal_names
from jbeams.selection import log_detection
from jbeams.tables._catalogue import Catalogue


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cut:
    """An open end is None. As a pytree, it is the numbers that tuning may change."""

    lower: Any
    upper: Any
    width: Any
    coefficients: Any
    roles: tuple[str, ...] = static()

    @classmethod
    def of(cls, edges: Edges, roles: tuple[str, ...]) -> "Cut":
        numbers = (edges.lower, edges.upper, edges.width, edges.coefficients or (1,))
        lower, upper, width, coefficients = (
            n if n is None else np.array(n, float) for n in numbers
        )
        return cls(lower, upper, width, coefficients, roles)

    def as_edges(self) -> Edges:
        lower, upper = (None if end is None else float(end) for end in (self.lower, self.upper))
        coefficients = tuple(np.asarray(self.coefficients).tolist())
        return Edges(lower=lower, upper=upper, width=abs(self.width), coefficients=coefficients)

    @property
    def ends(self) -> tuple[Any, Any]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def used(self) -> dict[str, float]:
        """The coefficients that are not zero."""
        pairs = zip(self.roles, np.asarray(self.coefficients).tolist(), strict=True)
        return {role: coefficient for role, coefficient in pairs if coefficient}

    def require_passed(self, catalogue: Catalogue) -> None:
        """A value that only rounding puts beyond an edge counts as on it."""
        parts = np.array([coefficient * catalogue[role] for role, coefficient in self.used.items()])
        values, slack = parts.sum(axis=0), 1e-14 * np.abs(parts).sum(axis=0)
        catalogue.reject(
            np.isnan(values), list(self.used), "is missing, but the selection needs it."
        )
        if self.width:
            return
        lower, upper = map(float, self.ends)
        remedy = "Correct the cut, give it a selection.width, or remove the row."
        for beyond, end in (
            (values < lower - slack, f"lower = {lower:g}"),
            (values > upper + slack, f"upper = {upper:g}"),
        ):
            catalogue.reject(beyond, self.roles, f"could not have passed selection.{end}. {remedy}")

    def value(self, columns: Data | Mapping[str, Any]) -> Any:
        """A column that is absent counts as zero."""
        terms = (
            self.coefficients[i] * columns[r] for i, r in enumerate(self.roles) if r in columns
        )
        return sum(terms)

    def log_passing(self, columns: Data | Mapping[str, Any]) -> Array:
        return log_detection(self.value(columns), *self.ends, self.width)

    def moved(self, offsets: Mapping[str, Array]) -> "Cut":
        """The survey selects on what it measures. So in a model's values, which have the offsets of
        the systematics added, the edges lie further on by as much."""
        offset = self.value(offsets)
        lower, upper = (None if end is None else end + offset for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def values_from(
        self, normals: Mapping[str, Array], model: Model, parameters: Parameters, data: Data
    ) -> list[Array]:
        """For each species, the value that unit normals become."""
        return [self.value(c) for c in from_normals(model, parameters, normals, data)]

    def moments(
        self, model: Model, parameters: Parameters, data: Data
    ) -> list[tuple[Array, Array]]:
        """Each species' mean and standard deviation of the value; exact if it is normal."""
        zeros = {name: jnp.zeros(()) for name in normal_names(model)}
        means, along = jax.linearize(lambda n: self.values_from(n, model, parameters, data), zeros)
        slopes = [along(zeros | {name: jnp.ones(())}) for name in zeros]
        return [
            (mean, jnp.sqrt(sum(slope**2 for slope in own)))
            for mean, *own in zip(means, *slopes, strict=True)
        ]


Window = tuple[Cut, ...]
"""Cuts that an object must all pass."""
