"""One normal population of true x and one line, with the true values integrated out.

The measured x is normal with covariance T + Sxx. Given that, y is normal too (Kelly 2007, §4.1).
Matrices are small nested lists, whose entries go by object or are one number for all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbeams.densities._univariate import log_normal_by_variance
from jbeams.likelihood._capabilities import Conditional
from jbeams.likelihood._contract import Data

Entries = list[list[Any]]


class Population(NamedTuple):
    """Of the true predictors. Their covariance T is `root` times its transpose."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, mean: Array, sd: Array, partial: Array) -> "Population":
        """Each pair's correlation is given the predictors before both, so any values will do."""
        count, rows, given = len(mean), [], iter(partial)
        pairs = {(i, j): next(given) for i in range(count) for j in range(i + 1, count)}
        for j in range(count):
            row, left = [], jnp.ones_like(sd[j])
            for i in range(j):
                row.append(left * pairs[i, j])
                left *= jnp.sqrt(1 - pairs[i, j] ** 2)
            rows.append(sd[j] * jnp.stack([*row, left, *[0 * left] * (count - j - 1)]))
        return cls(mean, jnp.stack(rows))


class Relation(NamedTuple):
    """y = `level` + `slope` · (x − `pivot`), with an intrinsic `variance`."""

    level: Array
    slope: Array
    pivot: Array
    variance: Array

    def at(self, x: Sequence[Any]) -> Array:
        return self.level + sum(
            b * (v - p) for b, v, p in zip(self.slope, x, self.pivot, strict=True)
        )


class Noise(NamedTuple):
    """The errors of the predictors and then y: their means, and their covariance S."""

    bias: list[Any]
    cov: Entries

    @classmethod
    def of(cls, data: Data, variables: Sequence[str]) -> "Noise":
        def entry(a: str, b: str) -> Any:
            correlation = 1.0 if a == b else own(f"corr_{a}_{b}", own(f"corr_{b}_{a}"))
            if correlation is None or not all(f"{role}_err" in data for role in (a, b)):
                return 0.0
            return correlation * data[f"{a}_err"] * data[f"{b}_err"]

        own = data.objects.get
        bias = [own(f"{role}_bias", 0.0) for role in variables]
        return cls(bias, [[entry(a, b) for b in variables] for a in variables])

    def of_residual(self, relation: Relation) -> tuple[list[Any], Any]:
        """Returns the covariances of y less the line with each measured x, and its variance.

        T does not enter them, so nothing cancels however tight the relation is.
        """
        along = [*-relation.slope, 1.0]
        *with_x, with_y = (_dot(row, along) for row in self.cov)
        return with_x, relation.variance + _dot([*with_x, with_y], along)


def conditional(
    population: Population, relation: Relation, noise: Noise, x: Sequence[Array]
) -> Conditional:
    """Returns the density of the measured x, and the normal of the measured y given that."""
    slopes, variances = _factors(population, relation, noise)
    x = [value - bias for value, bias in zip(x, noise.bias, strict=False)]
    innovations = _innovations(
        slopes, [v - mean for v, mean in zip(x, population.mean, strict=True)]
    )
    log_x = sum(map(log_normal_by_variance, innovations, variances), jnp.zeros(()))
    mean = relation.at(x) + _dot(slopes[-1], innovations) + noise.bias[-1]
    return Conditional(log_x, mean, variances[-1])


def measured(
    population: Population, relation: Relation, noise: Noise, normals: Sequence[Array]
) -> list[Array]:
    """Returns the predictors and y, from a standard normal number for each."""
    *offsets, residual = _correlated(*_factors(population, relation, noise), normals)
    x = [mean + offset for mean, offset in zip(population.mean, offsets, strict=True)]
    return [v + bias for v, bias in zip([*x, relation.at(x) + residual], noise.bias, strict=True)]


def true_values(
    key: Array, population: Population, relation: Relation, noise: Noise, values: Sequence[Array]
) -> list[Array]:
    """Draws the predictors and y from the prior, and moves them by a regression on the data."""
    latent, normals = jax.random.normal(key, (2, len(values), *values[0].shape))
    x = population.mean[:, None] + population.root @ latent[:-1]
    offset = jnp.sqrt(relation.variance) * latent[-1]
    errors = _correlated(*_decomposed([row[: i + 1] for i, row in enumerate(noise.cov)]), normals)
    *seen, y = (v - bias - e for v, bias, e in zip(values, noise.bias, errors, strict=True))
    slopes, variances = _factors(population, relation, noise)
    misses = _innovations(slopes, [*(jnp.stack(seen) - x), y - relation.at(seen) - offset])
    pulls = [miss / variance for miss, variance in zip(misses, variances, strict=True)]
    for i in reversed(range(len(pulls))):
        pulls[i] -= _dot([row[i] for row in slopes[i + 1 :]], pulls[i + 1 :])
    x += population.root @ population.root.T @ jnp.stack(pulls[:-1])
    return [*x, relation.at(list(x)) + offset + relation.variance * pulls[-1]]


def _factors(population: Population, relation: Relation, noise: Noise) -> tuple[Entries, list[Any]]:
    spread = population.root @ population.root.T
    rows = [[spread[i, j] + noise.cov[i][j] for j in range(i + 1)] for i in range(len(spread))]
    with_x, variance = noise.of_residual(relation)
    return _decomposed([*rows, [*with_x, variance]])


def _decomposed(lower: Entries) -> tuple[Entries, list[Any]]:
    """Returns L and D of L D Lᵀ, from a lower triangle. D may have zeros."""
    slopes: Entries = []
    variances: list[Any] = []
    for row in lower:
        left: list[Any] = []
        for entry, earlier in zip(row, slopes, strict=False):
            left.append(entry - _dot(earlier, left))
        slopes.append([v / jnp.where(d > 0, d, 1) for v, d in zip(left, variances, strict=True)])
        variances.append(row[-1] - _dot(slopes[-1], left))
    return slopes, variances


def _innovations(slopes: Entries, offsets: Sequence[Array]) -> list[Array]:
    found: list[Array] = []
    for offset, row in zip(offsets, slopes, strict=False):
        found.append(offset - _dot(row, found))
    return found


def _correlated(slopes: Entries, variances: Sequence[Any], normals: Any) -> list[Array]:
    own = [jnp.sqrt(jnp.maximum(v, 0)) * n for v, n in zip(variances, normals, strict=True)]
    return [value + _dot(row, own) for value, row in zip(own, slopes, strict=True)]


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    pairs = zip(first, second, strict=False)
    return sum((a * b for a, b in pairs if not (isinstance(a, float) and a == 0)), 0.0)
