"""The map from one flat, unbounded vector to a model's parameters, with the prior on it.

Each map keeps a value within its prior's range, and its Jacobian is exact.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    TwoSidedTruncatedDistribution,
    Uniform,
    biject_to,
    constraints,
)
from scipy import special

from jbeams._arrays import Vector
from jbeams._errors import InputError
from jbeams.analysis._parameters import Bounded, Resolved, shape_of
from jbeams.densities import normal_logpdf
from jbeams.densities._tails import cdf
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._tracing import namespace
from jbeams.likelihood._capabilities import Constrained
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._pytrees import InFixedOrder, pytree, static

_MARGIN = 0.02  # of a range: a centre beyond it stays this far inside


@pytree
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
    """Returns the level whose odds are the product of both, and its slope."""
    total = level * centre + (1 - level) * (1 - centre)
    return level * centre / total, centre * (1 - centre) / total**2


_HALVINGS = 64
_REACH = 700.0  # of an unbounded coordinate


@pytree
class _Family:
    """Priors of one form, stacked: tens of separate ones take seconds longer to compile.

    `log_constant` is the part of their log-density that `_constrain` leaves out.
    """

    stacked: InFixedOrder
    names: tuple[str, ...] = static()
    value_shape: tuple[int, ...] = static()
    position_shape: tuple[int, ...] = static()
    log_constant: Any = 0.0

    @property
    def priors(self) -> Distribution:
        return self.stacked.tree

    @property
    def size(self) -> int:
        return len(self.names) * math.prod(self.position_shape)


@pytree
class Transform:
    """Between parameters and a position, which is a point of the unbounded space."""

    families: tuple[_Family, ...]
    fixed: dict[str, Array]
    elements: tuple[tuple[str, tuple[str, int]], ...] = static()
    coupling: Coupling | None = None

    @classmethod
    def of(cls, resolved: Resolved, coupling: Coupling | None = None) -> "Transform":
        alike = defaultdict(list)
        for name, prior in resolved.free.items():
            leaves, form = jax.tree.flatten(prior)
            alike[form, tuple(map(np.shape, leaves))].append(name)
        families = []
        for names in alike.values():
            priors = [resolved.free[name] for name in names]
            shape = priors[0].shape()
            families.append(
                _Family(
                    InFixedOrder(jax.tree.map(lambda *v: np.array(v, dtype=float), *priors)),
                    tuple(names),
                    shape,
                    biject_to(priors[0].support).inverse_shape(shape),
                )
            )
        for index, family in enumerate(families):
            if type(family.priors) is TwoSidedTruncatedDistribution:
                families[index] = replace(family, log_constant=_log_constant(family.stacked))
        return cls(tuple(families), resolved.fixed, tuple(resolved.elements.items()), coupling)

    @property
    def size(self) -> int:
        return sum(family.size for family in self.families)

    def places_of(self, name: str) -> np.ndarray:
        """Returns the coordinates of a position that belong to a free parameter."""
        owners = [n for f in self.families for n in f.names for _ in range(f.size // len(f.names))]
        return np.flatnonzero(np.array(owners) == name)

    def constrain(self, position: Array) -> tuple[dict[str, Array], Array]:
        """Returns all parameters, fixed ones too, and the log-density of the prior on positions."""
        values, log_prior = self._within_own_priors(position)
        if self.coupling is None:
            return values, log_prior
        values, log_jacobian = self.coupling.applied(values)
        return values, log_prior + log_jacobian

    def _within_own_priors(self, position: Array) -> tuple[dict[str, Array], Array]:
        values: dict[str, Array] = {}
        log_prior = jnp.zeros(())
        for (family, part), (_, levels) in zip(
            self._split(position), self._split(cdf(position)), strict=True
        ):
            stacked, log_densities = jax.vmap(_constrain)(family.priors, part, levels)
            values.update(zip(family.names, jnp.unstack(stacked), strict=True))
            log_prior += log_densities.sum() + family.log_constant
        return self.complete(values), log_prior

    def log_jacobian(self, position: Array) -> Array:
        """Returns what a log-density of positions has beyond that of the parameters."""
        parts = (jax.vmap(_log_jacobian)(f.priors, part) for f, part in self._split(position))
        total = sum((part.sum() for part in parts), jnp.zeros(()))
        if self.coupling is None:
            return total
        return total + self.coupling.applied(self._within_own_priors(position)[0])[1]

    def complete(self, free: Mapping[str, Array]) -> dict[str, Array]:
        """Returns the parameters as the model expects them, from the values of the free ones."""
        values = {**free, **self.fixed}
        for element, (name, index) in self.elements:
            vector = jnp.asarray(values[name])
            values[name] = vector.ravel().at[index].set(values.pop(element)).reshape(vector.shape)
        return values

    def draw(self, key: Array) -> dict[str, Array]:
        """Draws the free parameters from their priors, without ceilings, and adds the others."""
        values: dict[str, Array] = {}
        for index, family in enumerate(self.families):
            keys = jax.random.split(jax.random.fold_in(key, index), len(family.names))
            stacked = jax.vmap(lambda prior, key: prior.sample(key))(family.priors, keys)
            values.update(zip(family.names, jnp.unstack(stacked), strict=True))
        return self.complete(values)

    @compiled_quickly
    def locate(self, values: Mapping[str, Any]) -> Array:
        """Returns the position of some values. It is not finite for an absent or impossible one."""
        if self.coupling is not None:
            unknown = {n: jnp.full(f.value_shape, jnp.nan) for f in self.families for n in f.names}
            values = self.coupling.undone({**unknown, **values, **self.fixed})
        parts = []
        for family in self.families:
            given = [values.get(name, jnp.nan) for name in family.names]
            stacked = jnp.stack([jnp.broadcast_to(value, family.value_shape) for value in given])
            parts.append(jax.vmap(_unconstrain)(family.priors, stacked).ravel())
        return jnp.concatenate(parts)

    def quantile(self, levels: Vector) -> Vector:
        """Returns the position whose coordinates lie at these levels of their priors."""
        parts = (
            special.ndtri(part) if type(f.priors) is Uniform else _quantiles(part, f.stacked)
            for f, part in self._split(levels)
        )
        return np.concatenate([np.ravel(np.asarray(part)) for part in parts])

    def from_unit_cube(self, levels: Array) -> dict[str, Array]:
        """Returns all parameters. Uniform `levels` give the priors."""
        values: dict[str, Array] = {}
        for family, part in self._split(levels):
            stacked = jax.vmap(from_levels)(family.priors, part)
            values.update(zip(family.names, jnp.unstack(stacked), strict=True))
        return self.complete(values)

    def _split(self, vector: Any) -> Iterator[tuple[_Family, Any]]:
        ends = np.cumsum([family.size for family in self.families])
        parts = namespace(vector).split(vector, ends[:-1])
        for family, part in zip(self.families, parts, strict=True):
            yield family, part.reshape(len(family.names), *family.position_shape)


def _constrain(prior: Distribution, position: Array, levels: Array) -> tuple[Array, Array]:
    """An interval is mapped by `levels` = Φ(position), not by NumPyro's sigmoid. A uniform prior
    then becomes a unit normal, and a posterior against a bound gets a normal tail, which NUTS
    crosses far sooner."""
    support = prior.support
    if not isinstance(support, constraints.interval):
        transform = biject_to(support)
        value = transform(position)
        log_jacobian = transform.log_abs_det_jacobian(position, value)
        return value, prior.log_prob(value).sum() + log_jacobian.sum()
    width = support.upper_bound - support.lower_bound
    value, log_density = support.lower_bound + width * levels, normal_logpdf(position, 0, 1)
    if type(prior) is TwoSidedTruncatedDistribution:
        log_density += prior.base_dist.log_prob(value)
    elif type(prior) is not Uniform:
        return value, prior.log_prob(value).sum() + (jnp.log(width) + log_density).sum()
    return value, log_density.sum()


def _log_jacobian(prior: Distribution, position: Array) -> Array:
    if isinstance(support := prior.support, constraints.interval):
        width = support.upper_bound - support.lower_bound
        return jnp.sum(jnp.log(width) + normal_logpdf(position, 0, 1))
    transform = biject_to(support)
    return transform.log_abs_det_jacobian(position, transform(position)).sum()


@compiled_quickly
def _log_constant(truncated: InFixedOrder) -> Array:
    """Returns the log of truncated priors' widths over their masses. Inside a gradient, it would
    add a quarter to the compiling."""

    def of_one(prior: TwoSidedTruncatedDistribution) -> Array:
        middle = (prior.low + prior.high) / 2
        lost = prior.log_prob(middle) - prior.base_dist.log_prob(middle)
        return jnp.sum(jnp.log(prior.high - prior.low) + lost)

    return jax.vmap(of_one)(truncated.tree).sum()


def _unconstrain(prior: Distribution, value: Array) -> Array:
    support = prior.support
    if isinstance(support, constraints.interval):
        return ndtri((value - support.lower_bound) / (support.upper_bound - support.lower_bound))
    return biject_to(support).inv(value)


@compiled_quickly
def _quantiles(levels: Array, stacked: InFixedOrder) -> Array:
    """Takes one family at a time, so that models share the program."""
    return jax.vmap(_quantile)(stacked.tree, levels)


def _quantile(prior: Distribution, levels: Array) -> Array:
    while isinstance(prior, ExpandedDistribution | Independent):
        prior = prior.base_dist
    try:
        return _unconstrain(prior, prior.icdf(levels))
    except (NotImplementedError, ImportError):
        return ndtri(levels)  # a fair stand-in: starts need only be spread out


def from_levels(prior: dist.Distribution, levels: Array) -> Array:
    """Returns a prior's quantiles. `levels` have the shape of its unbounded coordinates."""
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return from_levels(prior.base_dist, levels)
    if isinstance(prior, dist.Dirichlet):
        return _broken_stick(jnp.asarray(prior.concentration), levels)
    if isinstance(prior, dist.MultivariateNormal):
        return prior.loc + jnp.einsum("...ij,...j->...i", prior.scale_tril, ndtri(levels))
    if type(prior) in {dist.TransformedDistribution, Bounded}:
        return dist.transforms.ComposeTransform(prior.transforms)(
            from_levels(prior.base_dist, levels)
        )
    try:
        return prior.icdf(levels)
    except (NotImplementedError, ImportError):
        return _by_bisection(prior, levels)


