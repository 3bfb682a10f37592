"""Uniform priors whose coordinates follow other parameters: see `Constrained`.

Each map keeps a value within its prior's range, and its Jacobian is exact.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Uniform

from jbeams.analysis._priors.parameters import Resolved, shape_of
from jbeams.likelihood._capabilities import Constrained
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._pytrees import static

_MARGIN = 0.02  # of a range: a centre beyond it stays this far inside


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coupling:
    """A range is squeezed under its ceiling, and bent so that its middle lies at its centre.

    Attributes:
        ranges: The lower end and the width of each prior that is moved.
        capped: All parameters that have a ceiling.
        centred: Those that are bent, in order.
    """

    ranges: dict[str, Any]
    capped: tuple[str, ...] = static()
    centred: tuple[str, ...] = static()
    model: Constrained = static()

    @classmethod
    def of(cls, model: Model, resolved: Resolved) -> "Coupling | None":
        if not isinstance(model, Constrained):
            return None
        zeros = {n: np.zeros(shape_of(p)) for n, p in (resolved.free | resolved.fixed).items()}
        capped = tuple(jax.eval_shape(lambda p: dict(model.ceilings(p)), zeros))
        uniform = {name: p for name, p in resolved.free.items() if type(p) is Uniform}
        centred = tuple(model.centres()) if model.centres().keys() <= uniform.keys() else ()
        ranges = {
            name: (np.float64(prior.low), np.float64(prior.high - prior.low))
            for name, prior in uniform.items()
            if name in (*capped, *centred)
        }
        return cls(ranges, capped, centred, model) if capped or centred else None

    def holds(self, parameters: Parameters) -> Array:
        below = (parameters[name] <= top for name, top in self.model.ceilings(parameters).items())
        return functools.reduce(jnp.logical_and, below, jnp.array(True))

    def applied(self, parameters: Parameters) -> tuple[dict[str, Array], Array]:
        """With the logarithm of the Jacobian."""
        found, jacobian = dict(parameters), jnp.ones(())
        # A centre may follow a squeezed value, and a ceiling a bent one.
        found, _ = self._squeezed(found, found)
        for name in self.centred:
            level, slope = _bent(self._level(name, found[name]), self._centre(name, found))
            found[name], jacobian = self._value(name, level), jacobian * slope
        squeezed, scale = self._squeezed(parameters, found)
        return found | {n: squeezed[n] for n in self.capped}, jnp.log(jacobian * scale)

    def undone(self, parameters: Parameters) -> dict[str, Array]:
        """A bound or a centre that follows from an unknown value is passed over."""
        found = dict(parameters)
        for name in self.centred:
            centre = jnp.nan_to_num(self._centre(name, parameters), nan=0.5)
            found[name] = self._value(name, _bent(self._level(name, found[name]), 1 - centre)[0])
        for name, scale in self._scales(parameters).items():
            level = self._level(name, found[name]) / jnp.nan_to_num(scale, nan=1.0)
            found[name] = self._value(name, level)
        return found

    def _squeezed(self, parameters: Parameters, known: Parameters) -> tuple[dict[str, Array], Any]:
        scales = self._scales(known)
        moved = {n: self._value(n, self._level(n, parameters[n]) * s) for n, s in scales.items()}
        return {**parameters, **moved}, math.prod(scales.values())

    def _scales(self, parameters: Parameters) -> dict[str, Array]:
        """Where no room is left, a range stays as it is, and `holds` fails."""
        tops = self.model.ceilings(parameters).items()
        levels = {name: self._level(name, top) for name, top in tops if name in self.ranges}
        return {name: jnp.where(v <= 0, 1, jnp.minimum(v, 1)) for name, v in levels.items()}

    def _centre(self, name: str, parameters: Parameters) -> Array:
        level = self._level(name, self.model.centres()[name](parameters))
        return jnp.clip(level, _MARGIN, 1 - _MARGIN)

    def _level(self, name: str, value: Array) -> Array:
        return (value - self.ranges[name][0]) / self.ranges[name][1]

    def _value(self, name: str, level: Array) -> Array:
        return self.ranges[name][0] + self.ranges[name][1] * level


def _bent(level: Array, centre: Array) -> tuple[Array, Array]:
    """The level whose odds are the product of both, and its slope."""
    total = level * centre + (1 - level) * (1 - centre)
    return level * centre / total, centre * (1 - centre) / total**2
