"""A log-density of a vector, and functions of it that are each compiled once."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams._arrays import Positions, Vector
from jbeams.inference._laplace import Objective
from jbeams.inference._programs import Program, compiled, compiled_quickly
from jbeams.inference._tracing import is_traced, namespace
from jbeams.inference._workers import in_parallel, stop_if_cancelled

_BATCH = 250
_TASKS = 32


class Density(Protocol):
    """A pytree. Its arrays are arguments of compiled programs, so other data compile nothing."""

    def log_density(self, position: Array) -> Array: ...


@compiled
def potential_and_gradient(position: Array, density: Density) -> tuple[Array, Array]:
    """Returns minus the log-density, which is infinite where that or its gradient is undefined."""
    value, gradient = jax.value_and_grad(lambda at: -density.log_density(at))(position)
    defined = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(defined, value, jnp.inf), jnp.where(defined, gradient, 0)


@jax.custom_vjp
def potential(position: Array, density: Density) -> Array:
    """Returns minus the log-density for NumPyro, which then traces it once for all its uses."""
    return potential_and_gradient(position, density)[0]


potential.defvjp(
    lambda position, density: potential_and_gradient(position, density),
    lambda gradient, cotangent: (cotangent * gradient, None),
)


@functools.singledispatch
def compiled_potential(density: Density) -> Objective:
    """Returns `potential_and_gradient` as a function of the position alone."""
    at = potential_and_gradient.bound(density)

    def objective(position: Vector) -> tuple[Any, Vector]:
        value, gradient = at(position)
        xp = namespace(value)
        return xp.asarray(value)[()], xp.asarray(gradient)

    return objective


def at_each(at: Callable[[Vector], Any], positions: Positions) -> Positions:
    """Evaluates a costly function at each position. Each number that it gives becomes an array."""
    rows = positions.reshape(-1, positions.shape[-1])

    def of_one(row: Vector) -> list[float]:
        stop_if_cancelled()
        return [float(number) for number in at(row)]

    if is_traced(rows):
        return jnp.stack(jax.lax.map(at, rows)).reshape(-1, *positions.shape[:-1])  # type: ignore[return-value]
    parts = in_parallel(lambda part: list(map(of_one, part)), np.array_split(rows, _TASKS))
    return np.transpose([row for part in parts for row in part]).reshape(-1, *positions.shape[:-1])


def log_density_at_each(density: Density, positions: Positions) -> Positions:
    """Returns the log-densities by way of the gradient's program, which is compiled already."""
    objective = compiled_potential(density)
    return -at_each(lambda position: objective(position)[:1], positions)[0]


def mapped(function: Callable[[Array, Any], Any], last: Any) -> Callable[[Positions], Any]:
    """Returns a cheap function of one position as a function of any array of them."""
    at = _over_rows(function).bound(last)

    def at_all(positions: Positions) -> Any:
        xp, rows = namespace(positions, last), positions.reshape(-1, positions.shape[-1])
        if xp is np:
            starts = range(0, len(rows), _BATCH)
            parts = [of_chunk(at, rows[start : start + _BATCH], _BATCH) for start in starts]
        else:
            parts = [at(rows)]
        return jax.tree.map(
            lambda *v: xp.concatenate(v).reshape((*positions.shape[:-1], *v[0].shape[1:])), *parts
        )

    return at_all


def of_chunk(program: Callable[[Positions], Any], rows: Positions, size: int) -> Any:
    """Evaluates a program on up to `size` rows. It pads fewer, so as to compile only once."""
    stop_if_cancelled()
    found = program(np.resize(rows, (size, rows.shape[1])))
    return jax.tree.map(lambda values: np.asarray(values)[: len(rows)], found)


@functools.cache
def _over_rows(function: Callable[[Array, Any], Any]) -> Program:
    def over_rows(rows: Array, last: Any) -> Any:
        return jax.lax.map(lambda row: function(row, last), rows, batch_size=_BATCH)

    return compiled_quickly(over_rows)
