"""The steps of the likelihood, forwards: draw species and values, add systematics, and select.

Each object keeps its other columns, and is drawn again until it is detected and kept. That is the
catalogue that the likelihood describes.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbeams._errors import InputError
from jbeams.inference._programs import compiled
from jbeams.likelihood import _species as species
from jbeams.likelihood._capabilities import SelfSelecting, Weighted
from jbeams.likelihood._contract import ATTEMPTS, Data, Parameters, merged
from jbeams.likelihood._correction import Correction, pooled
from jbeams.likelihood._cuts import Window
from jbeams.likelihood._integrals import Injections, Integrand, mean_offsets
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._mixture import is_plainly_normal
from jbeams.likelihood._systematics import COEFFICIENTS, Offsets
from jbeams.selection import SelectedMultivariateNormal

Columns = dict[str, Array]

TRUE_SPECIES = "true_species"
INJECTION = "injection"
"""With injections, the index of the one that stands for each object."""

# A probability of detection of 1e-4 needs a tenth of these.
MOST_ATTEMPTS = 100_000
_AT_ONE_NODE = 1000
_METROPOLIS_STEPS = 100
_WORK, _LEAST_ATTEMPTS = 50_000, 20


def attempts_for(n_objects: int) -> int:
    """Returns few enough attempts for a check or a figure, which can do without rare objects."""
    return max(_WORK // n_objects, _LEAST_ATTEMPTS)


@compiled
def simulate(key: Array, parameters: Parameters, attempts: Any, likelihood: Likelihood) -> Columns:
    """Returns the measured columns, with NaN for an object that all `attempts` fail to detect."""
    if likelihood.correction and isinstance(
        injections := likelihood.correction.integral, Injections
    ):
        return _from_injections(key, injections, *likelihood.integrand(parameters))
    if species.quadrature_size(likelihood.model, likelihood.data):
        return _by_way_of_nodes(key, parameters, attempts, likelihood)
    model, data = likelihood.model, merged(likelihood.data, Data({}, {ATTEMPTS: attempts}))
    likelihood = replace(likelihood, data=data)
    if likelihood.correction is not None:
        return _until_kept(key, *likelihood.integrand(parameters), attempts)
    if likelihood.dense is not None:
        drawn: Mapping[str, Array] = likelihood.dense.simulate(key, model, parameters, data)
    else:
        drawn = model.simulate(key, parameters, data)
    return _as_measured(drawn, likelihood.offsets(parameters))


def with_coefficients(key: Array, parameters: Parameters, count: int) -> tuple[Array, Parameters]:
    """Draws the coefficients of `count` systematics, if need be, and returns a new key too."""
    if not count or jnp.shape(parameters.get(COEFFICIENTS, 0)) == (count,):
        return key, parameters
    key, own = jax.random.split(key)
    return key, {**parameters, COEFFICIENTS: -jax.random.normal(own, (count,))}


def with_injected(data: Data, drawn: Mapping[str, Any], simulated: Likelihood) -> Data:
    """Adds the other columns of any injections that were drawn, which were selected on too."""
    if INJECTION not in drawn or simulated.correction is None:
        return data
    injections = simulated.correction.integral
    assert isinstance(injections, Injections)
    rows = injections.rows(jnp.asarray(drawn[INJECTION])).objects
    return data.with_objects({key: v for key, v in rows.items() if key in data.objects})


def log_detected(correction: Correction, of: Integrand, columns: Mapping[str, Array]) -> Array:
    """Returns the log-probability that a cut or a function detects objects with other `columns`."""
    known = {role: jnp.nan_to_num(values) for role, values in columns.items()}
    return correction.log_detection(of.parameters, of.data.with_objects(known))


def _as_measured(drawn: Mapping[str, Array], offsets: Offsets) -> Columns:
    return {role: v - offsets[role] if role in offsets else v for role, v in drawn.items()}


def _by_way_of_nodes(
    key: Array, parameters: Parameters, attempts: Any, likelihood: Likelihood
) -> Columns:
    """An object keeps its node until it is detected, and gets another if a cut then removes it.
    So it does at a node where it is hardly ever detected."""
    correction, data = likelihood.correction, likelihood.data
    cuts = correction.kept if correction else ()
    detects = correction is not None and (correction.cut or correction.function) is not None
    uncut = replace(likelihood, correction=replace(correction, kept=()) if detects else None)  # type: ignore[type-var]
    most = jnp.minimum(attempts, _AT_ONE_NODE)
    first = species.measured_roles(likelihood.model)[0]

    def attempt(number: Array, _: None) -> tuple[Columns, Array, None]:
        node_key, own_key = jax.random.split(jax.random.fold_in(key, number))
        at = uncut.at_drawn_nodes(node_key, parameters, given_data=False)
        drawn = simulate(own_key, parameters, most, at)
        trial = {r: v - (at.data[r] - data[r]) if r in data else v for r, v in drawn.items()}
        kept = jnp.where(jnp.isnan(trial[first]), attempts == most, _passes(cuts, trial))
        return trial, kept, None

    return first_accepted(attempt, None, most)


def first_accepted(attempt: Callable[[Array, Any], Any], carried: Any, most: Any) -> Columns:
    """Returns each object's first draw that is accepted, or NaN after the `most` attempts.

    `attempt(number, carried)` gives columns, whether each row is accepted, and what to carry on.
    If `most` goes by object, it ends when none that is left has any attempts left.
    """
    attempt = jax.jit(attempt)  # traced once, for its shapes and for the loop

    def step(state: Any) -> Any:
        number, found, done, carried = state
        trial, accepted, carried = attempt(number, carried)
        found = jax.tree.map(lambda old, new: jnp.where(done, old, new), found, trial)
        return number + 1, found, done | accepted, carried

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.array(0), carried)[:2])
    start: Any = (jnp.array(0), *empty, carried)
    _, found, done, _ = jax.lax.while_loop(lambda s: jnp.any((s[0] < most) & ~s[2]), step, start)
    return {r: v if r == TRUE_SPECIES else jnp.where(done, v, jnp.nan) for r, v in found.items()}


def _passes(cuts: Window, columns: Columns) -> Any:
    return sum(cut.log_passing(columns) for cut in cuts) == 0


def _until_kept(key: Array, correction: Correction, of: Integrand, attempts: Any) -> Columns:
    model, parameters, data = of[:3]
    count = data.n_objects
    # Where the weights hold among detected objects, an object that is missed keeps its species.
    weights = species.log_weights(model, parameters, data) if isinstance(model, Weighted) else []
    # A model that selects itself sees to that.
    selects_itself = isinstance(model, SelfSelecting) and bool(model.own_selection())
    held = not selects_itself and (
        len(weights) == 1 or (bool(weights) and not correction.in_parent)
    )
    parts = len(species.components_of(model, parameters)) or 1  # but not its component
    draw, is_detected = _drawer(correction, of, held)

    def new_species(key: Array) -> Array:
        return species.draw_species(key, weights, count) if held else jnp.zeros(count, int)

    def attempt(number: Array, carried: tuple[Array, Array]) -> tuple[Columns, Array, Any]:
        kinds, left = carried
        draw_key, seen_key, species_key = jax.random.split(jax.random.fold_in(key, number), 3)
        drawn = draw(jax.lax.select(number == 0, key, draw_key), kinds, left)
        trial = _as_measured(drawn, of.offsets)
        chance = 1.0 if is_detected else jnp.exp(log_detected(correction, of, trial))
        seen = jax.random.uniform(seen_key, (count,)) < chance
        if held and len(weights) > 1:
            if TRUE_SPECIES not in trial:
                raise InputError(
                    f"To be selected, the objects of {species.name_of(model)}.simulate need their "
                    f"{TRUE_SPECIES}, as an index. Give that too, or leave it to from_normals."
                )
            seen &= trial[TRUE_SPECIES] == kinds
        fresh = new_species(species_key)
        kinds = jnp.where(seen, fresh, kinds - kinds % parts + fresh % parts)
        accepted = seen & _passes(correction.kept, trial)
        return trial, accepted, (kinds, jnp.where(accepted, 0, left))

    first = new_species(jax.random.fold_in(key, 2**31)), jnp.full(count, attempts)
    return first_accepted(attempt, first, attempts)


def _drawer(
    correction: Correction, of: Integrand, held: bool
) -> tuple[Callable[[Array, Array, Array], Columns], bool]:
    """Returns a function that draws objects, and whether all that it draws are detected.

    It takes a key, and each object's species and `ATTEMPTS`. Those that are found already get none,
    so that a model's own selection does not wait for them.
    """
    model, parameters, data = of[:3]

    def by_the_model(key: Array, _: Array, attempts: Array) -> Columns:
        return dict(model.simulate(key, parameters, merged(data, Data({}, {ATTEMPTS: attempts}))))

    if not held or not species.follows(model, "simulate", "species_from_normals"):
        return by_the_model, False
    if correction.cut is None or not is_plainly_normal(model):
        return lambda key, kinds, _: species.draw_as(key, kinds, model, parameters, data), False
    cut = correction.cut.moved(of.offsets)

    def beyond_the_cut(key: Array, kinds: Array, _: Array) -> Columns:
        """Draws detected objects directly, so a cut may lie however far out."""

        def at(level: float) -> Array:
            normals = dict.fromkeys(cut.roles, jnp.full(kinds.shape, level))
            each = species.from_normals(model, parameters, normals, data)
            own = [jnp.choose(kinds, [e[role] for e in each], mode="clip") for role in cut.roles]
            return jnp.stack(own, axis=-1)

        cov = jax.vmap(jnp.diag)((at(1.0) - at(0.0)) ** 2)
        edges = dict(zip(("lower", "upper"), cut.ends, strict=True))
        drawn = SelectedMultivariateNormal(at(0.0), cov, cut.coefficients, width=cut.width, **edges)
        return dict(zip(cut.roles, drawn.sample(key).T, strict=True)) | {TRUE_SPECIES: kinds}

    return beyond_the_cut, True


def _from_injections(
    key: Array, injections: Injections, correction: Correction, of: Integrand
) -> Columns:
    """Resamples the injections by the model's density, since only they show what is detected."""
    model, parameters, count = of.model, of.parameters, of.data.n_objects
    species_key, first_key, walk_key = jax.random.split(key, 3)
    log_shares = injections.log_shares(of, injections.sums(of))
    weights = correction.normalised(
        species.log_weights(model, parameters, of.data), pooled(of, log_shares)
    )
    among_kept = [weight + share for weight, share in zip(weights, log_shares, strict=False)]
    kinds, usual = species.draw_species(species_key, among_kept, count), mean_offsets(of.offsets)
    terms = injections.log_terms(of, usual)[: len(weights)]
    totals = [jnp.cumsum(jax.nn.softmax(each)) for each in terms]

    def proposed(key: Array) -> Array:
        levels = 1 - jax.random.uniform(key, (count,))
        return jnp.choose(kinds, [jnp.searchsorted(t, levels * t[-1]) for t in totals], mode="clip")

    def log_ratio(indices: Array) -> Array:
        rows = injections.rows(indices)
        own, mean = (
            jnp.choose(
                kinds, species.integrated_log_densities(model, parameters, rows, o), mode="clip"
            )
            for o in (of.offsets, usual)
        )
        return own - mean

    def step(indices: Array, key: Array) -> tuple[Array, None]:
        """Takes a Metropolis step from the distribution at the mean offset to each object's own."""
        trial_key, test_key = jax.random.split(key)
        trial, slack = proposed(trial_key), jax.random.exponential(test_key, (count,))
        return jnp.where(log_ratio(trial) + slack > log_ratio(indices), trial, indices), None

    indices = proposed(first_key)
    if injections.spreads:
        indices, _ = jax.lax.scan(step, indices, jax.random.split(walk_key, _METROPOLIS_STEPS))
    rows = injections.rows(indices)
    measured = {role: rows[role] for role in species.measured_roles(model)}
    return measured | {TRUE_SPECIES: kinds, INJECTION: indices}
