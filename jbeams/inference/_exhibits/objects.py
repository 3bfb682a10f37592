"""The objects that a report draws, beside the fitted model."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import NDArray

from jbeams.inference._estimate import Estimate
from jbeams.inference._evaluation import Values
from jbeams.inference._posterior import Posterior
from jbeams.inference._problem import Problem
from jbeams.models._contract import Parameters

_ALL_SHOWN = 10_000
_TYPICAL, _DOUBTFUL = 5000, 50


def chosen_rows(problem: Problem, found: Estimate) -> tuple[NDArray[np.int_], NDArray[np.bool_]]:
    """The rows to compute, and which of them are a fair sample of the catalogue."""
    count = problem.n_objects
    fair = np.ones(count, bool)
    if count > _ALL_SHOWN:
        fair = np.random.default_rng(0).permutation(count) < _TYPICAL
    if fair.all() or problem.searched.summation is None:  # its rows cannot be taken apart
        return np.arange(count), fair
    doubtful = np.argsort(found.membership.max(axis=1).to_numpy())[:_DOUBTFUL]
    rows = np.union1d(np.flatnonzero(fair), doubtful)
    return rows, fair[rows]


@jax.jit
def _diagram(parameters: Parameters, posterior: Posterior) -> dict[str, Array]:
    data, model = posterior.shifted_data(parameters), posterior.model
    found = dict(model._diagram(parameters, data))
    if (log_prior := model._log_prior_weight(parameters, data)) is not None:
        found["prior"] = jnp.exp(log_prior)
    return found


def measured_roles(problem: Problem) -> list[str]:
    columns = [c for c in problem.posterior.model.columns() if c.role in problem.data.objects]
    numbers = [c.role for c in columns if c.role in problem.catalogue and c.kind == "number"]
    return [c.role for c in columns if c.shiftable] or numbers[:1]


def shown_objects(
    problem: Problem,
    found: Estimate,
    part: Posterior,
    centre: Values,
    rows: NDArray[np.int_],
    typical: NDArray[np.bool_],
) -> xr.Dataset:
    """`x`; `y`, `fitted`, `residual` and its `error`; and the `prior` and `posterior` probability
    of the first species, as far as the model has them."""
    model, catalogue = part.model, problem.catalogue
    columns = jax.device_get(_diagram(centre, part))
    x_role, x_label, y_label = model._axes()
    x = catalogue[x_role] if x_role else catalogue.rows + 1
    if "fitted" in columns:
        columns["y"] = columns["fitted"] + columns["residual"]
    elif roles := [role for role in measured_roles(problem) if role in catalogue]:
        columns["y"], y_label = catalogue[roles[0]][rows], roles[0]
    if problem.hidden:  # with the residuals, either would draw the true cosmology
        columns = {name: values for name, values in columns.items() if name not in {"y", "fitted"}}
    first = found.membership.iloc[rows, 0].to_numpy()
    columns |= {"x": x[rows], "posterior": first, "typical": typical.astype(np.int8), "row": rows}
    return xr.Dataset(
        {name: ("object", np.broadcast_to(v, rows.shape)) for name, v in columns.items()},
        attrs={"x_label": x_label, "y_label": y_label, "x_role": x_role or ""},
    ).isel(object=typical if rows.size > _ALL_SHOWN else slice(None))
