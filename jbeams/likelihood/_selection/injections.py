"""The detected share from simulated objects: Z = Σ p(x) / (q(x) × injected), over those detected.

That is eq. 33 of Hinton et al. (2017). Under systematics each object has a Z of its own, with
p(x + its offset). That is a smooth function of the offset, so it is interpolated from a few sums.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._selection.cuts import Window
from jbeams.likelihood._selection.integrals import BLOCK, Integrand
from jbeams.likelihood._species import integrated_log_densities, log_densities
from jbeams.likelihood._systematics import Offsets
from jbeams.selection._sums import log_sum

_NODES = {1: 7, 2: 4}  # along each column, by the number of those with unequal offsets
_FEWEST_NODES = 3


class Sums(NamedTuple):
    """log Z on a grid of offsets, which reaches `half` to either side of `centre`."""

    centre: dict[str, Array]
    half: dict[str, Array]
    log_shares: list[Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Injections:
    """Detected simulated objects, ready to be summed.

    Attributes:
        blocks: The model's arrays, and log(p_detect / (q × injected)), by block and row.
        spreads: For each column that systematics move unequally, the usual spread of its offsets.
    """

    blocks: tuple[dict[str, Any], Array]
    shared: dict[str, Any]
    injected: Array
    spreads: dict[str, Array]

    @classmethod
    def of(
        cls, data: Data, log_weights: np.ndarray, injected: int, spreads: Mapping[str, Any]
    ) -> "Injections":
        n_blocks = math.ceil(log_weights.size / BLOCK)
        padding = -log_weights.size % n_blocks

        def in_blocks(values: np.ndarray, **filling: Any) -> Any:
            padded = np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1), **filling)
            return padded.reshape(n_blocks, -1, *values.shape[1:])

        objects = jax.tree.map(functools.partial(in_blocks, mode="edge"), dict(data.objects))
        weights = in_blocks(log_weights - np.log(injected), constant_values=-np.inf)
        return cls(
            (objects, weights), dict(data.shared), jnp.asarray(float(injected)), dict(spreads)
        )

    def sums(self, of: Integrand) -> Sums:
        """Once for all objects."""
        centre, half = {role: offsets[0] for role, offsets in of.offsets.items()}, {}
        for role, spread in self.spreads.items():
            offsets = jax.lax.stop_gradient(of.offsets[role])
            centre[role] = (offsets.max() + offsets.min()) / 2
            half[role] = jnp.hypot(jnp.ptp(offsets) / 2, spread)

        def at(node: Any) -> list[Array]:
            moves = {role: centre[role] + half[role] * node[i] for i, role in enumerate(half)}
            return self._log_sums(of, centre | moves)

        if not half:
            return Sums(centre, half, at(()))
        grid = np.array(list(itertools.product(self._nodes, repeat=len(half))))
        return Sums(centre, half, jax.lax.map(at, grid))

    def log_shares(self, of: Integrand, sums: Sums) -> list[Array]:
        if not self.spreads:
            return sums.log_shares
        nodes, weights = self._nodes, jnp.ones((of.data.n_objects, 1))
        to_series = np.linalg.inv(np.vander(nodes))
        for role in self.spreads:
            place = (of.offsets[role] - sums.centre[role]) / sums.half[role]
            along = jnp.stack([place**power for power in range(nodes.size)][::-1], -1) @ to_series
            weights = (weights[:, :, None] * along[:, None]).reshape(place.size, -1)
        return [weights @ values for values in sums.log_shares]

    def variance(
        self, of: Integrand, log_shares: Sequence[Array], counts: Sequence[Array]
    ) -> Array:
        total = jnp.sum(self.influences(of, counts) ** 2)
        return jnp.maximum(total - sum(map(jnp.sum, counts)) ** 2 / self.injected, 0)

    def influences(self, of: Integrand, counts: Sequence[Array]) -> Array:
        """How many of the data's objects each injection stands for, at the mean offset."""
        terms = self.log_terms(of, mean_offsets(of.offsets))
        return sum(c.sum() * jax.nn.softmax(t) for c, t in zip(counts, terms, strict=True))  # type: ignore[return-value]

    def log_terms(self, of: Integrand, offsets: Offsets) -> list[Array]:
        """Each injection's part in each Z."""
        moved = (of.parameters, offsets)
        parts = jax.lax.map(
            lambda block: [term(moved, block, more) for term, more in self._terms(of)], self.blocks
        )
        return [part.ravel() for part in parts]

    @property
    def terms(self) -> int:
        """How many densities one sum takes."""
        return self.blocks[1].size * self._nodes.size ** len(self.spreads)

    def rows(self, indices: Array) -> Data:
        """By their places among all."""
        objects = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[indices], self.blocks[0])
        return Data(objects, self.shared)

    @property
    def _nodes(self) -> np.ndarray:
        return chebyshev.chebpts2(_NODES.get(len(self.spreads), _FEWEST_NODES))

    def _log_sums(self, of: Integrand, offsets: Offsets) -> list[Array]:
        moved = (dict(of.parameters), dict(offsets))
        return [log_sum(term, moved, self.blocks, more) for term, more in self._terms(of)]

    def _terms(self, of: Integrand) -> list[tuple[Any, Any]]:
        count = len(jax.eval_shape(functools.partial(log_densities, of.model), *of[1:3]))
        return [
            (functools.partial(_log_term, of.model, species), (self.shared, window))
            for window in of.windows
            for species in range(count)
        ]


def mean_offsets(offsets: Offsets) -> dict[str, Array]:
    return {role: values.mean() for role, values in offsets.items()}


def _log_term(
    model: Model,
    species: int,
    moved: tuple[Parameters, Offsets],
    block: tuple[Any, Array],
    more: tuple[Any, Window],
) -> Array:
    (parameters, offsets), (objects, log_weights), (shared, window) = moved, block, more
    densities = integrated_log_densities(model, parameters, Data(objects, shared), offsets)
    return sum((cut.log_passing(objects) for cut in window), densities[species] + log_weights)
