"""A model's terms for the objects that are detected and then kept by the setting `cuts`.

With weights w, densities p, a probability S of detection, and shares Z of each species that are
detected and K that are also kept, the term of species k is

    w_k p_k S / Σ_j w_j K_j                  if the weights hold in the parent population,
    w_k p_k S / (Z_k Σ_j w_j K_j / Z_j)      if they hold among the detected objects.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.inference._programs import compiled_quickly
from jbeams.inference._tracing import namespace
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._limits import ABOVE, BELOW, has_limits, is_limit, log_densities
from jbeams.likelihood._pytrees import static
from jbeams.likelihood._selection.cuts import Cut, Selection, Window
from jbeams.likelihood._selection.injections import Injections
from jbeams.likelihood._selection.integrals import ClosedForm, FreshDraws, Integrand, OwnShares
from jbeams.likelihood._species import components_of, log_weights
from jbeams.likelihood._systematics import Offsets, shifted
from jbeams.mixture import log_likelihoods

_log_passing = compiled_quickly(Cut.log_passing)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correction:
    """A selection, and the way to its integrals.

    Attributes:
        cut, function: S. With injections both may be None, since S does not depend on parameters.
        kept: The setting `cuts`, as far as it is on measured columns.
        windows: What the integral for K must pass; then that for Z, if it is needed apart.
        by_object: Any `normals` of fresh draws, the `log_detection` under a soft cut, and the
            part of each limit's range that passes the cuts.
    """

    cut: Cut | None
    kept: Window
    windows: tuple[Window, ...]
    integral: ClosedForm | Injections | FreshDraws | OwnShares
    by_object: dict[str, Any]
    function: Selection | None = static()
    in_parent: bool = static()

    def for_data(self, data: Data) -> "Correction":
        """With what follows from the measured values alone."""
        if self.cut is None or not np.any(self.cut.width):
            return self
        found = _log_passing(self.cut, {role: data[role] for role in self.cut.roles})
        return replace(self, by_object=self.by_object | {"log_detection": found})

    def at_node(self, data: Data) -> "Correction":
        """In pure JAX, for a quadrature, which moves the measured values."""
        if self.cut is None:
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
        """The part of the integral that does not go object by object."""
        return self.integral.sums(of) if isinstance(self.integral, Injections) else None

    def log_terms(self, of: Integrand, log_shares: Sequence[Array]) -> Array:
        model, parameters = of.model, of.parameters
        moved = self.narrowed(shifted(of.data, of.offsets))
        detected = self.by_object.get("log_detection", 0)
        if self.function is not None:
            detected = self.function.log_detection(parameters, of.data)
        weights = self.normalised(log_weights(model, parameters, moved), pooled(of, log_shares))
        parts = zip(weights, log_densities(model, parameters, moved), strict=True)
        return jnp.stack([weight + density + detected for weight, density in parts], axis=-1)

    def normalised(self, weights: Sequence[Array], log_shares: Sequence[Array]) -> list[Array]:
        """Each log-weight less the logarithm of its term's denominator."""
        kept, detected = log_shares[: len(weights)], log_shares[-len(weights) :]
        if not self.in_parent:
            weights = [weight - share for weight, share in zip(weights, detected, strict=True)]
            if len(self.windows) == 1:
                return list(weights)
        parts = jnp.broadcast_arrays(*(w + share for w, share in zip(weights, kept, strict=True)))
        total = log_likelihoods(jnp.stack(parts, axis=-1))
        return [weight - total for weight in weights]

    def sensitivity(self, of: Integrand) -> tuple[Array, list[Array], list[Array]]:
        """The log-likelihood, each log Z, and the number of objects that each Z divides."""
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
    """Returns the part of each limit's range that passes the cuts.

    It may lie to one side of the value in the table, so that one of the two is negative.
    """
    xp, below, above = namespace(correction, data), data[BELOW], data[ABOVE]
    for cut in (*correction.kept, *([correction.cut] if correction.cut else [])):
        if role in cut.roles:
            steepness = xp.asarray(cut.coefficients)[cut.roles.index(role)]
            moves = [(end - xp.asarray(cut.value(data))) / steepness for end in cut.ends]
            below = xp.where(steepness == 0, below, xp.minimum(below, -xp.minimum(*moves)))
            above = xp.where(steepness == 0, above, xp.minimum(above, xp.maximum(*moves)))
    return {BELOW: xp.where(is_limit(data), below, 0), ABOVE: xp.where(is_limit(data), above, 0)}
