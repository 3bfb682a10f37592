"""Tables of many lengths: few compiled programs for them, and a bound on how many are kept."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jbeams.analysis._settings import MANY_OBJECTS, Settings
from jbeams.likelihood._contract import Model
from jbeams.likelihood._likelihood import Likelihood

_SHORTEST = 32
_PER_DECADE = 10
_HEADROOM = 1.1  # so that a round number of rows has room to grow
_MOST_SHAPES = 16

_shapes: defaultdict[Model, set[Any]] = defaultdict(set)


def goes_by_row(likelihood: Likelihood) -> bool:
    """A subclass may join rows, so the model's own class must say that it does not."""
    return vars(type(likelihood.model)).get("independent_rows", False) and likelihood.dense is None


def can_be_padded(likelihood: Likelihood, settings: Settings) -> bool:
    """Systematics and covariances have shapes of their own, so padding would gain them nothing."""
    return (
        settings.expects_other_lengths
        and settings.devices == 1
        and goes_by_row(likelihood)
        and likelihood.data.n_objects < MANY_OBJECTS
        and likelihood.systematics is None
        and (likelihood.correction is None or likelihood.correction.function is None)
    )


def padded_length(count: int) -> int:
    rung = math.ceil(_PER_DECADE * math.log10(count / _HEADROOM))
    return max(8 * math.ceil(_HEADROOM * 10 ** (rung / _PER_DECADE) / 8), _SHORTEST)


def repeating(count: Any, length: int) -> Any:
    """Returns the rows of a padded table: its own, and then those again."""
    return np.arange(length) % count


def padded(likelihood: Likelihood, most: int = 0) -> Likelihood:
    """Adds copies of its first rows, which its total leaves out. There is room for `most` rows."""
    count = likelihood.data.n_objects
    longer = likelihood.of_some(repeating(count, padded_length(max(count, most))))
    return jax.device_put(replace(longer, count=np.array(count)))


def limit_compiled_programs(model: Model, arrays: Any) -> None:
    """JAX keeps a program for every shape that it has met. Past a limit, it must forget them."""
    shapes = tuple(map(np.shape, jax.tree.leaves(arrays)))
    if shapes not in _shapes[model] and len(_shapes[model]) >= _MOST_SHAPES:
        jax.clear_caches()
        _shapes.clear()
    _shapes[model].add(shapes)
