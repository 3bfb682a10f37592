"""Roughly, the universes that the CMB allows. A sampler's coordinates follow them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.cosmology._background import Background

MATTER = 0.1427
"""Ω_m h², which the CMB measures whatever the dark energy."""

_ROOTS, _WEIGHTS = (each / 2 for each in np.polynomial.legendre.leggauss(8))
_A = (_ROOTS + 0.5) ** 2
_USUAL_DARK_ENERGY = 0.311  # Ω_de h² in flat ΛCDM
_NEWTON_STEPS = 2


def h0_at_acoustic_scale(background: Background) -> Array:
    """The H0 that, with this dark energy and curvature, keeps the CMB as far away as in ΛCDM."""
    w0, wa, flatness = background.w0, background.wa, 1 - background.omega_k
    evolution = jnp.exp(-3 * (w0 + wa) * np.log(_A) - 3 * wa * (1 - _A))
    usual = 2 * _WEIGHTS @ (MATTER + _USUAL_DARK_ENERGY * _A**3) ** -0.5
    today = jnp.asarray(_USUAL_DARK_ENERGY)
    for _ in range(_NEWTON_STEPS):
        curvature, dark = (1 / flatness - 1) * (MATTER + today), today * evolution
        density = MATTER + curvature * _A + dark
        parts = 2 * _WEIGHTS * density**-0.5
        along, slope = jnp.stack([parts, parts * dark / (2 * density)]).sum(axis=1)
        excess = along * (1 + curvature * along**2 / 6) - usual
        today *= jnp.exp(jnp.clip(excess / slope, -1, 1))
    return 100 * jnp.sqrt((MATTER + today) / flatness)
