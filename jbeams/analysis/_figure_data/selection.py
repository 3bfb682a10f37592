"""The probability of detection, as curves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import ndtr

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._figure_data.objects import drawn_roles
from jbeams.analysis._likelihood import Likelihood
from jbeams.analysis._selection.injections import Injections
from jbeams.analysis._simulator import log_detected
from jbeams.inference._checkpoint import Arrays
from jbeams.inference._programs import compiled_quickly
from jbeams.models._capabilities import SelfSelecting
from jbeams.models._contract import Parameters
from jbeams.models._species import log_weights
from jbeams.selection import log_detection

_POINTS = 300
_BINS = 30
_PARENTS = 200_000


def selection_curves(analysis: Analysis, part: Likelihood, centre: Arrays) -> xr.Dataset | None:
    """`x` and `detected`, by curve and point; and the values of the `objects` along x."""
    model, correction = part.model, part.correction
    if isinstance(model, SelfSelecting) and (
        limits := model.detection_limits(centre, analysis.data)
    ):
        edges, widths = np.transpose(list(limits.values()))[..., None]
        x = edges + widths * np.linspace(-3, 3, _POINTS)
        return _curves(list(limits), x, ndtr((edges - x) / widths), "selected magnitude", [])
    if correction is None:
        return None
    cut = correction.cut if analysis.selection else correction.kept[0]
    role = drawn_roles(analysis)[0]
    if analysis.injected is not None:  # they may select in more ways than the cut
        cut = None
    objects = np.asarray(part.data[role] if cut is None else cut.value(part.data))
    low, high = objects.min() - np.ptp(objects) / 3, objects.max() + np.ptp(objects) / 3
    objects = objects[:: -(-objects.size // 5000)]
    if cut is not None:
        x = np.linspace(low, high, _POINTS)
        label = " + ".join(name if c == 1 else f"{c:g} {name}" for name, c in cut.used.items())
        return _curves(
            ["cut"], [x], [np.exp(log_detection(x, *cut.ends, cut.width))], label, objects
        )

    # Other columns matter too, so this is the share of the fitted population in each bin.
    edges = np.linspace(low, high, _BINS + 1)
    keys = jax.random.split(jax.random.key(0), min(-(-_PARENTS // part.data.n_objects), 2000))
    values, chances = jax.device_get(_parents(keys, centre, part))
    parents = np.histogram(values[role], edges)[0]
    if isinstance(correction.integral, Injections):
        injected = np.ravel(correction.integral.blocks[0][role])
        seen = np.histogram(injected, edges, weights=_shares(centre, part))[0] * chances.size
    else:
        seen = np.histogram(values[role], edges, weights=chances)[0]
    shares = np.where(parents >= 100, seen / parents, np.nan)
    return _curves(["Monte Carlo"], [(edges[1:] + edges[:-1]) / 2], [shares], role, objects)


def _curves(names: list[str], x: Any, detected: Any, label: str, objects: Any) -> xr.Dataset:
    curves = {"x": np.array(x), "detected": np.array(detected)}
    return xr.Dataset(
        {name: (("curve", "point"), values) for name, values in curves.items()}
        | {"objects": ("object", np.array(objects, float))},
        {"curve": np.array(names, object)},
        {"x_label": label},
    )


@compiled_quickly
def _parents(keys: Array, parameters: Parameters, likelihood: Likelihood) -> tuple[Any, Array]:
    def one(key: Array) -> tuple[Any, Array]:
        columns = dict(likelihood.model.simulate(key, parameters, likelihood.data))
        return columns, jnp.exp(log_detected(*likelihood.integrand(parameters), columns))

    return jax.vmap(one)(keys)


@compiled_quickly
def _shares(parameters: Parameters, likelihood: Likelihood) -> Array:
    """Of the whole population, that each injection stands for."""
    correction, of = likelihood.integrand(parameters)
    assert isinstance(correction.integral, Injections)
    weights = log_weights(likelihood.model, parameters, likelihood.data)
    parts = zip(weights, correction.integral.log_terms(of, {}), strict=False)
    return sum((jnp.exp(weight).mean() * jnp.exp(terms) for weight, terms in parts), jnp.zeros(()))
