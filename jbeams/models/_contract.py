"""What a model must say about itself. The engine derives everything else."""

import abc
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pydantic
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import NDArray
from numpyro.distributions import Distribution

from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

Parameters = Mapping[str, Array]
Priors = Mapping[str, Distribution | ArrayLike]
Guess = Mapping[str, ArrayLike]
Headers = Mapping[str, Any]

ATTEMPTS = "simulation_attempts"
"""If `Data.shared` has it, a simulator gives up on an undetected object after so many draws."""


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Data:
    """A model's arrays. `data[key]` looks in `objects`, then in `shared`.

    Attributes:
        objects: Arrays whose first axis runs over the objects.
        shared: All other arrays.
        labels: For a parameter that is a vector, the names of its elements. Compiled functions
            do not get these, so that other names need no new compilation.
    """

    objects: Mapping[str, Any]
    shared: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.objects[key] if key in self.objects else self.shared[key]

    def __contains__(self, key: str) -> bool:
        return key in self.objects or key in self.shared

    def tree_flatten(self) -> tuple[tuple[dict[str, Any], dict[str, Any]], None]:
        return (dict(self.objects), dict(self.shared)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[dict[str, Any], dict[str, Any]]) -> "Data":
        return cls(*children)


class Model(pydantic.BaseModel, abc.ABC):
    """The base of all models. Subclasses define `columns`, `priors` and `log_terms`.

    A model's settings are its annotated fields. It is immutable, and equal models share their
    compiled programs, so its methods must depend on those fields and their arguments alone.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str] = ""
    """What results call the model. By default, the name of its class."""

    @abc.abstractmethod
    def columns(self) -> Sequence[Column]:
        """The columns to read."""

    def prepare(self, catalogue: Catalogue) -> Data:
        """In NumPy, once: compute all that does not depend on the parameters."""
        return Data(
            {role: values for role, values in catalogue.items() if values.dtype.kind == "f"}
        )

    @abc.abstractmethod
    def priors(self, data: Data) -> Priors:
        """A proper NumPyro distribution for each parameter, or a number to fix it by default."""

    @abc.abstractmethod
    def log_terms(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        """In pure JAX: log(weight × density × detection / normalisation)."""

    def species_names(self) -> Sequence[str] | None:
        """A name for each column of `log_terms`; None gives a, b, and so on.

        Columns of the same name are added up in the membership.
        """
        return None

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        """In pure JAX: further quantities to report."""
        return {}

    def guess(self, data: Data) -> Guess | Sequence[Guess]:
        """Rough values of some parameters, or several sets: starts of the search for the mode."""
        return {}

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """In pure JAX: new measured columns, by role, for the objects of `data`."""
        raise NotImplementedError(f"{type(self).__name__} has no simulator.")

    def from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        """In pure JAX: for each species, the measured columns that unit normals turn into.

        `normals` has one number, or one for each object, under the role of each shiftable column.
        A selection needs this, unless it comes from injections alone.
        """
        raise NotImplementedError

    # What follows is between the engine and the built-in models, and may change.

    def _with_headers(self, headers: Headers, table: Table) -> tuple[Self, Headers]:
        """This model and the setting `columns`, once any lists in that have been taken up."""
        return self, headers

    def _resolved(self, catalogue: Catalogue) -> Self:
        """This model, with the settings decided whose defaults depend on the table."""
        return self

    def _all_species(self, data: Data) -> Sequence[str] | None:
        """`species_names`, and any that the data call for."""
        return self.species_names()

    def _review(self, summary: pd.DataFrame, data: Data) -> list[str]:
        """Warnings about what the fit has found."""
        return []

    def _latents(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """In pure JAX: a draw of what `log_terms` integrates out, given each object's data."""
        return {}

    def _diagram(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """In pure JAX: each object's `fitted` value, its `residual` and that one's `error`."""
        return {}

    def _axes(self) -> tuple[str | None, str, str]:
        """The role along the diagram's x, or None for the row; and the labels of x and y."""
        return None, "row of the table", "value"

    def _log_prior_weight(self, parameters: Parameters, data: Data) -> Array | None:
        """In pure JAX: of the first species, before the object's measurement."""
        return None

    def _limits(self, parameters: Mapping[str, Any], data: Data) -> dict[str, tuple[float, float]]:
        """The edge and softness of each sample's own selection."""
        return {}

    def _is_chi2(self) -> bool:
        """Whether `log_terms` are −χ²/2, and no normalised densities."""
        return False

    def _selects_itself(self) -> bool:
        """Whether `log_terms` corrects for selection already."""
        return False

    def _separates_weights(self) -> bool:
        """If not, `_all_densities` includes the weights, and `_log_weights` are zero."""
        return False

    def _all_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        return list(jnp.unstack(self.log_terms(parameters, data), axis=-1))

    def _log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        return [jnp.zeros(())] * jax.eval_shape(self.log_terms, parameters, data).shape[-1]

    def _all_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        return self.from_normals(parameters, normals, data)

    def _without_given_weights(self) -> Self:
        """A model of the same densities that needs no column of probabilities."""
        return self

    def _takes_whole_covariance(self) -> bool:
        """Whether `prepare` deals with a covariance itself, sparing the engine's coefficients."""
        return False

    def _joins_objects(self, data: Data) -> bool:
        """Whether an object's terms depend on the other objects."""
        return False

    def _guide(self) -> "Model | None":
        """A cheaper model with nearly the same terms, for NUTS to find its proposals under."""
        return None

    def _held_out(self, parameters: Parameters, data: Data) -> Array | None:
        """Each object's log-density given the others, if they are not independent."""
        return None

    def _symmetries(self, data: Data, overridden: Collection[str]) -> NDArray[np.int_]:
        """Rows of orders of the species that leave the posterior as it is, the plain order first.

        `overridden` are the parameters with a prior or value from the settings.
        """
        return np.zeros((1, 0), dtype=int)

    def _relabelled(self, parameters: Parameters, order: Array, data: Data) -> Parameters:
        """In pure JAX: the parameters with the species put into one of those orders."""
        return parameters

    def _disorder(self, parameters: Mapping[str, NDArray[np.float64]]) -> tuple[float, ...]:
        """Of equivalent labellings, results show the one for which this is least."""
        return ()
