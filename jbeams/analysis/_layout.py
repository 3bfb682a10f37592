"""How a program gets the objects: padded to a usual length, in blocks, or over devices."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._posterior import Posterior
from jbeams.analysis._settings import MANY_OBJECTS, Settings
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._species import measured_roles, quadrature_size
from jbeams.likelihood._summation import FEW_OBJECTS, Summation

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


_TRIAL_ROWS = 64
_MOST_DIGITS, _RANGE = 1e4, 1e9  # gradients hold the fourth power of a scale
_common = compiled_quickly(Likelihood.common)
_object_terms = compiled_quickly(Likelihood.object_terms)


def summation_for(
    likelihood: Likelihood, parameters: Parameters, settings: Settings
) -> Summation | None:
    """Decides how the objects are added up, if not all at once. The likelihood is tried at the
    given `parameters`."""
    available, n_objects = jax.devices(), likelihood.data.n_objects
    if settings.devices > len(available):
        raise InputError(f"Setting devices = {settings.devices}: JAX has {len(available)}.")
    if jax.process_count() > 1 and 1 < settings.devices < len(available):
        raise InputError(f"Setting devices: on several hosts, use all {len(available)}.")
    across_cpus = (
        jax.process_count() > 1 and settings.devices > 1 and jax.default_backend() == "cpu"
    )
    if across_cpus and jax.__version_info__ >= (0, 12):
        raise InputError(
            "JAX 0.12 hangs in sums over the CPUs of several hosts, and later versions are "
            "untried. Install JAX 0.10."
        )
    if settings.precision == "float32":
        _require_few_digits(likelihood)
    nodes = quadrature_size(likelihood.model, likelihood.data)
    if not settings.needs_blocks and n_objects * max(nodes, 1) <= FEW_OBJECTS:
        return None
    if _goes_by_object(likelihood, parameters):
        return Summation.of(n_objects, devices=available[: settings.devices], nodes=nodes)
    if settings.needs_blocks:
        raise InputError(
            "The settings devices and precision need a likelihood that goes object by object, "
            "but this model's log_terms joins rows."
        )
    return None


def laid_out(posterior: Posterior, summation: Summation | None) -> Posterior:
    if summation is None:
        return posterior
    if posterior.likelihood.count is not None:
        summation = summation.of_count(posterior.data.n_objects)
    if summation.mesh is None and not summation.float32:
        return posterior.but(summation=summation)
    likelihood = replace(summation.placed(posterior.likelihood), summation=summation)
    return replace(summation.everywhere(replace(posterior, likelihood=None)), likelihood=likelihood)  # type: ignore[arg-type]


def _require_few_digits(likelihood: Likelihood) -> None:
    for role in set(measured_roles(likelihood.model)) & set(likelihood.data.objects):
        values = np.asarray(likelihood.data[role])
        size, spread = np.abs(values).max(), values.std()
        if spread and not (size < _MOST_DIGITS * spread and 1 / _RANGE < size < _RANGE):
            raise InputError(
                f"Setting precision: float32 cannot hold {role}, whose values are near {size:.2g} "
                f"and spread by {spread:.2g}. Centre and scale that column, or stay in float64."
            )


def _goes_by_object(likelihood: Likelihood, parameters: Parameters) -> bool:
    """Some rows must give the same terms alone as among the others."""
    if likelihood.dense is not None:
        return False
    count = likelihood.data.n_objects
    rows = np.unique(np.linspace(count // 3, count - 1, _TRIAL_ROWS).astype(int))
    common = _common(likelihood, parameters)
    unmoved = likelihood.systematics.roles if likelihood.systematics else ()
    try:
        alone = _object_terms(likelihood.of_some(rows), common, dict.fromkeys(unmoved, 0.0 * rows))
    except (TypeError, ValueError, IndexError):  # its arrays no longer fit each other
        return False
    together = np.asarray(_object_terms(likelihood, common, {r: np.zeros(count) for r in unmoved}))[
        rows
    ]
    return alone.shape == together.shape and np.allclose(
        alone, together, rtol=1e-9, atol=1e-9, equal_nan=True
    )
