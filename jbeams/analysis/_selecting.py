"""From the settings of a selection, any cuts and any injections to their `Correction`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jbeams._errors import InputError, listing
from jbeams.analysis._agreement import Pieces
from jbeams.analysis._injections import Injected
from jbeams.analysis._limits import as_far_as_seen
from jbeams.analysis._preparation import Prepared
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._capabilities import HasKeptShares, SelfSelecting, Weighted
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._correction import Correction, clipped_reaches
from jbeams.likelihood._cuts import Cut, Edges, Selection, Window
from jbeams.likelihood._integrals import ClosedForm, FreshDraws, Injections, OwnShares
from jbeams.likelihood._limits import ABOVE, BELOW, has_limits, is_limit, role_of
from jbeams.likelihood._mixture import NormalSpecies
from jbeams.likelihood._pytrees import Static
from jbeams.likelihood._species import (
    from_normals,
    log_densities,
    measured_roles,
    name_of,
    normal_names,
    quadrature_size,
    species_of,
)
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import response_of

_MOST_FRESH_DRAWS = 10**7  # by default


def resolved(
    selection: Selection | None, model: Model, data: Data, has_injections: bool
) -> Selection | None:
    """Returns the selection with every default decided, or None if there is nothing to correct."""
    selection = selection or Selection()
    if not has_injections and selection == Selection():
        return None
    name, method = name_of(model), selection.method
    method = method or (
        "injections"
        if has_injections
        else "fresh-draws"
        if selection._has_function
        else "closed-form"
    )
    mixed, separate = len(species_of(model, data) or "ab") > 1, isinstance(model, Weighted)
    among_detected = isinstance(model, Weighted) and not model.weights_hold_in_parent()
    weights = selection.weights or ("detected" if among_detected else "parent")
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
        "With a quadrature, as of uncertain redshifts, injections describe all objects and a cut "
        "the detected ones, so neither approximates the other. Drop selection.reweight.": (
            has_injections and selection.reweight and quadrature_size(model, data)
        ),
        "selection.approximation is used only with selection.reweight=true.": (
            selection.approximation is not None and not selection.reweight
        ),
        f"{name} has no measured column to select on. Mark it with Column(..., shiftable=True).": (
            not measured_roles(model)
        ),
        f"selection.weights = detected needs the weights apart from the densities: make {name} a "
        "MixtureModel.": weights == "detected" and mixed and not separate,
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)

    injected = selection.injected
    if method == "fresh-draws" and injected is None:
        injected = max(min(4 * data.n_objects**2, _MOST_FRESH_DRAWS), 100 * data.n_objects)
    return selection.model_copy(update={"method": method, "weights": weights, "injected": injected})


def as_simulated(
    selection: Selection | None, model: Model, kept: Window, injected: Injected | None, data: Data
) -> Correction | None:
    """Returns all that a simulator needs. It can apply selections that no fit could allow for."""
    if selection is None and not kept:
        return None
    cut = _cut_of(selection, model, "selection") if selection and selection._cuts else None
    function = selection if selection and selection._has_function else None
    in_parent = selection is None or selection.weights == "parent"
    detection: Window = (cut,) if cut and not injected else ()  # injections have all passed it
    apart = kept and not in_parent and len(species_of(model, data) or ()) > 1
    windows = (_merged((*detection, *kept)), *([detection] if apart else []))
    integral = injected.integral if injected else ClosedForm()
    return Correction(cut, kept, windows, integral, {}, function, in_parent)


def correction_for(
    selection: Selection | None,
    prepared: Prepared,
    injected: Injected | None,
    pieces: Pieces,
    seed: int,
) -> Correction | None:
    """Builds the correction for a selection and cuts, and warns of a cut that it cannot correct."""
    model, catalogue, data = prepared.model, prepared.catalogue, prepared.data
    kept = measured_cuts(model, as_far_as_seen(prepared.catalogue, model))
    if selection is not None and (reason := _obstacle(selection, pieces)):
        raise InputError(reason)
    own = _known_cuts(pieces, kept) if selection is None else ()
    if len(own) < len(kept) and (reason := _obstacle_to_cuts(selection, kept, pieces)):
        others = [cut.roles[0] for cut in kept if all(cut is not each for each in own)]
        catalogue.warn(
            f"{listing([f'cuts.{role}' for role in others])}: a cut on a measured value is a "
            f"selection, and this fit does not correct for it, so it may be biased. {reason}"
        )
        kept = own
    if (correction := as_simulated(selection, model, kept, injected, data)) is None:
        return None
    if own and len(own) == len(kept):
        correction = replace(correction, integral=OwnShares())
    if correction.cut is not None and injected is not None:
        correction.cut.require_passed(injected.catalogue)
    return for_objects(correction, selection, prepared, seed)


def for_objects(
    correction: Correction, selection: Selection | None, prepared: Prepared, seed: int
) -> Correction:
    """Adds the arrays that go by object to a correction."""
    catalogue = prepared.catalogue
    earlier = {key: rows for key, rows in correction.by_object.items() if key == "normals"}
    correction = replace(correction, by_object=earlier)  # the rest was of another table
    if has_limits(prepared.data):
        correction, catalogue = within_the_cuts(correction, prepared)
    if correction.cut is not None:
        correction.cut.require_passed(catalogue)
    count, normals = prepared.data.n_objects, correction.by_object.get("normals", {})
    if selection is not None and selection.method == "fresh-draws":
        if {len(each) for each in normals.values()} != {count}:
            normals = FreshDraws.normals(prepared.model, count, selection.injected or 0, seed)
        correction = replace(
            correction, integral=FreshDraws(), by_object=correction.by_object | {"normals": normals}
        )
    return correction.for_data(prepared.data)


def measured_cuts(model: Model, cuts: Mapping[str, Sequence[float]]) -> Window:
    edges = {
        r: Edges(lower=cuts[r][0], upper=cuts[r][1])
        for r in measured_roles(model)
        if len(cuts.get(r, ())) == 2
    }
    return tuple(Cut.of(each, (role,)) for role, each in edges.items() if each._cuts)


def _known_cuts(pieces: Pieces, kept: Window) -> Window:
    if not (kept and isinstance(model := pieces.model, HasKeptShares) and pieces.terms_add_up):
        return ()
    return tuple(cut for cut in kept if cut.roles[0] in model.cut_roles())


def _merged(window: Window) -> Window:
    """Hard cuts on the same column become one, which has a closed form."""
    ranges: dict[str, tuple[float, float]] = {}
    others = []
    for cut in window:
        if cut.width or len(cut.used) > 1:
            others.append(cut)
            continue
        ((role, coefficient),) = cut.used.items()
        low, high = sorted(float(end) / coefficient for end in cut.ends)
        before = ranges.get(role, (low, high))
        ranges[role] = max(low, before[0]), min(high, before[1])
    alone = (Cut.of(Edges(lower=low, upper=high), (role,)) for role, (low, high) in ranges.items())
    return (*others, *alone)


def approximation_for(selection: Selection, model: Model) -> Cut | None:
    """What it does not say of the coefficients, it takes from the true cut."""
    if not selection.reweight:
        return None
    edges = selection.approximation or selection
    edges = edges.model_copy(update={"coefficients": edges.coefficients or selection.coefficients})
    return _cut_of(edges, model, "selection.approximation")


def _cut_of(edges: Edges, model: Model, key: str) -> Cut:
    roles, response = measured_roles(model), response_of(model.columns())
    if edges.coefficients is None and response is not None:
        along = tuple(float(role == response.role) for role in roles)
        edges = edges.model_copy(update={"coefficients": along})
    if len(edges.coefficients or (1,)) != len(roles):
        raise InputError(
            f"Setting {key}.coefficients: give one number for each measured column, which here "
            f"means {len(roles)} ({listing(roles)}). A model that takes several columns gets "
            'them as in columns.y=["x", "y"].'
        )
    return Cut.of(edges, roles)


def _obstacle_to_cuts(selection: Selection | None, kept: Window, pieces: Pieces) -> str | None:
    model = pieces.model
    if quadrature_size(model, pieces.data) and not (selection and selection.method == "injections"):
        known = listing(list(model.cut_roles())) if isinstance(model, HasKeptShares) else ""
        but = f", but for those on {known} in a fit without selection.*" if known else ""
        return f"Where a value is integrated out on nodes, no cut is{but}."
    if selection is not None and selection.method != "closed-form":
        return None
    if selection is None:
        remedy = _obstacle(Selection(method="closed-form"), pieces)
        if remedy:
            return remedy
    window = _merged((*([_cut_of(selection, model, "selection")] if selection else []), *kept))
    roles = [role for cut in window for role in cut.used]
    independent = type(model).from_normals is NormalSpecies.from_normals
    if len(window) == 1 or (independent and len(set(roles)) == len(roles)):
        return None
    return "The cuts together have no closed form. Use selection.method = fresh-draws."


def _obstacle(selection: Selection, pieces: Pieces) -> str | None:
    """Says what the model lacks for this method."""
    model, parameters, data = pieces.model, pieces.points[0], pieces.data
    name = name_of(model)
    if not model.is_density:
        return f"The chi2 of {name} is no density, so no selection can normalise it."
    if isinstance(model, SelfSelecting) and (setting := model.own_selection()):
        return (
            f"The model {name} has a selection of its own, and takes no other. With "
            f"{setting}=false it takes the settings selection.*."
        )
    if not pieces.terms_add_up:
        return f"The model {name} deals with selection in its own log_terms, and takes no other."
    if selection.method == "injections" and not selection.reweight:
        return None
    n_species = len(jax.eval_shape(functools.partial(log_densities, model), parameters, data))
    try:
        if n_species > 1 and not isinstance(model, Weighted):
            raise NotImplementedError
        line = [_drawn(level, parameters, data, Static(model)) for level in (-3.0, -1.0, 1.0, 3.0)]
    except NotImplementedError:
        return (
            f"{name} must define from_normals for this selection, and be a MixtureModel if it has "
            "several species. Injections without reweighting need neither."
        )
    roles = measured_roles(model)
    if len(line[0]) != n_species or any(role not in each for role in roles for each in line[0]):
        return f"{name}.from_normals must give a mapping with {listing(roles)} for each species."
    steps = np.diff([np.concatenate(jax.tree.leaves(point)) for point in line], axis=0)
    straight = np.allclose(steps, steps[0], rtol=1e-4, atol=0, equal_nan=True)
    if selection.method == "closed-form" and not straight:
        return (
            f"The species of {name} are not normal, so their selection has no closed form. "
            "Use injections, or selection.method = fresh-draws."
        )
    if fault := pieces.fault_of_from_normals():
        return f"{fault} A selection needs both. Mend that, or describe it by injections."
    if selection._has_function and not selection.reweight:
        points = [data.with_objects(point[0]) for point in line]
        chances = np.exp([jax.jit(selection.log_detection)(parameters, p) for p in points])
        if set(np.unique(chances)) == {0, 1}:
            return (
                "log_detection is a step, which gives fresh draws no gradient. Make it smooth, as "
                "jbeams.selection.log_detection is with a width, or set reweight=True."
            )
    return None


@compiled_quickly
def _drawn(
    level: float, parameters: Parameters, data: Data, given: Static
) -> Sequence[Mapping[str, jax.Array]]:
    model = given.value
    names = enumerate(normal_names(model))
    normals = {name: jnp.full(data.n_objects, level * (1 + i / 3)) for i, name in names}
    return from_normals(model, parameters, normals, data)


def within_the_cuts(correction: Correction, prepared: Prepared) -> tuple[Correction, Catalogue]:
    """Clips each limit's range to the cuts, and moves the catalogue's limits inside them."""
    role, data, cut = role_of(prepared.model), prepared.data, correction.cut
    on_it = cut is not None and role in cut.used
    smooth = correction.function is not None or (cut is not None and on_it and bool(cut.width))
    correction = replace(correction, varies_in_limits=smooth)
    injected = isinstance(correction.integral, Injections)
    if injected and smooth and quadrature_size(prepared.model, data):
        raise InputError("With injections and a quadrature, limits need a cut without a width.")
    if injected and not on_it:
        prepared.catalogue.warn(
            f"The injections do not say how detection depends on the unseen {role} of a limit, so "
            "it is taken not to. If it does, state that cut too, as selection.lower or upper."
        )
    below, above = clipped_reaches(correction, data, role).values()
    prepared.catalogue.reject(
        is_limit(data) & ~(below + above > 0),
        [role],
        "is a limit that leaves no value within the selection. A threshold gives either limits or "
        "a cut, never both.",
    )
    inside = data[role] + np.clip(0, -below, above) * (1 + 1e-9)
    return (
        replace(correction, by_object=correction.by_object | {BELOW: below, ABOVE: above}),
        prepared.catalogue.with_values(role, inside),
    )
