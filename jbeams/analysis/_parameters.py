"""Which parameters are free and which fixed, once the settings have overruled the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jbeams._errors import InputError, suggestion
from jbeams.analysis._prior_text import parse_prior
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Priors

Labels = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Resolved:
    """An element with a setting of its own, like `sigma_int[SNLS]`, counts as a parameter here.

    `elements` gives the vector and the flat index that it overwrites.
    """

    free: dict[str, Distribution]
    fixed: dict[str, Any]
    elements: dict[str, tuple[str, int]]

    def is_fixed(self, element: str, name: str) -> bool:
        return element in self.fixed or (name in self.fixed and element not in self.free)

    def bounds(self, element: str, name: str, index: int) -> tuple[float, float]:
        """Returns the range of an element's prior; unbounded for a derived quantity."""
        if element in self.free:
            name, index = element, 0
        if name not in self.free:
            return -np.inf, np.inf
        prior = self.free[name]
        if prior.support is constraints.simplex:
            return 0.0, 1.0
        low, high = ends_of(prior).reshape(2, -1)[:, index]
        return low, high


def element_names(name: str, shape: tuple[int, ...], labels: Labels) -> list[str]:
    """Returns what the summary calls each element of a parameter."""
    if not shape:
        return [name]
    indices = (",".join(map(str, index)) for index in np.ndindex(shape))
    return [f"{name}[{label}]" for label in labels.get(name, indices)]


def elements_of(
    shapes: Mapping[str, tuple[int, ...]], labels: Labels
) -> dict[str, tuple[str, int]]:
    """Returns the vector and the flat index of each element, by its name. Scalars have none."""
    return {
        element: (name, index)
        for name, shape in shapes.items()
        if shape
        for index, element in enumerate(element_names(name, shape, labels))
    }


def resolve(
    priors: Priors, labels: Labels, prior: Mapping[str, str], fix: Mapping[str, Any]
) -> Resolved:
    priors = {name: with_true_support(own) for name, own in priors.items()}
    shapes = {name: shape_of(own) for name, own in priors.items()}
    elements = elements_of(shapes, labels)
    chosen: dict[str, Any] = dict(priors)
    for section, values in (("prior", prior), ("fix", fix)):
        for name, value in values.items():
            key = f"{section}.{name}"
            if name not in priors and name not in elements:
                hint = suggestion(name, elements if "[" in name else priors)
                raise InputError(f"Setting {key}: the model has no such parameter. {hint}")
            if section == "prior" and name in fix:
                raise InputError(f"Settings {key} and fix.{name} contradict each other. Drop one.")
            default = priors[elements[name][0] if name in elements else name]
            shape = shapes.get(name, ())
            if isinstance(value, str):
                chosen[name] = parse_prior(name, value).expand(shape)
            elif np.shape(value) in {(), shape}:
                chosen[name] = np.broadcast_to(value, shape)
            else:
                raise InputError(
                    f"Setting {key}: give one number{f', or {shape[0]}' if shape else ''}."
                )
            _check_joint(key, default, chosen[name])

    free = {name: own for name, own in chosen.items() if isinstance(own, Distribution)}
    if not free:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
    return Resolved(
        free,
        {name: np.asarray(value, float) for name, value in chosen.items() if name not in free},
        {name: place for name, place in elements.items() if name in chosen},
    )


def shape_of(prior: Distribution | ArrayLike) -> tuple[int, ...]:
    return prior.shape() if isinstance(prior, Distribution) else np.shape(prior)


@compiled_quickly
def log_prior_of(prior: Distribution, value: ArrayLike) -> jax.Array:
    """Returns −∞ outside its support, where NumPyro's own may be anything."""
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def _check_joint(key: str, default: Distribution | float, choice: Any) -> None:
    """Elements that are bound together, as shares that add up to 1 are, must stay so."""
    if not isinstance(default, Distribution) or not default.event_shape:
        return
    whole = isinstance(choice, np.ndarray) and choice.shape == default.shape()
    if not (whole and np.all(default.support(choice))):
        raise InputError(
            f"Setting {key}: this parameter's elements are bound together ({default.support}). "
            "It can only be fixed as a whole, to a list of numbers that obeys that."
        )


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
