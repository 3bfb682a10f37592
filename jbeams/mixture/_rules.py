"""The arithmetic of the weighting rules of Kunz, Bassett & Hlozek (2007)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erf

from jbeams._arrays import Floats


def mean_probability(prob: Floats, error: Floats) -> Floats:
    """Returns the mean of N(prob, error) within [0, 1] (eq. 19), or ½ for a NaN (eq. 18)."""
    scale = np.sqrt(2) * np.maximum(error, 1e-100)
    below, above = prob / scale, (1 - prob) / scale
    pull = (np.expm1(-(below**2)) - np.expm1(-(above**2))) / (erf(below) + erf(above))
    return np.where(np.isnan(prob), 0.5, prob + scale / np.sqrt(np.pi) * pull)


def from_chi2(excess: Floats) -> Floats:
    """Returns weights from objects × templates of χ² above its typical value (§IV D).

    They are normalised only where they add up to more than 1.
    """
    best = np.minimum(excess.min(axis=1, keepdims=True), 0)  # or a very good fit would overflow
    weights = np.exp((best - excess) / 2)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def shifted(weights: Sequence[Array], shifts: Array) -> list[Array]:
    """Move each of `shifts` from the first species to one of the others (eqs. 20 and 28).

    Weights stop at zero, and keep their total.
    """
    first, *others = weights
    moved = [first - shifts.sum(), *(w + shift for w, shift in zip(others, shifts, strict=True))]
    clipped = [jnp.where(weight > 0, weight, 0) for weight in moved]
    total = sum(clipped)
    scale = sum(weights) / jnp.where(total > 0, total, 1)
    return [weight * scale for weight in clipped]
