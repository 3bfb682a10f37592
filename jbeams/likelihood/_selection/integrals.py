"""The share Z = ∫ S(x) p(x) dx of each species that is detected (Hinton et al. 2017, eq. 8).

Each way to it has `log_shares`: log Z for each window and species in turn, as one number or one
for each object. A Monte Carlo way also has `variance`, which it gives the log-likelihood. That
follows from `counts`, the slopes of the log-likelihood against each −log Z.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.densities._tails import cdf
from jbeams.likelihood._capabilities import HasKeptShares, Range
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._selection.cuts import Cut, Selection, Window
from jbeams.likelihood._species import from_normals, normal_names
from jbeams.likelihood._systematics import Offsets
from jbeams.selection import log_detected_share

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnShares:
    """As the model computes them, for cuts on single columns."""

    def log_shares(self, of: Integrand, sums: None) -> list[Array]:
        assert isinstance(of.model, HasKeptShares)
        cuts = (cut.moved(of.offsets) for cut in of.windows[0])
        ranges = {cut.roles[0]: Range(cut.lower, cut.upper, cut.width) for cut in cuts}
        return of.model.log_kept_shares(of.parameters, ranges, of.data)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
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
    """A function from a block of normals to the probabilities that they are detected."""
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
