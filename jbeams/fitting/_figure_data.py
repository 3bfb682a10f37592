"""The numbers behind a report's figures. They are saved, so that it can be drawn again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtr

from jbeams._arrays import Arrays, Floats, Vector
from jbeams.analysis._analysis import Analysis
from jbeams.fitting._catalogues import MOST_ROWS, SHOWN, Catalogues, fair_rows
from jbeams.fitting._estimation import Findings
from jbeams.fitting._goodness import misses_at
from jbeams.fitting._residuals import bin_weights, diagram, scatter_about_the_fit
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import in_parallel
from jbeams.likelihood._capabilities import ABUNDANCE, Axes, HasResiduals, SelfSelecting
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._integrals import Injections
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import ABOVE, BELOW, has_limits, role_of
from jbeams.likelihood._simulator import log_detected
from jbeams.likelihood._species import log_weights, measured_roles
from jbeams.models import Bao
from jbeams.parts._calibrators import DISTANCE, is_calibrator
from jbeams.parts._magnitude_limits import survey_names, surveys_of
from jbeams.selection import log_detection

FigureData = dict[str, xr.Dataset]

_BAND_DRAWS = 200
_DOUBTFUL = 50

_MOST_BINS = 40
_FEW = 100
_UNEQUAL = 50

_POINTS = 300
_BINS = 30
_PARENTS = 200_000


def figure_data(analysis: Analysis, found: Findings) -> FigureData:
    """Computes the numbers of each figure. A figure that does not apply is left out. One that fails
    is empty, and says why."""
    if analysis.blinding and isinstance(analysis.model, Bao):
        return {}  # the measurements are public, so any residual would give the cosmology
    with jax.enable_x64():
        rows, typical = chosen_rows(analysis, found)
        part = analysis.posterior.likelihood
        if rows.size < analysis.n_objects:
            part = jax.device_put(part.of_some(rows))
        pooled = {name: v.reshape(-1, *v.shape[2:]) for name, v in found.values.items()}
        centre = {name: values.mean(axis=0) for name, values in pooled.items()}
        shown = functools.cache(lambda: shown_objects(analysis, found, part, pooled, rows, typical))
        makers: dict[str, Callable[[], xr.Dataset | None]] = {
            "objects": shown,
            "predictions": lambda: predictions(analysis, found.catalogues, shown),
            "selection": lambda: selection_curves(analysis, part, centre),
            "probes": lambda: probe_pulls(analysis, found.best_fit),
        }
        made = dict(zip(makers, in_parallel(_attempted, list(makers.values())), strict=True))
    return {name: dataset for name, dataset in made.items() if dataset is not None}


def _attempted(make: Callable[[], xr.Dataset | None]) -> xr.Dataset | None:
    try:
        with np.errstate(all="ignore"):
            return make()
    except NotImplementedError:  # the model has no simulator
        return None
    except Exception as error:  # a user's model may raise anything; the fit must not be lost
        return xr.Dataset(attrs={"failure": f"{type(error).__name__}: {error}"})


def chosen_rows(analysis: Analysis, found: Findings) -> tuple[NDArray[np.int_], NDArray[np.bool_]]:
    """Returns the rows to compute, and which of them are a fair sample of the catalogue."""
    count = analysis.n_objects
    fair = np.isin(np.arange(count), fair_rows(count))
    if fair.all() or analysis.summation is None:  # its rows cannot be taken apart
        return np.arange(count), fair
    doubtful = np.argsort(found.membership.max(axis=1).to_numpy())[:_DOUBTFUL]
    rows = np.union1d(np.flatnonzero(fair), doubtful)
    return rows, fair[rows]


def drawn_roles(analysis: Analysis) -> list[str]:
    """Returns the measured columns, or else the first column of numbers."""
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
    """Returns each shown object's `x`, `y`, `fitted`, `residual` and `error`, and its `prior` and
    `posterior` probability of the first species. `limit` is −1 for an upper one, and 1 for a
    lower."""
    model, catalogue = part.model, analysis.catalogue
    padded = analysis.with_padding(part)
    drawn = jax.device_get(diagram({n: v.mean(axis=0) for n, v in pooled.items()}, padded))
    if "scatter" in drawn:
        some = np.linspace(0, len(next(iter(pooled.values()))) - 1, _BAND_DRAWS).astype(int)
        lines = [diagram({n: v[i] for n, v in pooled.items()}, padded)["fitted"] for i in some]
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
    if not x_role and (others := drawn_roles(analysis)[1:]):
        x, x_label = catalogue[others[0]], others[0]
    if x_role == "z" and len({*(surveys := surveys_of(catalogue)[rows])}) > 1:
        columns["survey"] = surveys
    if DISTANCE in catalogue:
        columns["calibrator"] = is_calibrator(catalogue)[rows].astype(np.int8)
    if "fitted" in columns:
        columns["y"] = columns["fitted"] + columns["residual"]
    elif roles := drawn_roles(analysis):
        columns["y"], y_label = catalogue[roles[0]][rows], roles[0]
    if analysis.blinding:  # with the residuals, either would draw the true cosmology
        columns = {name: values for name, values in columns.items() if name not in {"y", "fitted"}}
    first = found.membership.iloc[rows, 0].to_numpy()
    columns.setdefault("x", x[rows])
    columns |= {"posterior": first, "typical": typical.astype(np.int8), "row": rows}
    shown = xr.Dataset(
        {name: ("object", np.broadcast_to(v, rows.shape)) for name, v in columns.items()},
        attrs={"x_label": x_label, "y_label": y_label, "x_role": x_role or ""},
    ).isel(object=typical if rows.size > MOST_ROWS else slice(None))
    if part.dense is not None and (weights := bin_weights(shown)) is not None:
        of_all_rows = np.zeros((len(weights), analysis.n_objects))
        of_all_rows[:, shown["row"].values] = weights
        shown.attrs["bin_errors"] = scatter_about_the_fit(analysis, found.mode, of_all_rows)
    return shown


def predictions(
    analysis: Analysis, simulated: Catalogues, objects: Callable[[], xr.Dataset]
) -> xr.Dataset | None:
    """Returns each column's histograms: `edges`, `observed`, and `simulated` by catalogue."""
    roles, injected, part = drawn_roles(analysis), analysis.injected is not None, simulated.part
    (filled, *_), catalogues = zip(*(simulated[index] for index in SHOWN), strict=True)
    shown = objects()  # only now, since another thread has been compiling it
    fair = shown["typical"].values == 1
    rows = shown["row"].values[fair]
    places = np.searchsorted(simulated.rows, rows)

    labels, histograms, counted = [], [], []
    for role in roles:
        label, base = role, np.zeros(())
        # A trend along x would swamp all else in the histogram.
        if role == roles[0] and shown.attrs["x_role"] not in {"", *roles} and not injected:
            if "fitted" not in shown:
                continue
            if np.ptp(fitted := shown["fitted"].values[fair]):  # unless it is shown as a ratio
                label, base = f"{role} − fitted {shown.attrs['y_label']}", fitted
        seen = analysis.catalogue[role][rows]
        if has_limits(part.data) and role == role_of(part.model):
            label, seen = f"{label}, limits filled in", np.asarray(filled.data[role])[places]
        values = np.array([seen, *(each[role][places] for each in catalogues)])
        # An object that is seldom detected leaves the data too, or they could not agree.
        made = np.isfinite(values).mean(axis=0) > 0.8
        if not made.any():
            continue
        values = (values - base)[:, made]
        if part.dense is not None and analysis.n_objects <= _FEW:
            label, values = "pull, less the mean pull", _centred_pulls(values)
        elif base.ndim and len(roles) == 1 and (errors := _unequal_errors(shown)) is not None:
            label, values = "residual / error", values / errors[fair][made]
        histograms.append(_histograms(values))
        counted.append(made.sum())
        labels.append(label)
    if not labels:
        return None
    edges, counts = map(np.array, zip(*histograms, strict=True))
    return xr.Dataset(
        {
            "edges": (("column", "edge"), edges),
            "observed": (("column", "bin"), counts[:, 0]),
            "simulated": (("column", "catalogue", "bin"), counts[:, 1:]),
        },
        {"column": np.array(labels, object)},
        {"objects": int(max(counted))},
    )


