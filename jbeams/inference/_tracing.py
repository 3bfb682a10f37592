"""Loops, branches and array functions for code that is written once, and runs in two ways.

A study traces that code, and so compiles it into its run. A fit calls it on NumPy arrays, around a
few compiled programs: it can then show progress and be stopped, and compiles nothing for a new
number of draws.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jbeams.inference._workers import in_parallel, stop_if_cancelled

State = TypeVar("State")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """Returns `jax.numpy` if any of these arrays is traced, and otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def special(*trees: Any) -> Any:
    """Returns the SciPy functions that go with `namespace`."""
    return jax.scipy.special if is_traced(*trees) else scipy.special


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """As in JAX, infinities and NaN are values here, and raise no warning."""
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    with np.errstate(all="ignore"):
        while going(state):
            stop_if_cancelled()
            state = step(state)
    return state


def only_if(needed: Any, step: Callable[[State], State], state: State) -> State:
    """Returns `step(state)` if it is `needed`, and otherwise the state as it is."""
    if isinstance(needed, jax.core.Tracer):
        return jax.lax.cond(needed, step, lambda same: same, state)
    return step(state) if needed else state


def select(first: Any, one: State, other: State) -> State:
    """Chooses between two pytrees by one flag."""
    if isinstance(first, jax.core.Tracer):
        return jax.tree.map(lambda *pair: jnp.where(first, *pair), one, other)
    return one if first else other


def map_rows(function: Callable[[Any], Any], rows: Any, threads: bool = False) -> Any:
    """Stacks what the function gives for each row. Traced, it is compiled only once."""
    if is_traced(rows):
        return jax.lax.map(function, rows)
    found = in_parallel(function, list(rows)) if threads else [function(row) for row in rows]
    return jax.tree.map(lambda *parts: np.array(parts), *found)


def map_first(function: Callable[[Any], Any], rows: Any, count: Any) -> Any:
    """Maps over the first `count` rows, when traced. Zeros stand for the others, so that one
    program serves any count."""

    @jax.jit  # traced once, for its shapes and for the loop
    def of_row(place: Any) -> Any:
        return function(jax.tree.map(lambda values: values[place], rows))

    def fill(place: Any, found: Any) -> Any:
        return jax.tree.map(lambda every, own: every.at[place].set(own), found, of_row(place))

    start, length = jnp.zeros((), int), len(jax.tree.leaves(rows)[0])
    shapes = jax.eval_shape(of_row, start)
    blank = jax.tree.map(lambda own: jnp.zeros((length, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(start, count, fill, blank)


def put_in_rows(array: Any, places: Any, values: Any) -> Any:
    """Returns a copy of a matrix with `values` at the given places of each row."""
    if is_traced(array, places, values):
        return jnp.put_along_axis(array, places, values, axis=1, inplace=False)
    np.put_along_axis(array := np.array(array), places, values, axis=1)
    return array
