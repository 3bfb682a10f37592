"""From the settings and any injections to a correction, with the checks that it needs."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jbeams._errors import InputError, listing
from jbeams.inference._selection.correction import Correction
from jbeams.inference._selection.cut import Cut
from jbeams.inference._selection.integrals import ClosedForm, FreshDraws, Injections
from jbeams.inference._selection.settings import Edges, Selection
from jbeams.models._contract import Data, Model, Parameters
from jbeams.selection import log_detection
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

_INJECTION_COLUMNS = (Column("log_q"), Column("p_detect", required=False, within=(0, 1)))
_MOST_FRESH_DRAWS = 10**7  # by default


def resolved(
    selection: Selection | None, model: Model, data: Data, has_injections: bool, has_shifts: bool
) -> Selection | None:
    """With every default decided; None if there is nothing to correct."""
    selection = selection or Selection()
    if not has_injections and selection == Selection():
        return None
    name, method = model.name or type(model).__name__, selection.method
    if model._selects_itself():
        raise InputError(
            f"The model {name} deals with selection in its own log_terms, and takes no other."
        )
    method = method or (
        "injections"
        if has_injections
        else "fresh-draws"
        if selection._has_function
        else "closed-form"
    )
    mixed = len(model._all_species(data) or "ab") > 1
    weights = selection.weights or ("detected" if model._separates_weights() else "parent")
    approximate = selection.reweight and (selection.approximation or selection)._cuts
    refusals = {
        "selection.method = injections needs their table: give --injections FILE.": (
            method == "injections" and not has_injections
        ),
        f"selection.method = {method} takes no injections. Drop one of the two.": (
            method != "injections" and has_injections
        ),
        "The setting selection.injected is missing. Give the number of objects that were drawn "
        "for the injections, detected or not.": has_injections and selection.injected is None,
        "selection.injected needs --injections FILE, or selection.method = fresh-draws.": (
            method == "closed-form" and selection.injected is not None
        ),
        "There is no cut to correct for. Give selection.lower or selection.upper, or injections.": (
            not (selection._cuts or selection._has_function or has_injections)
        ),
        "A log_detection of your own needs the method fresh-draws, and no lower or upper.": (
            selection._has_function and (method != "fresh-draws" or selection._cuts)
        ),
        "selection.reweight needs a cut to sample under. Give a rough one, as in "
        "selection.approximation.lower=VALUE.": selection.reweight and not approximate,
        "selection.approximation is used only with selection.reweight=true.": (
            selection.approximation is not None and not selection.reweight
        ),
        "Systematics and correlated errors go with a selection in closed form only.": (
            has_shifts and (method != "closed-form" or selection.reweight)
        ),
        f"selection.weights = detected needs the weights apart from the densities: make {name} a "
        "MixtureModel.": weights == "detected" and mixed and not model._separates_weights(),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)

    injected = selection.injected
    if method == "fresh-draws" and injected is None:
        n_objects = len(jax.tree.leaves(data.objects)[0])
        injected = max(min(4 * n_objects**2, _MOST_FRESH_DRAWS), 100 * n_objects)
    return selection.model_copy(update={"method": method, "weights": weights, "injected": injected})


def correction_for(
    selection: Selection,
    model: Model,
    catalogue: Catalogue,
    data: Data,
    injections: Table | None,
    seed: int,
) -> Correction:
    function = selection if selection._has_function else None
    cut = _cut_of(selection, model, "selection") if selection._cuts else None
    log_detected = jnp.zeros(())
    if cut is not None:
        _require_passing(cut, catalogue)
        log_detected = jax.jit(log_detection)(_values(cut, catalogue), *cut.ends, cut.width)

    if injections is None and (edited := set(catalogue.cuts) & set(measured_roles(model))):
        catalogue.warn(
            f"cuts.{edited.pop()} selects on a measured value, and the fit does not correct for "
            "that. Make sure that it lies no further in than the selection."
        )

    integral: ClosedForm | Injections | FreshDraws
    if selection.injected is None:
        assert cut is not None
        integral = ClosedForm(cut)
    elif injections is None:
        size = (len(catalogue["name"]), selection.injected)
        integral = FreshDraws.of(measured_roles(model), *size, seed, cut, function)
    else:
        integral = _read_injections(injections, selection.injected, cut, model, catalogue, data)
    return Correction(integral, log_detected, function, selection.weights == "parent")


def approximation_for(selection: Selection, model: Model) -> Cut | None:
    """What it does not say of the coefficients, it takes from the true cut."""
    if not selection.reweight:
        return None
    edges = selection.approximation or selection
    edges = edges.model_copy(update={"coefficients": edges.coefficients or selection.coefficients})
    return _cut_of(edges, model, "selection.approximation")


def _cut_of(edges: Edges, model: Model, key: str) -> Cut:
    roles = measured_roles(model)
    if len(edges.coefficients or (1,)) != len(roles):
        raise InputError(
            f"Setting {key}.coefficients: give one number for each measured column, which here "
            f"means {len(roles)} ({listing(roles)}). The model selected takes several columns as "
            'columns.y=["x", "y"].'
        )
    return Cut.of(edges, roles)


def measured_roles(model: Model) -> tuple[str, ...]:
    roles = tuple(column.role for column in model.columns() if column.shiftable)
    if not roles:
        raise InputError(
            f"{type(model).__name__} has no measured column to select on. Mark it with "
            "Column(..., shiftable=True)."
        )
    return roles


def check_species(selection: Selection, model: Model, parameters: Parameters, data: Data) -> None:
    """At some parameters: that the model offers what the method needs of it."""
    if selection.method == "injections" and not selection.reweight:
        return
    roles, name = measured_roles(model), type(model).__name__
    n_objects = len(jax.tree.leaves(data.objects)[0])

    @jax.jit
    def drawn(
        level: float, parameters: Parameters, data: Data
    ) -> Sequence[Mapping[str, jax.Array]]:
        normals = {role: jnp.full(n_objects, level * (1 + i / 3)) for i, role in enumerate(roles)}
        return model._all_from_normals(parameters, normals, data)

    n_species = len(jax.eval_shape(model._all_densities, parameters, data))
    try:
        if n_species > 1 and not model._separates_weights():
            raise NotImplementedError
        line = [drawn(level, parameters, data) for level in (-3.0, -1.0, 1.0, 3.0)]
    except NotImplementedError:
        raise InputError(
            f"{name} must define from_normals for this selection, and be a MixtureModel if it has "
            "several species. Injections without reweighting need neither."
        ) from None
    if len(line[0]) != n_species:
        raise InputError(f"{name}.from_normals must give one mapping of columns for each species.")
    if selection.method == "closed-form":
        steps = np.diff([np.ravel(jax.tree.leaves(point)) for point in line], axis=0)
        if not np.allclose(steps, steps[0], rtol=1e-4, atol=0, equal_nan=True):
            raise InputError(
                f"The species of {name} are not normal, so their selection has no closed form. "
                "Use injections, or selection.method = fresh-draws."
            )
    if selection._has_function and not selection.reweight:
        points = [Data({**data.objects, **point[0]}, data.shared) for point in line]
        chances = np.exp([jax.jit(selection.log_detection)(parameters, p) for p in points])
        if set(np.unique(chances)) == {0, 1}:
            raise InputError(
                "log_detection is a step, which gives fresh draws no gradient. Make it smooth, as "
                "jbeams.selection.log_detection is with a width, or set reweight=True."
            )


def _values(cut: Cut, catalogue: Catalogue) -> np.ndarray:
    """One that only rounding puts beyond an edge counts as on it."""
    values = cut.value(catalogue)
    slack = 1e-14 * sum(
        abs(c * catalogue[r]) for c, r in zip(cut.coefficients, cut.roles, strict=True)
    )
    nearest = np.clip(values, *cut.ends)
    return np.where(np.abs(values - nearest) <= slack, nearest, values)


def _require_passing(cut: Cut, catalogue: Catalogue) -> None:
    if cut.width:
        return
    values, (lower, upper) = _values(cut, catalogue), cut.ends
    remedy = "Correct the cut, give it a selection.width, or remove the row."
    for beyond, end in (
        (values < lower, f"lower = {lower:g}"),
        (values > upper, f"upper = {upper:g}"),
    ):
        catalogue.reject(beyond, cut.roles, f"could not have passed selection.{end}. {remedy}")


def _read_injections(
    table: Table, injected: int, cut: Cut | None, model: Model, catalogue: Catalogue, data: Data
) -> Injections:
    plain = model._without_given_weights()
    skipped = {"confirmed"} if model._separates_weights() else set()
    columns = [c for c in plain.columns() if c.role in set(catalogue) - skipped]
    # A column may have the data's header or the model's own name.
    headers = {c.role: h for c in columns if (h := catalogue.headers.get(c.role, "")) in table}
    rows = Catalogue(table, [*columns, *_INJECTION_COLUMNS], headers)
    rows.require([column.role for column in columns])
    if injected < table.n_rows:
        raise InputError(
            f"Setting selection.injected = {injected}, but {table.source} has {table.n_rows} "
            f"detected objects: row {injected + 1} is one too many. Give the number drawn in all."
        )
    if cut is not None:
        _require_passing(cut, rows)
    for role, limits in catalogue.cuts.items():  # what the fit has cut counts as undetected
        if role in rows:
            rows.cut(role, *limits)
    with np.errstate(divide="ignore"):
        log_weights = np.log(rows.get("p_detect", 1.0)) - rows["log_q"]
    rows.reject(
        np.full(log_weights.size, np.isneginf(log_weights).all()),
        ["p_detect"],
        "is the only value, so nothing could be detected.",
    )
    rows.keep_only(columns)
    prepared = plain.prepare(rows)
    for name, labels in prepared.labels.items():
        if name != "share" and list(labels) != list(data.labels.get(name, labels)):
            raise InputError(
                f"{table.source} has the groups {listing(labels)}, but the data have "
                f"{listing(data.labels[name])}. Inject objects into the same ones."
            )
    return Injections.of(prepared, log_weights, injected)
