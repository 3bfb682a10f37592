"""A model's terms for the objects that are detected and then kept by the setting `cuts`.

With weights w, densities p, a probability S of detection, and shares Z of each species that are
detected and K that are also kept, the term of species k is

    w_k p_k S / Σ_j w_j K_j                  if the weights hold in the parent population,
    w_k p_k S / (Z_k Σ_j w_j K_j / Z_j)      if they hold among the detected objects.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.inference._programs import compiled_quickly
from jbeams.inference._tracing import namespace
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._cuts import Cut, Selection, Window
from jbeams.likelihood._integrals import ClosedForm, FreshDraws, Injections, Integrand, OwnShares
from jbeams.likelihood._limits import (
    ABOVE,
    BELOW,
    Nodes,
    has_limits,
    is_limit,
    log_densities,
    nodes_in_range,
    role_of,
)
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._species import as_terms, components_of, log_weights
from jbeams.likelihood._systematics import Offsets, shifted
from jbeams.mixture import log_likelihoods
from jbeams.mixture._sums import log_weighted_sum

_log_passing = compiled_quickly(Cut.log_passing)


@pytree
class Correction:
    """A selection, and the way to its integrals.

    Attributes:
        cut, function: S. With injections both may be None, since S does not depend on parameters.
        kept: The setting `cuts`, as far as it is on measured columns.
        windows: What the integral for K must pass; then that for Z, if it is needed apart.
        by_object: Any `normals` of fresh draws, the `log_detection` under a soft cut, and the
            part of each limit's range that passes the sharp cuts.
        varies_in_limits: Whether S changes smoothly within the range of a limit.
    """

    cut: Cut | None
    kept: Window
    windows: tuple[Window, ...]
    integral: ClosedForm | Injections | FreshDraws | OwnShares
    by_object: dict[str, Any]
    function: Selection | None = static()
    in_parent: bool = static()
    varies_in_limits: bool = static(default=False)

    def for_data(self, data: Data) -> "Correction":
        """Adds what follows from the measured values alone."""
        if self.cut is None or not np.any(self.cut.width):
            return self
        found = _log_passing(self.cut, {role: data[role] for role in self.cut.roles})
        return replace(self, by_object=self.by_object | {"log_detection": found})

    def at_node(self, data: Data) -> "Correction":
        """Returns the correction at a quadrature's node, which moves the measured values."""
        if self.cut is None or isinstance(self.integral, Injections):
            return self
        return replace(
            self, by_object=self.by_object | {"log_detection": self.cut.log_passing(data)}
        )

    def narrowed(self, data: Data) -> Data:
        if not has_limits(data):
            return data
        return data.with_objects({key: self.by_object[key] for key in (BELOW, ABOVE)})

    def approximated(self, cut: Cut) -> "Correction":
        cheap = {name: rows for name, rows in self.by_object.items() if name != "normals"}
        return replace(self, windows=((cut,),), integral=ClosedForm(), by_object=cheap)

    def integrand(
        self, model: Model, parameters: Parameters, data: Data, offsets: Offsets
    ) -> Integrand:
        normals = self.by_object.get("normals", {})
        return Integrand(model, parameters, data, offsets, self.windows, self.function, normals)

    def sums(self, of: Integrand) -> Any:
        """Returns the part of the integral that does not go object by object."""
        return self.integral.sums(of) if isinstance(self.integral, Injections) else None

    def log_terms(self, of: Integrand, log_shares: Sequence[Array]) -> Array:
        model, parameters = of.model, of.parameters
        moved = self.narrowed(shifted(of.data, of.offsets))
        detected = self.by_object.get("log_detection", 0)
        if self.function is not None:
            detected = self.function.log_detection(parameters, of.data)
        weights = self.normalised(log_weights(model, parameters, moved), pooled(of, log_shares))
        densities = [density + detected for density in log_densities(model, parameters, moved)]
        if self.varies_in_limits and has_limits(moved):
            masses = (log_weighted_sum(n.log_densities, n.weights) for n in self.in_ranges(of))
            densities = [
                jnp.where(is_limit(moved), *pair) for pair in zip(masses, densities, strict=True)
            ]
        return as_terms(weights, densities)

    def in_ranges(self, of: Integrand) -> list[Nodes]:
        """Returns each species' nodes within the range of each limit, with S in their densities."""
        role, moved = role_of(of.model), self.narrowed(shifted(of.data, of.offsets))
        edges, width, offset = [], 0, of.offsets.get(role, 0)
        if (cut := self.cut) is not None:
            edges = [moved[role] + each for each in _distances_to_ends(cut, of.data, role)]
            width = cut.width / jnp.abs(cut.coefficients[cut.roles.index(role)])

        def log_detection(values: Array) -> Array:
            return self.log_detection(of.parameters, of.data.with_objects({role: values - offset}))

        return [
            n._replace(log_densities=n.log_densities + jax.vmap(log_detection)(n.values))
            for n in nodes_in_range(of.model, of.parameters, moved, edges, width)
        ]

    def log_detection(self, parameters: Parameters, data: Data) -> Array:
        """Returns log S of objects with these measured values, by the cut or the function."""
        if self.function is not None:
            return self.function.log_detection(parameters, data)
        return jnp.zeros(data.n_objects) if self.cut is None else self.cut.log_passing(data)

    def normalised(self, weights: Sequence[Array], log_shares: Sequence[Array]) -> list[Array]:
        """Returns each log-weight less the logarithm of its term's denominator."""
        kept, detected = log_shares[: len(weights)], log_shares[-len(weights) :]
        if not self.in_parent:
            weights = [weight - share for weight, share in zip(weights, detected, strict=True)]
            if len(self.windows) == 1:
                return list(weights)
        parts = jnp.broadcast_arrays(*(w + share for w, share in zip(weights, kept, strict=True)))
        total = log_likelihoods(jnp.stack(parts, axis=-1))
        return [weight - total for weight in weights]

    def sensitivity(self, of: Integrand) -> tuple[Array, list[Array], list[Array]]:
        """Returns the log-likelihood, each log Z, and the number of objects that each Z divides."""
        log_shares = self.integral.log_shares(of, self.sums(of))
        value, slopes = jax.value_and_grad(
            lambda logs: log_likelihoods(self.log_terms(of, logs)).sum()
        )(log_shares)
        return value, log_shares, [-slope for slope in slopes]


