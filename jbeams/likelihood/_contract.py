"""What a model must say about itself. The engine derives everything else."""

import abc
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import pydantic
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from jbeams._configuration import Configured
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

Parameters = Mapping[str, Array]
Priors = Mapping[str, Distribution | ArrayLike]
Guess = Mapping[str, ArrayLike]
Headers = Mapping[str, Any]

ATTEMPTS = "simulation_attempts"
"""If `Data.shared` has it, a simulator gives up on an undetected object after so many draws.
It is one number, or one for each object."""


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

    @property
    def n_objects(self) -> int:
        """The length of the arrays in `objects`."""
        return len(jax.tree.leaves(dict(self.objects))[0])

    def with_objects(self, arrays: Mapping[str, Any]) -> "Data":
        """Returns a copy with these arrays in `objects`, in place of any of the same names."""
        return Data({**self.objects, **arrays}, self.shared, self.labels)

    def tree_flatten(self) -> tuple[tuple[dict[str, Any], dict[str, Any]], None]:
        return (dict(self.objects), dict(self.shared)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[dict[str, Any], dict[str, Any]]) -> "Data":
        return cls(*children)


def merged(*parts: Data) -> Data:
    fields = ([getattr(part, name) for part in parts] for name in ("objects", "shared", "labels"))
    return Data(*({key: v for each in field for key, v in each.items()} for field in fields))


class Model(Configured, abc.ABC):
    """The base of all models. Subclasses define `columns`, `priors` and `log_terms`.

    A model's settings are its annotated fields. It is immutable, and equal models share their
    compiled programs, so its methods must depend on those fields and their arguments alone.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str] = ""
    """What results call the model. By default, the name of its class."""

    is_density: ClassVar[bool] = True
    """False if `log_terms` are −χ²/2, which has no evidence and takes no selection."""

    independent_rows: ClassVar[bool] = False
    """True if each row of `log_terms` depends on that object's arrays alone, and not on their
    number. Tables of similar lengths then share compiled programs. It is not inherited."""

    latent_normals: ClassVar[tuple[str, ...]] = ()
    """Names for any standard normals that `from_normals` needs beside the measured columns'."""

    @abc.abstractmethod
    def columns(self) -> Sequence[Column]:
        """Returns the columns to read."""
        return ()

    def prepare(self, catalogue: Catalogue) -> Data:
        """Computes all that does not depend on the parameters, once and in NumPy."""
        return Data(
            {role: values for role, values in catalogue.items() if values.dtype.kind == "f"}
        )

    @abc.abstractmethod
    def priors(self, data: Data) -> Priors:
        """Returns a proper NumPyro distribution for each parameter, or a number that fixes it."""
        return {}

    @abc.abstractmethod
    def log_terms(self, parameters: Parameters, data: Data) -> Float[Array, "objects species"]:
        """Returns log(weight × density × detection / normalisation). It must be pure JAX."""

    def species_names(self) -> Sequence[str] | None:
        """Returns a name for each column of `log_terms`; None gives a, b, and so on.

        Columns of the same name are added up in the membership.
        """
        return None

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        """Returns further quantities to report. It must be pure JAX."""
        return {}

    def guess(self, data: Data) -> Guess | Sequence[Guess]:
        """Returns one or several sets of rough values, from which the mode is sought."""
        return {}

    def simulate(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        """Returns new measured columns, by role, for the objects of `data`. It must be pure JAX.

        It draws the whole population: jbeams applies any selection and systematics. A model of one
        species that has `from_normals` needs no `simulate` of its own.
        """
        names = [*(c.role for c in self.columns() if c.shiftable), *self.latent_normals]
        normals = dict(
            zip(names, jax.random.normal(key, (len(names), data.n_objects)), strict=True)
        )
        with contextlib.suppress(NotImplementedError):
            if names and len(drawn := self.from_normals(parameters, normals, data)) == 1:
                return drawn[0]
        raise NotImplementedError(f"{type(self).__name__} has no simulator.")

    def from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        """Returns each species' measured columns, as in `mean + sd * normals[role]`, in pure JAX.

        jbeams uses it to work out what share of the objects would be detected. `normals` has one
        standard normal number, or one for each object, under the role of each shiftable column.
        """
        raise NotImplementedError(f"{type(self).__name__} has no from_normals.")
