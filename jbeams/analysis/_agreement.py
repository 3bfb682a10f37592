"""Checks that the pieces which a user's model supplies apart describe one distribution."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jbeams._errors import InputError
from jbeams.analysis._limits import arrays
from jbeams.analysis._preparation import Prepared
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood import _species as species
from jbeams.likelihood._capabilities import SelfSelecting, Weighted
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import conditionals, role_of
from jbeams.likelihood._pytrees import Static
from jbeams.mixture import log_likelihoods

_DENSITIES = ("log_terms", "species_log_densities", "log_densities")
_SIMULATORS = ("from_normals", "species_from_normals", "simulate")
_OBJECTS, _DRAWS = 4, 20_000
_SIGNIFICANT = 6  # standard errors: by chance, in under one fit of a million

_log_terms = compiled_quickly(Likelihood.log_terms)


@dataclass(frozen=True)
class Pieces:
    """A model's density, simulator and `prepare`, to be tried at some `points` of the parameters.

    The tests hold the built-in pieces to the same checks, so a fit tries only those of a user.
    """

    prepared: Prepared
    points: Sequence[Parameters]

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def data(self) -> Data:
        return self.prepared.data

    @functools.cached_property
    def terms_add_up(self) -> bool:
        """Whether `log_terms` are just the weights plus the densities, which a limit or a
        selection takes in their place."""
        if not (
            isinstance(self.model, Weighted) and self._has_own("log_terms", "species_log_densities")
        ):
            return True
        likelihood = Likelihood(self.data, self.model)
        return all(_are_close(*_terms_both_ways(p, likelihood)) for p in self.points)

    @functools.cached_property
    def reads_measurements(self) -> bool:
        """Whether the density follows the measured columns of `Data`, which systematics and
        simulations replace. It does not if it reads something that `prepare` made of them."""
        catalogue = copy.copy(self.prepared.catalogue)
        roles = [r for r in species.measured_roles(self.model) if r in catalogue and r in self.data]
        if not (roles and self._has_own("prepare")):
            return True
        catalogue.warnings, moves = [], {}
        for role in roles:  # towards the greatest, so that the values stay allowed
            moves[role] = np.nan_to_num(np.nanmax(catalogue[role]) - catalogue[role]) / 10
            catalogue = catalogue.with_values(role, catalogue[role] + moves[role])
        moved = self.data.with_objects({role: self.data[role] + moves[role] for role in roles})
        try:
            right = arrays(self.model, catalogue)
        except InputError:
            return True
        if are_equal(right, moved):
            return True
        pair = [Likelihood(data, self.model) for data in (right, moved)]
        return all(_are_close(*(_log_terms(each, p) for each in pair)) for p in self.points)

    def require_normal_response(self) -> None:
        """Checks that each species is normal in the response, as limits need."""
        name = species.name_of(self.model)
        if not (self.model.is_density and self.terms_add_up):
            raise InputError(f"The model {name} has terms of its own that take no limits.")
        both = _densities_both_ways(self.points[0], Likelihood(self.data, self.model))
        if not _are_close(*both, tolerance=1e-5):
            raise InputError(
                f"Limits need species that are normal in {role_of(self.model)}, and those of "
                f"{name} are not."
            )

    def fault_of_from_normals(self) -> str | None:
        return self._fault("from_normals")

    def fault_of_simulate(self) -> str | None:
        """A selection of the model's own may be simulated exactly, and fitted only nearly so."""
        if isinstance(self.model, SelfSelecting) and self.model.own_selection():
            return None
        return self._fault("simulate")

    def _fault(self, simulator: str) -> str | None:
        model, roles = self.model, species.measured_roles(self.model)
        comparable = model.is_density and roles and all(role in self.data.objects for role in roles)
        if not (
            comparable and self._has_own(*_DENSITIES, *_SIMULATORS) and self.reads_measurements
        ):
            return None
        few = Likelihood(self.data, model).of_some(np.arange(min(_OBJECTS, self.data.n_objects)))
        # It may have no simulator, or rows that cannot be taken apart. Its use shows other faults.
        with contextlib.suppress(Exception):
            for point in self.points[:2]:
                found = jax.device_get(_steps(point, Static(simulator), few))
                for place, step in enumerate(found):
                    if _drift(*step) > _SIGNIFICANT:
                        return self._described(simulator, place if len(found) > 1 else None)
        return None

    def _described(self, simulator: str, place: int | None) -> str:
        names = species.species_of(self.model, self.data)
        which = f", for the species {names[place]}" if names and place is not None else ""
        density = next((name for name in _DENSITIES if self._has_own(name)), "density")
        drawer = next((n for n in (simulator, *_SIMULATORS) if self._has_own(n)), "simulator")
        name = type(self.model).__name__
        return f"The {density} of {name} does not describe what its {drawer} draws{which}."

    def _has_own(self, *methods: str) -> bool:
        own = (
            kind for kind in type(self.model).__mro__ if not kind.__module__.startswith("jbeams.")
        )
        return any(name in vars(kind) for kind in own for name in methods)