def pooled(of: Integrand, log_shares: Sequence[Array]) -> list[Array]:
    """Each component gets the detected share of the whole species that it is part of."""
    if len(parts := components_of(of.model, of.parameters)) < 2:
        return list(log_shares)
    groups = (log_shares[i : i + len(parts)] for i in range(0, len(log_shares), len(parts)))
    sums = (functools.reduce(jnp.logaddexp, map(jnp.add, parts, group)) for group in groups)
    return [total for total in sums for _ in parts]


@np.errstate(divide="ignore", invalid="ignore")
def clipped_reaches(correction: Correction, data: Data, role: str) -> dict[str, Any]:
    """Returns the part of each limit's range that passes the sharp cuts.

    It may lie to one side of the value in the table, so that one of the two is negative.
    """
    xp, below, above = namespace(correction, data), data[BELOW], data[ABOVE]
    for cut in (*correction.kept, *([correction.cut] if correction.cut else [])):
        if role in cut.roles:
            idle = (xp.asarray(cut.coefficients)[cut.roles.index(role)] == 0) | (cut.width > 0)
            low, high = _distances_to_ends(cut, data, role)
            below = xp.where(idle, below, xp.minimum(below, -low))
            above = xp.where(idle, above, xp.minimum(above, high))
    return {BELOW: xp.where(is_limit(data), below, 0), ABOVE: xp.where(is_limit(data), above, 0)}


def _distances_to_ends(cut: Cut, data: Data, role: str) -> tuple[Any, Any]:
    """Returns the moves of one column that would put each object on the cut's edges, in order."""
    xp = namespace(cut, data)
    steepness = xp.asarray(cut.coefficients)[cut.roles.index(role)]
    moves = [(end - xp.asarray(cut.value(data))) / steepness for end in cut.ends]
    return xp.minimum(*moves), xp.maximum(*moves)