def _broken_stick(concentration: Array, levels: Array) -> Array:
    """Each share of what is left follows a beta distribution."""
    later = jnp.cumsum(concentration[..., :0:-1], axis=-1)[..., ::-1]
    taken = _by_bisection(dist.Beta(concentration[..., :-1], later), levels)
    one = jnp.ones_like(taken[..., :1])
    left = jnp.concatenate([one, jnp.cumprod(1 - taken, axis=-1)], axis=-1)
    return left * jnp.concatenate([taken, one], axis=-1)


def _by_bisection(prior: dist.Distribution, levels: Array) -> Array:
    onto = dist.biject_to(prior.support)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = prior.cdf(onto(middle)) < jax.lax.stop_gradient(levels)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    reach = jnp.full_like(levels, 1e15 if prior.support is dist.constraints.real else _REACH)
    try:
        value = onto(jax.lax.fori_loop(0, 2 * _HALVINGS, halve, (-reach, reach))[0])
    except NotImplementedError:
        raise InputError(
            f"from_unit_cube needs the cdf of each prior, and {type(prior).__name__} has none. "
            "Give that parameter another prior."
        ) from None
    # This adds nothing but the derivative.
    slope = jnp.nan_to_num(jnp.exp(-prior.log_prob(value)), posinf=0)
    return value + (levels - jax.lax.stop_gradient(levels)) * slope
