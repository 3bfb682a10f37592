"""Where XLA must store an array, in a long calculation for each object and in its gradient.

On a CPU it gives each stored array a loop of its own, which repeats all the cheap steps that lead
to it. In a backward pass those can be most of the calculation, many times over.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def stored(arrays: Tree, finite: Array) -> Tree:
    """Returns the same values in the shape of `finite`, which is any array that is already stored.

    XLA never repeats a division, whereas JAX 0.10 fuses across an `optimization_barrier`.
    """
    ones = 1 + 0 * jax.lax.stop_gradient(finite)
    return jax.tree.map(lambda values: values / ones, arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def repeated(values: Array, count: int) -> Array:
    """Repeats the values along a new leading axis. The gradient adds slices, since a short sum is
    not vectorised."""
    return jnp.broadcast_to(values, (count, *values.shape))


@repeated.defjvp
def _stacked(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return repeated(*primals, count), jnp.stack(tangents * count)