def are_equal(one: Any, other: Any) -> bool:
    """Says whether two pytrees have the same form and the same arrays."""
    (ours, form), (theirs, other_form) = jax.tree.flatten(one), jax.tree.flatten(other)
    return form == other_form and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]


def _are_close(*pair: Any, tolerance: float = 1e-9) -> bool:
    return np.allclose(pair[0], pair[1], tolerance, tolerance, equal_nan=True)


def _at_a_node(parameters: Parameters, likelihood: Likelihood) -> tuple[Model, Data]:
    return likelihood.model, likelihood.at_drawn_nodes(jax.random.key(0), parameters, False).data


@compiled_quickly
def _terms_both_ways(parameters: Parameters, likelihood: Likelihood) -> tuple[Array, Array]:
    model, data = _at_a_node(parameters, likelihood)
    parts = (each(model, parameters, data) for each in (species.log_weights, species.log_densities))
    return model.log_terms(parameters, data), species.as_terms(*parts)


@compiled_quickly
def _densities_both_ways(parameters: Parameters, likelihood: Likelihood) -> tuple[Array, Array]:
    model, data = likelihood.model, likelihood.data
    role, normals = role_of(model), conditionals(model, parameters, data)
    moved = data[role] + jnp.sqrt(normals[0].variance)
    expected = [rest + log_normal_by_variance(moved - mean, v) for rest, mean, v in normals]
    found = species.log_densities(model, parameters, data.with_objects({role: moved}))
    return jnp.stack(expected), jnp.stack(found)


@compiled_quickly
def _steps(parameters: Parameters, simulator: Static, likelihood: Likelihood) -> list[Any]:
    """Returns draws, a proposal from each, and the log of the ratio of their densities.

    That is for each species of `from_normals`, or for all that `simulate` draws.
    """
    model, data = _at_a_node(parameters, likelihood)
    roles, names = species.measured_roles(model), species.normal_names(model)

    def draw(key: Array) -> Sequence[Mapping[str, Array]]:
        if simulator.value == "simulate":
            return [model.simulate(key, parameters, data)]
        normals = jax.random.normal(key, (len(names), data.n_objects))
        return species.from_normals(model, parameters, dict(zip(names, normals, strict=True)), data)

    def log_density(place: int, columns: Mapping[str, Array]) -> Array:
        at = data.with_objects({role: v for role, v in columns.items() if role in data.objects})
        if simulator.value == "simulate":
            return log_likelihoods(model.log_terms(parameters, at))
        return species.log_densities(model, parameters, at)[place]

    found = []
    for place, drawn in enumerate(jax.vmap(draw)(jax.random.split(jax.random.key(0), _DRAWS))):
        # A difference of two other draws is symmetric, has their scales, and keeps counts whole.
        moved = {r: drawn[r] + jnp.roll(drawn[r], 1, 0) - jnp.roll(drawn[r], 2, 0) for r in roles}
        both = jax.tree.map(lambda *v: jnp.stack(v), dict(drawn), {**drawn, **moved})
        before, after = jax.vmap(jax.vmap(functools.partial(log_density, place)))(both)
        found.append(([both[role] for role in roles], after - before))
    return found


def _drift(columns: Sequence[np.ndarray], log_ratios: np.ndarray) -> float:
    """Returns the most, in standard errors, that a step of a Markov chain moves any moment.

    A step with the acceptance of Barker (1965) leaves draws from the density as they are. It needs
    neither the density's normalisation nor its slopes.
    """
    scores = []
    for both in columns:  # before and after, by draw and object
        ordered = np.sort(both[0], axis=0)
        ranks = [np.searchsorted(ordered[:, i], both[..., i]) for i in range(ordered.shape[1])]
        scores.append(special.ndtri((np.stack(ranks, axis=-1) + 1) / (_DRAWS + 2)).clip(-3, 3))
    products = (a * b for a, b in itertools.combinations_with_replacement(scores, 2))
    moments = np.array([*scores, *products, *(score**4 for score in scores)])
    moves = np.nan_to_num(special.expit(log_ratios)) * (moments[:, 1] - moments[:, 0])
    # Neighbours share the draws of their proposals, so the error comes from batches.
    batches = moves.reshape(len(moves), 200, -1).mean(axis=-1)
    return float(np.max(np.abs(batches.mean(axis=1)) / (batches.std(axis=1) / 200**0.5 + 1e-12)))
