"""A logarithm of plain arithmetic.

In float64 on a CPU, XLA calls the C library for one number at a time, and that keeps the whole
loop around the call from being vectorised. It was most of the cost of a mixture of normals.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ONE, _ROOT_HALF = (int(np.float64(number).view(np.int64)) for number in (1, math.sqrt(0.5)))
_FRACTION_BITS, _BIAS = 52, 1023
_TERMS = 10  # of the series: the next is under 1e-16 of the first


@jax.custom_jvp
def log(x: Array) -> Array:
    """Returns `jnp.log`, to three units in the last place."""
    if jnp.result_type(x) != np.float64 or jnp.ndim(x) == 0:
        return jnp.log(x)
    # x = mantissa × 2^exponent, with the mantissa between √½ and √2.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64) + (_ONE - _ROOT_HALF)
    exponent = jax.lax.shift_right_logical(bits, _FRACTION_BITS).astype(jnp.int32) - _BIAS
    fraction = bits & (2**_FRACTION_BITS - 1)
    mantissa = jax.lax.bitcast_convert_type(fraction + _ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(x)  # log(mantissa) = 2 artanh(ratio)
    for order in reversed(range(_TERMS)):
        series = series * ratio**2 + 2 / (2 * order + 1)
    value = ratio * series + math.log(2) * exponent.astype(x.dtype)
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, irregular)


log.defjvps(lambda tangent, _, x: tangent / x)
