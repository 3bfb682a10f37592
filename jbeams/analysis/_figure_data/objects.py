"""The objects that a report draws, beside the fitted model."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import NDArray

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fitting.estimation import Findings
from jbeams.analysis._fitting.predictive import MOST_ROWS, fair_rows
from jbeams.analysis._likelihood import Likelihood
from jbeams.analysis._limits.ranges import ABOVE, BELOW, has_limits
from jbeams.inference._checkpoint import Arrays
from jbeams.inference._programs import compiled_quickly
from jbeams.models._capabilities import Axes, HasResiduals, Weighted
from jbeams.models._contract import Parameters
from jbeams.models._species import measured_roles

_BAND_DRAWS = 200
_DOUBTFUL = 50


def chosen_rows(analysis: Analysis, found: Findings) -> tuple[NDArray[np.int_], NDArray[np.bool_]]:
    """The rows to compute, and which of them are a fair sample of the catalogue."""
    count = analysis.n_objects
    fair = np.isin(np.arange(count), fair_rows(count))
    if fair.all() or analysis.summation is None:  # its rows cannot be taken apart
        return np.arange(count), fair
    doubtful = np.argsort(found.membership.max(axis=1).to_numpy())[:_DOUBTFUL]
    rows = np.union1d(np.flatnonzero(fair), doubtful)
    return rows, fair[rows]


@compiled_quickly
def _diagram(parameters: Parameters, likelihood: Likelihood) -> dict[str, Array]:
    data, model = likelihood.shifted_data(parameters), likelihood.model
    found = dict(model.residuals(parameters, data)) if isinstance(model, HasResiduals) else {}
    if isinstance(model, Weighted):
        names, weights = model.all_species(data), model.species_log_weights(parameters, data)
        own = (weight for name, weight in zip(names, weights, strict=True) if name == names[0])
        found["prior"] = sum(map(jnp.exp, own), jnp.zeros(()))
    return found


def drawn_roles(analysis: Analysis) -> list[str]:
    """The measured columns, or else the first column of numbers."""
    columns = [c for c in analysis.model.columns() if c.role in analysis.data.objects]
    numbers = [c.role for c in columns if c.role in analysis.catalogue and c.kind == "number"]
    return [role for role in measured_roles(analysis.model) if role in numbers] or numbers[:1]


def shown_objects(
    analysis: Analysis,
    found: Findings,
    part: Likelihood,
    pooled: Arrays,
    rows: NDArray[np.int_],
    typical: NDArray[np.bool_],
) -> xr.Dataset:
    """`x`; `y`, `fitted`, `residual` and its `error`; and the `prior` and `posterior` probability
    of the first species, as far as the model has them. `limit` is −1 for an upper limit, and 1 for
    a lower one."""
    model, catalogue = part.model, analysis.catalogue
    padded = analysis.with_padding(part)
    drawn = jax.device_get(_diagram({n: v.mean(axis=0) for n, v in pooled.items()}, padded))
    if "scatter" in drawn:
        some = np.linspace(0, len(next(iter(pooled.values()))) - 1, _BAND_DRAWS).astype(int)
        lines = [_diagram({n: v[i] for n, v in pooled.items()}, padded)["fitted"] for i in some]
        drawn["fitted_sd"] = np.std(lines, axis=0)
    columns = {name: np.atleast_1d(values)[: rows.size] for name, values in drawn.items()}
    if (kinds := columns.pop("kind", None)) is not None and "kind" in analysis.data.labels:
        columns["kind"] = np.array(analysis.data.labels["kind"], object)[kinds]
    if has_limits(part.data):
        below, above = (np.asarray(part.data[key]) > 0 for key in (BELOW, ABOVE))
        columns["limit"] = above.astype(np.int8) - below
        if "residual" in columns:
            columns["residual"] = np.where(below & above, np.nan, columns["residual"])
    x_role, x_label, y_label = model.residual_axes() if isinstance(model, HasResiduals) else Axes()
    x = catalogue[x_role] if x_role else catalogue.rows + 1
    if "fitted" in columns:
        columns["y"] = columns["fitted"] + columns["residual"]
    elif roles := drawn_roles(analysis):
        columns["y"], y_label = catalogue[roles[0]][rows], roles[0]
    if analysis.blinding:  # with the residuals, either would draw the true cosmology
        columns = {name: values for name, values in columns.items() if name not in {"y", "fitted"}}
    first = found.membership.iloc[rows, 0].to_numpy()
    columns.setdefault("x", x[rows])
    columns |= {"posterior": first, "typical": typical.astype(np.int8), "row": rows}
    return xr.Dataset(
        {name: ("object", np.broadcast_to(v, rows.shape)) for name, v in columns.items()},
        attrs={"x_label": x_label, "y_label": y_label, "x_role": x_role or ""},
    ).isel(object=typical if rows.size > MOST_ROWS else slice(None))
