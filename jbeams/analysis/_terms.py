"""A further term with its measurements, as an argument of compiled functions."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams._errors import InputError
from jbeams.analysis._pytrees import static
from jbeams.models._contract import Parameters
from jbeams.probes import BAO, BBN, CMB
from jbeams.probes._normal import NormalProbe
from jbeams.probes._term import Term


@dataclass(frozen=True)
class _Code:
    """A user's term may read anything, so no other analysis may reuse its code."""

    identity: object
    term: Term = field(compare=False)

    @classmethod
    def of(cls, term: Term) -> "_Code":
        if isinstance(term, NormalProbe) and type(term) in (BAO, BBN, CMB):
            return cls(term.identity, term)
        return cls(object(), term)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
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
