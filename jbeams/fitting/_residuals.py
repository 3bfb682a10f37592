"""The objects' residuals from the fitted model, one by one and in bins."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jbeams._arrays import Arrays, Matrix, Vector
from jbeams.analysis._analysis import Analysis
from jbeams.fitting._catalogues import MOST_ROWS
from jbeams.fitting._estimation import Findings
from jbeams.inference._laplace import Mode
from jbeams.inference._map import slopes_at
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import in_parallel
from jbeams.likelihood._capabilities import HasResiduals, Weighted
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import ABOVE, BELOW

_NEARLY_ALL = 0.9
_BLOCK = 10_000
_RESIDUAL_BINS, _IN_A_BIN = 14, 20


@compiled_quickly
def diagram(parameters: Parameters, likelihood: Likelihood) -> dict[str, Array]:
    data, model = likelihood.shifted_data(parameters), likelihood.model
    found = dict(model.residuals(parameters, data)) if isinstance(model, HasResiduals) else {}
    if isinstance(model, Weighted):
        names, weights = model.all_species(data), model.species_log_weights(parameters, data)
        own = (weight for name, weight in zip(names, weights, strict=True) if name == names[0])
        found["prior"] = sum(map(jnp.exp, own), jnp.zeros(()))
    return found


def residuals_of(analysis: Analysis, found: Findings) -> pd.DataFrame | None:
    """Returns each object's `residual` and `pull` at the posterior's mean. A limit has no pull.

    A blinded fit has neither, since with the catalogue they would give the true cosmology.
    """
    if analysis.blinding or not isinstance(analysis.model, HasResiduals):
        return None
    centre = {name: values.mean(axis=(0, 1)) for name, values in found.values.items()}
    count, whole = analysis.n_objects, analysis.padded.likelihood

    def of_block(start: int) -> Arrays:
        rows = np.arange(start, start + _BLOCK) % count
        return jax.device_get(diagram(centre, whole.of_some(rows)))

    try:
        with jax.enable_x64():
            if count <= MOST_ROWS or analysis.summation is None:
                blocks = [jax.device_get(diagram(centre, whole))]
            else:
                blocks = in_parallel(of_block, range(0, count, _BLOCK))
        both = np.hstack([np.broadcast_arrays(each["residual"], each["error"]) for each in blocks])
    except Exception:  # a user's model may raise anything, and its figure says what
        return None
    (residual, error), data = both[:, :count], analysis.data
    below, above = (data.objects.get(key, np.zeros(count)) > 0 for key in (BELOW, ABOVE))
    pull = residual / np.where(below | above | ~(error > 0), np.nan, error)
    return pd.DataFrame({"residual": np.where(below & above, np.nan, residual), "pull": pull})


def scatter_about_the_fit(analysis: Analysis, mode: Mode, weights: Matrix) -> Vector:
    """Returns the errors of weighted means of residuals, under a whole covariance. The fit takes up
    a part of them, such as all that the objects have in common."""
    likelihood, dense = analysis.posterior.likelihood, analysis.prepared.dense
    assert dense is not None

    def residuals(positions: Matrix) -> Matrix:
        return np.array(
            [diagram(analysis.quantities(p), likelihood)["residual"] for p in positions]
        )

    slopes = slopes_at(mode, residuals)[1]
    # Along each axis, the share of the posterior's precision that the catalogue gives.
    shares, axes = np.linalg.eigh(slopes @ np.asarray(dense.precision) @ slopes.T)
    fitted = (weights @ slopes.T @ axes) ** 2 / np.where(shares > _NEARLY_ALL, shares, 1)
    variances = np.sum((weights @ np.asarray(dense.root)) ** 2, axis=1) - fitted.sum(axis=1)
    return np.sqrt(np.maximum(variances, 0))


def bin_weights(shown: xr.Dataset) -> Matrix | None:
    """Returns each object's weight in the means of bins along x, which hold equally many. There
    are no bins with limits, since the other objects alone would be biased."""
    if not shown.attrs["x_role"] or "residual" not in shown or "limit" in shown:
        return None
    fair = np.flatnonzero(shown["typical"].values)
    if (count := min(_RESIDUAL_BINS, fair.size // _IN_A_BIN)) < 4:
        return None
    weights, each = (
        np.zeros((count, shown.sizes["object"])),
        shown["posterior"] / shown["error"] ** 2,
    )
    for place, own in enumerate(np.array_split(fair[np.argsort(shown["x"].values[fair])], count)):
        weights[place, own] = each.values[own]
    weights = weights[weights.sum(axis=1) > 0]
    return weights / weights.sum(axis=1, keepdims=True) if weights.size else None
