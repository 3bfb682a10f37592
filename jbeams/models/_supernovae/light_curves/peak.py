"""The likeliest magnitude of each supernova, from which its residual is measured."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def peak(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Where each object's density is highest, and its width there, by parabolas."""
    step = 0.1

    def improve(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        points = found[0][None] + step * jnp.array([-1, 0, 1])[:, None]
        low, middle, high = jax.lax.map(log_density, points)
        curvature = jnp.maximum((2 * middle - low - high) / step**2, 0.25)
        move = jnp.clip((high - low) / (2 * step * curvature), -0.5, 0.5)
        return found[0] + move, jax.lax.rsqrt(curvature)

    return jax.lax.fori_loop(0, 6, improve, (start, start))
