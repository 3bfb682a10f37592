"""What a survey's simulations say about each of its samples, as a joint normal."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class SampleLessons:
    """It is part of a model, and so compares by value.

    Attributes:
        spans: By sample: the least and the greatest distance modulus that was well simulated.
        mean: By sample and quantity.
        root: Of the covariance of that, flattened. Each of its columns is mostly one quantity's.
        plane: The columns of the plane of selection that the simulations had.
    """

    samples: tuple[str, ...]
    spans: Floats
    mean: Floats
    root: Floats
    plane: tuple[str, ...]

    def at(self, pulls: Array) -> Array:
        # Copies, since JAX remembers an array in the precision in which it first met it.
        return jnp.matmul(self.root.copy(), pulls).reshape(self.mean.shape) + self.mean.copy()

    def for_samples(self, names: Sequence[str], mean: Floats, sd: Floats) -> "SampleLessons":
        """A sample that was not simulated gets its row of `mean` and `sd`."""
        if tuple(names) == self.samples:
            return self
        known = np.isin(names, self.samples)
        rows = [self.samples.index(name) for name in names if name in self.samples]
        old = np.arange(self.mean.size).reshape(self.mean.shape)[rows].ravel()
        new = np.flatnonzero(np.repeat(known, mean.shape[1]))
        spans, mean, cov = (
            np.tile([0.0, 1.0], (len(names), 1)),
            mean.copy(),
            np.diag(sd.ravel() ** 2),
        )
        spans[known], mean[known] = self.spans[rows], self.mean[rows]
        cov[np.ix_(new, new)] = self.root[old] @ self.root[old].T
        return SampleLessons(tuple(names), spans, mean, root_of(cov), self.plane)

    @property
    def _value(self) -> tuple[object, ...]:
        return self.samples, self.plane, *(a.tobytes() for a in (self.spans, self.mean, self.root))

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, SampleLessons) and self._value == other._value)

    def __hash__(self) -> int:
        return hash(self.mean.tobytes())


def root_of(cov: Floats) -> Floats:
    """From the symmetric root of the correlations. Some variances may be zero."""
    sd = np.sqrt(np.diag(cov))
    scales = np.where(sd > 0, sd, 1)
    values, axes = np.linalg.eigh(cov / np.outer(scales, scales))
    return sd[:, None] * (axes * np.sqrt(values.clip(0)) @ axes.T)
