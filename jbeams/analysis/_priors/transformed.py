"""The range of a transformed prior.

NumPyro takes it from the last transform alone. The exponential of a truncated normal would then
allow every positive value, and a fit would pass its bounds without a word.
"""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jbeams.inference._programs import compiled_quickly


class Bounded(dist.TransformedDistribution):
    """A transformed distribution that is told its support."""

    pytree_data_fields = ("_range",)

    def __init__(self, prior: dist.TransformedDistribution, support: Any) -> None:
        self._range = support
        super().__init__(prior.base_dist, prior.transforms)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self._range


def with_true_support(prior: Any) -> Any:
    """Returns the prior, with any bounds of its base carried through its transforms."""
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        if (base := with_true_support(prior.base_dist)) is prior.base_dist:
            return prior
        return base.expand(prior.shape()).to_event(prior.event_dim)
    if type(prior) is not dist.TransformedDistribution or prior.event_shape:
        return prior
    if np.isinf(of_base := ends_of(prior.base_dist)).all():
        return prior
    declared, moved = ends_of(prior), np.sort(_moved(of_base, prior.transforms), axis=0)
    low, high = np.fmax(declared[0], moved[0]), np.fmin(declared[1], moved[1])
    if np.allclose([low, high], declared, rtol=1e-12, atol=0) or not np.all(low < high):
        return prior
    if np.isinf(high).all():
        return Bounded(prior, constraints.greater_than(low))
    if np.isinf(low).all():
        return Bounded(prior, constraints.less_than(high))
    return Bounded(prior, constraints.interval(low, high))


def ends_of(prior: dist.Distribution) -> np.ndarray:
    """Returns the lower and the upper bounds of its elements."""
    sides = (("lower_bound", -np.inf), ("upper_bound", np.inf))
    return np.array([np.broadcast_to(getattr(prior.support, *s), prior.shape()) for s in sides])


@compiled_quickly
def _moved(ends: jax.Array, transforms: list[Any]) -> Any:
    return dist.transforms.ComposeTransform(transforms)(ends)
