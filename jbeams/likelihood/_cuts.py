"""The settings `selection.*`, and the cuts on measured columns that they make."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array
from pydantic import Field, FiniteFloat

from jbeams._configuration import Configured
from jbeams.likelihood._contract import Data, Model, Parameters, Priors
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._species import from_normals, normal_names
from jbeams.selection import log_detection
from jbeams.tables._catalogue import Catalogue

Method = Literal["closed-form", "injections", "fresh-draws"]


class Edges(Configured):
    """A cut on `coefficients` @ the measured columns."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    lower: float | None = None
    upper: float | None = None
    width: Annotated[FiniteFloat, Field(ge=0)] = 0.0
    coefficients: tuple[FiniteFloat, ...] | None = None

    @pydantic.field_validator("lower", "upper")
    @classmethod
    def _open_end_is_none(cls, end: float | None, field: pydantic.ValidationInfo) -> float | None:
        if end is None or end == (-math.inf if field.field_name == "lower" else math.inf):
            return None
        if not math.isfinite(end):
            raise ValueError("no object could pass this cut")
        return end

    @pydantic.model_validator(mode="after")
    def _is_a_cut(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        if self.coefficients is not None and not any(self.coefficients):
            raise ValueError("some coefficient must differ from zero")
        if not self._cuts and (self.width or self.coefficients):
            raise ValueError("width and coefficients describe a cut, so give lower or upper too")
        return self

    @property
    def _cuts(self) -> bool:
        return self.lower is not None or self.upper is not None


class Selection(Edges):
    """Which objects a survey detects, and how a fit allows for the others.

    For a selection that depends on the parameters, subclass this and define `log_detection`.

    Attributes:
        lower: An object is detected only if its measured value is above this.
        upper: An object is detected only if its measured value is below this.
        width: Softens the edges, so that the chance of detection is Φ((value − lower) / width).
        coefficients: With several measured columns, the value is this combination of them.
        method: How the detected share is computed. By default "injections" if there are any,
            "fresh-draws" with a `log_detection` of your own, and otherwise "closed-form".
        injected: How many objects were drawn in all for the injections, or how many fresh draws
            to make.
        weights: Whether the weights of species hold among "detected" objects (the default) or in
            the "parent" population.
        reweight: Whether to sample under an approximate cut, and then weight the draws by `method`.
        approximation: The `lower`, `upper`, `width` and `coefficients` of that approximate cut. By
            default the true cut's.
        tune: Whether to improve the approximation before sampling.
    """

    method: Method | None = None
    injected: int | None = Field(default=None, ge=1)
    weights: Literal["detected", "parent"] | None = None
    reweight: bool = False
    approximation: Edges | None = None
    tune: bool = True

    def log_detection(self, parameters: Parameters, data: Data) -> Array:
        """Returns each object's log-probability of detection, smooth in its values, in pure JAX."""
        raise NotImplementedError

    def priors(self, data: Data) -> Priors:
        """Returns the priors of any parameters that `log_detection` adds to the model's."""
        return {}

    @property
    def _has_function(self) -> bool:
        return type(self).log_detection is not Selection.log_detection


@pytree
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
        return [self.value(c) for c in from_normals(model, parameters, normals, data)]

    def moments(
        self, model: Model, parameters: Parameters, data: Data
    ) -> list[tuple[Array, Array]]:
        """Returns each species' mean and standard deviation of the value; exact if it is normal."""
        zeros = {name: jnp.zeros(()) for name in normal_names(model)}
        means, along = jax.linearize(lambda n: self.values_from(n, model, parameters, data), zeros)
        slopes = [along(zeros | {name: jnp.ones(())}) for name in zeros]
        return [
            (mean, jnp.sqrt(sum(slope**2 for slope in own)))
            for mean, *own in zip(means, *slopes, strict=True)
        ]


Window = tuple[Cut, ...]
"""Cuts that an object must all pass."""