def _unequal_errors(shown: xr.Dataset) -> Floats | None:
    """Returns the errors if a few are huge, as in DES: such objects' simulations would fall outside
    the histogram. A limit may have next to no error, which is no scale to divide by."""
    if "error" not in shown or "limit" in shown:
        return None
    errors = shown["error"].values
    return errors if errors.min() > 0 and errors.max() > _UNEQUAL * np.median(errors) else None


def _centred_pulls(values: Floats) -> Floats:
    """Binned distances and BAO differ too much in their errors, and move together."""
    offsets = values - values[1:].mean(axis=0)
    pulls = offsets / offsets[1:].std(axis=0)
    return pulls - pulls.mean(axis=1, keepdims=True)


def _histograms(values: Floats) -> tuple[Floats, NDArray[np.int_]]:
    count = int(np.clip(2 * np.sqrt(values.shape[1]), 8, _MOST_BINS))
    low, high = np.nanquantile(values[0], [0.001, 0.999])
    edges = np.linspace(low - (high - low) / 20, high + (high - low) / 20, count + 1)
    return edges, np.array([np.histogram(row[np.isfinite(row)], edges)[0] for row in values])


def selection_curves(analysis: Analysis, part: Likelihood, centre: Arrays) -> xr.Dataset | None:
    """Returns `x` and `detected` by curve and point, and the values of the `objects` along x."""
    model, correction = part.model, part.correction
    if isinstance(model, SelfSelecting) and (
        limits := model.detection_limits(centre, analysis.data)
    ):
        edges, widths = np.transpose(list(limits.values()))[..., None]
        x = edges + widths * np.linspace(-3, 3, _POINTS)
        return _curves(
            survey_names(analysis.catalogue, limits),
            x,
            ndtr((edges - x) / widths),
            "selected magnitude",
            [],
        )
    if correction is None or ABUNDANCE in centre:  # which leaves the detected share unknown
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
    """Returns the share of the whole population that each injection stands for."""
    correction, of = likelihood.integrand(parameters)
    assert isinstance(correction.integral, Injections)
    weights = log_weights(likelihood.model, parameters, likelihood.data)
    parts = zip(weights, correction.integral.log_terms(of, {}), strict=False)
    return sum((jnp.exp(weight).mean() * jnp.exp(terms) for weight, terms in parts), jnp.zeros(()))


def probe_pulls(analysis: Analysis, best_fit: Vector) -> xr.Dataset | None:
    """None if blinded: the measurements are public, so their pulls would give the cosmology."""
    if analysis.blinding or not (misses := misses_at(analysis, best_fit)):
        return None
    return xr.Dataset(
        {
            "pull": ("value", np.concatenate([each.pulls for each in misses])),
            "label": ("value", np.array([v for m in misses for v in m.probe.labels], object)),
            "owner": ("value", np.repeat(range(len(misses)), [m.pulls.size for m in misses])),
            "title": ("probe", np.array([each.probe.title for each in misses], object)),
            "chi2": ("probe", [each.chi2 for each in misses]),
        }
    )
