"""What a model must say about itself. The engine derives everything else."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import pydantic
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jbeams.models._catalogue import Catalogue, Column

Parameters = Mapping[str, Array]
Priors = Mapping[str, Distribution | float]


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

    def species_names(self, data: Data) -> Sequence[str] | None:
        """A name for each column of `log_terms`; None gives a, b, and so on.

        Columns of the same name are added up in the membership.
        """
        return None

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        """In pure JAX: further quantities to report."""
        return {}

    def guess(self, data: Data) -> Mapping[str, ArrayLike]:
        """Rough values of some parameters, as one of the starts of the search for the mode."""
        return {}

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """In pure JAX: new measured columns, by role, for the objects of `data`."""
        raise NotImplementedError(f"{type(self).__name__} has no simulator.")
