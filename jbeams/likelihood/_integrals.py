"""The share Z = ∫ S(x) p(x) dx of each species that is detected (Hinton et al. 2017, eq. 8).

Each way to it has `log_shares`: log Z for each window and species in turn, as one number or one
for each object. A Monte Carlo way also has `variance`, which it gives the log-likelihood. That
follows from `counts`, the slopes of the log-likelihood against each −log Z.

The sum over injections is their eq. 33. Under systematics each object has a Z of its own, with
p(x + its offset). That is a smooth function of the offset, so it is interpolated from a few sums.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jbeams.densities._tails import cdf
from jbeams.likelihood._capabilities import HasKeptShares, Range
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._cuts import Cut, Selection, Window
from jbeams.likelihood._pytrees import pytree
from jbeams.likelihood._species import (
    from_normals,
    integrated_log_densities,
    log_densities,
    normal_names,
)
from jbeams.likelihood._systematics import Offsets
from jbeams.selection import log_detected_share
from jbeams.selection._sums import log_sum

BLOCK = 8192

SMOOTHING = 0.1
"""The share of each fresh draw's standard deviation that is integrated out, to make a step smooth.
For a normal species this changes no expectation."""

# Half a detection keeps Z from vanishing where no draw passes, which would attract the fit, and
# removes the first-order bias of log Z.
_PRIOR_DETECTIONS = 0.5


class Integrand(NamedTuple):
    """For all objects or for a block of them.

    Attributes:
        data: As measured, without the `offsets`.
        function: A probability of detection that applies beside the cuts of each window.
        normals: Of fresh draws, by name: objects × blocks × draws.
    """

    model: Model
    parameters: Parameters
    data: Data
    offsets: Offsets
    windows: Sequence[Window]
    function: Selection | None
    normals: Mapping[str, Array]


@pytree
class ClosedForm:
    """For normal species, in which the cuts of a window are independent of each other."""

    def log_shares(self, of: Integrand, sums: None) -> list[Array]:
        def of_cut(cut: Cut) -> list[Array]:
            ends = cut.moved(of.offsets).ends
            moments = cut.moments(of.model, of.parameters, of.data)
            return [log_detected_share(mean, sd, *ends, cut.width) for mean, sd in moments]

        return [
            sum(others, first)
            for window in of.windows
            for first, *others in zip(*map(of_cut, window), strict=True)
        ]


@pytree
class OwnShares:
    """As the model computes them, for cuts on single columns."""

    def log_shares(self, of: Integrand, sums: None) -> list[Array]:
        assert isinstance(of.model, HasKeptShares)
        cuts = (cut.moved(of.offsets) for cut in of.windows[0])
        ranges = {cut.roles[0]: Range(cut.lower, cut.upper, cut.width) for cut in cuts}
        return of.model.log_kept_shares(of.parameters, ranges, of.data)


@pytree
class FreshDraws:
    """Eq. 31, with draws of its own for each object, so that errors and covariates may differ."""

    @staticmethod
    def normals(model: Model, n_objects: int, injected: int, seed: int) -> dict[str, np.ndarray]:
        each = math.ceil(injected / n_objects)
        n_blocks = min(math.ceil(injected / BLOCK), each)
        shape = (n_blocks, math.ceil(each / n_blocks), n_objects)
        rng = np.random.default_rng([seed, 1])  # apart from the sampler's numbers
        return {
            name: np.moveaxis(rng.standard_normal(shape), -1, 0) for name in normal_names(model)
        }

    def log_shares(self, of: Integrand, sums: None) -> list[Array]:
        found = _log_shares_of_draws(of, SMOOTHING)
        if max(map(len, of.windows)) + (of.function is not None) < 2:
            return found
        # Factors that are smoothed apart are off in their product, by a multiple of the square of
        # the smoothing. Richardson's extrapolation removes that.
        smoother = _log_shares_of_draws(of, math.sqrt(2) * SMOOTHING)
        return [2 * share - other for share, other in zip(found, smoother, strict=True)]

    def variance(
        self, of: Integrand, log_shares: Sequence[Array], counts: Sequence[Array]
    ) -> Array:
        detected = _detector(of, SMOOTHING)
        slopes = [count * jnp.exp(-share) for share, count in zip(log_shares, counts, strict=True)]

        def squares(chances: Sequence[Any]) -> Array:
            influence = sum(slope * chance for slope, chance in zip(slopes, chances, strict=True))
            return jnp.sum((influence - sum(counts)) ** 2)

        total = jax.lax.map(lambda block: squares(detected(block)), _blocks(of)).sum()
        return (total + _PRIOR_DETECTIONS * squares([1.0] * len(slopes))) / _draws_each(of) ** 2


def _log_shares_of_draws(of: Integrand, smoothing: float) -> list[Array]:
    # Recomputed in the backward pass, or that would hold several numbers for every draw.
    detected = jax.checkpoint(_detector(of, smoothing))
    totals = jax.lax.map(lambda block: [d.sum(axis=0) for d in detected(block)], _blocks(of))
    return [jnp.log((t.sum(axis=0) + _PRIOR_DETECTIONS) / _draws_each(of)) for t in totals]


def _blocks(of: Integrand) -> dict[str, Array]:
    return {name: jnp.moveaxis(normals, 0, -1) for name, normals in of.normals.items()}


def _draws_each(of: Integrand) -> float:
    return math.prod(next(iter(of.normals.values())).shape[1:]) + _PRIOR_DETECTIONS


def _detector(of: Integrand, smoothing: float) -> Callable[[Mapping[str, Array]], list[Array]]:
    """Returns a function from a block of normals to the probabilities that they are detected."""
    model, parameters, data, offsets = of[:4]
    sharpness = [
        [
            [(cut.width**2 + (smoothing * sd) ** 2) ** -0.5 for _, sd in cut.moments(*of[:3])]
            for cut in window
        ]
        for window in of.windows
    ]

    def measured(normals: Mapping[str, Array], scale: float) -> list[dict[str, Array]]:
        scaled = {name: scale * values for name, values in normals.items()}
        return [
            {role: values - offsets.get(role, 0) for role, values in columns.items()}
            for columns in from_normals(model, parameters, scaled, data)
        ]

    def passing(cut: Cut, columns: Mapping[str, Array], steep: Array) -> Any:
        value = cut.value(columns)
        above = 1 if cut.lower is None else cdf((value - cut.lower) * steep)
        return above - (0 if cut.upper is None else cdf((value - cut.upper) * steep))

    def chances(normals: Mapping[str, Array]) -> list[Array]:
        drawn = measured(normals, math.sqrt(1 - smoothing**2))
        seen: list[Any] = [1] * len(drawn)
        if (function := of.function) is not None:
            whole = (data.with_objects(columns) for columns in measured(normals, 1))
            seen = [jnp.exp(function.log_detection(parameters, each)) for each in whole]
        return [
            math.prod(
                (passing(cut, columns, s[k]) for cut, s in zip(window, steep, strict=True)),
                start=seen[k],
            )
            for window, steep in zip(of.windows, sharpness, strict=True)
            for k, columns in enumerate(drawn)
        ]

    return jax.vmap(chances)


_NODES = {1: 7, 2: 4}  # along each column, by the number of those with unequal offsets
_FEWEST_NODES = 3


class Sums(NamedTuple):
    """log Z on a grid of offsets, which reaches `half` to either side of `centre`."""

    centre: dict[str, Array]
    half: dict[str, Array]
    log_shares: list[Array]


@pytree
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
        """Returns how many of the data's objects each injection stands for, at the mean offset."""
        terms = self.log_terms(of, mean_offsets(of.offsets))
        return sum(c.sum() * jax.nn.softmax(t) for c, t in zip(counts, terms, strict=True))  # type: ignore[return-value]

    def log_terms(self, of: Integrand, offsets: Offsets) -> list[Array]:
        """Returns each injection's part in each Z."""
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
