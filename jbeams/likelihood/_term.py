"""Likelihood terms beside the catalogue's: other data that bear on the same parameters."""

import abc
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jbeams._errors import InputError
from jbeams.likelihood._contract import Parameters, Priors
from jbeams.likelihood._pytrees import pytree, static


class Term(abc.ABC):
    """Further data for `jbeams.fit(..., terms=[...])`.

    A plain function of the parameters is a term too. Subclass this one to add parameters, or to
    let studies simulate the measurements.
    """

    @property
    def name(self) -> str:
        """What results call the term."""
        return type(self).__name__

    def measurements(self) -> Mapping[str, ArrayLike]:
        """Returns the measured values, which a study replaces with simulated ones."""
        return {}

    def priors(self) -> Priors:
        """Returns the priors of any parameters that the term adds to the model's."""
        return {}

    def needed_quantities(self) -> Collection[str]:
        """Returns the names of those that a model has only on demand, such as `h0`."""
        return ()

    @abc.abstractmethod
    def log_likelihood(self, parameters: Parameters, measurements: Mapping[str, Array]) -> Array:
        """Returns one number, in pure JAX. `parameters` include the derived quantities."""

    def simulate(self, key: Array, parameters: Parameters) -> Mapping[str, Array]:
        """Draws new `measurements` at the given parameters, for a study. It must be pure JAX."""
        raise InputError(
            f"The term {self.name} cannot simulate its measurements, so every run would have the "
            "same ones. Subclass jbeams.Term, and define measurements and simulate."
        )


class FunctionTerm(Term):
    def __init__(self, function: Callable[[Parameters], Array]) -> None:
        self.function = function

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def log_likelihood(self, parameters: Parameters, measurements: Mapping[str, Array]) -> Array:
        return self.function(parameters)


def as_terms(given: Any) -> tuple[Term, ...]:
    terms = () if given is None else given
    if not isinstance(terms, Sequence) or not all(
        isinstance(t, Term) or callable(t) for t in terms
    ):
        raise InputError("Give terms as a list of functions of the parameters, or of jbeams.Term.")
    return tuple(term if isinstance(term, Term) else FunctionTerm(term) for term in terms)


def needed_by(terms: Sequence[Term]) -> set[str]:
    return {name for term in terms for name in term.needed_quantities()}


@dataclass(frozen=True)
class _Code:
    """A user's term may read anything, so only one of ours, by its `identity`, shares programs."""

    identity: object
    term: Term = field(compare=False)

    @classmethod
    def of(cls, term: Term) -> "_Code":
        return cls(object() if is_users(term) else term.identity, term)  # type: ignore[attr-defined]


@pytree
class MeasuredTerm:
    measurements: dict[str, Any]
    code: _Code = static()

    @classmethod
    def of(cls, term: Term) -> "MeasuredTerm":
        return cls(
            {k: np.asarray(v, float) for k, v in term.measurements().items()}, _Code.of(term)
        )

    def log_likelihood(self, quantities: Parameters) -> Array:
        value = self.code.term.log_likelihood(quantities, self.measurements)
        if jnp.size(value) != 1:
            raise InputError(
                f"The term {self.code.term.name} gives shape {jnp.shape(value)}. It must give one "
                "number: add up its parts."
            )
        return jnp.reshape(value, ())

    def simulated(self, key: Array, quantities: Parameters) -> "MeasuredTerm":
        return MeasuredTerm(
            self.measurements | dict(self.code.term.simulate(key, quantities)), self.code
        )


def is_users(part: object) -> bool:
    return isinstance(part, FunctionTerm) or not type(part).__module__.startswith("jbeams.")
