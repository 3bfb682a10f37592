"""The catalogue's term of the likelihood: a model and its data, with all that acts on them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams.inference._tracing import namespace
from jbeams.likelihood import _limits as ranges
from jbeams.likelihood._capabilities import HasQuadrature, Quadrature
from jbeams.likelihood._contract import Data, Model, Parameters
from jbeams.likelihood._correction import Correction
from jbeams.likelihood._dense import DenseNormal
from jbeams.likelihood._integrals import Integrand
from jbeams.likelihood._pytrees import pytree, static
from jbeams.likelihood._species import quadrature_size
from jbeams.likelihood._summation import Summation
from jbeams.likelihood._systematics import COEFFICIENTS, Offsets, Systematics, shifted
from jbeams.mixture import log_likelihoods, membership
from jbeams.mixture._sums import log_weighted_sum, total_log_likelihood

KEPT_NODES = "kept_nodes"
"""If `Data.objects` has it, a quadrature is cut down to these nodes of each object."""


@pytree
class Likelihood:
    """Given the systematics' coefficients, the objects are independent unless it is `dense`.

    Attributes:
        count: How many rows are objects, if the rest are only padding.
        summation: How to add them up in blocks. By default all at once.
        marginal: Whether `total` includes the volume that the coefficients have. Its mode is then
            that of the other parameters with the coefficients integrated out.
    """

    data: Data
    model: Model = static()
    systematics: Systematics | None = None
    correction: Correction | None = None
    dense: DenseNormal | None = None
    count: Any = None
    summation: Summation | None = static(default=None)
    marginal: bool = static(default=False)

    def of(self, data: Data) -> "Likelihood":
        """Returns that of the same objects with other measurements."""
        return replace(self, data=data, dense=self.dense and self.dense.about(self.model, data))

    def offsets(self, parameters: Parameters) -> Offsets:
        return (
            {} if self.systematics is None else self.systematics.offsets(parameters[COEFFICIENTS])
        )

    def shifted_data(self, parameters: Parameters) -> Data:
        return shifted(self.data, self.offsets(parameters))

    def integrand(self, parameters: Parameters) -> tuple[Correction, Integrand]:
        assert self.correction is not None
        offsets = self.offsets(parameters)
        return self.correction, self.correction.integrand(
            self.model, parameters, self.data, offsets
        )

    def common(self, parameters: Parameters) -> tuple[Parameters, Any]:
        """Returns all that the objects' terms have in common."""
        if self.correction is None:
            return parameters, None
        return parameters, self.correction.sums(self.integrand(parameters)[1])

    def object_terms(self, common: tuple[Parameters, Any], offsets: Offsets) -> Array:
        """Returns the terms by object and species, for all objects or a block of them."""
        (parameters, sums), model, correction = common, self.model, self.correction
        if quadrature_size(model, self.data):
            weights, by_species = self._by_node(common, offsets)
            return jnp.stack([log_weighted_sum(terms, weights) for terms in by_species], axis=-1)
        if correction is not None:
            of = correction.integrand(model, parameters, self.data, offsets)
            return correction.log_terms(of, correction.integral.log_shares(of, sums))
        if self.dense is not None:
            return self.dense.log_terms(model, parameters, shifted(self.data, offsets))
        return ranges.log_terms(model, parameters, shifted(self.data, offsets))

    def quadrature(self, parameters: Parameters) -> Quadrature:
        assert isinstance(self.model, HasQuadrature)
        whole = self.model.quadrature(parameters, self.data)
        if KEPT_NODES not in self.data:
            return whole
        kept = self.data[KEPT_NODES].T
        return jax.tree.map(lambda v: jnp.take_along_axis(v, kept, 0, "promise_in_bounds"), whole)

    def log_odds_of_nodes(self, parameters: Parameters) -> Array:
        """Returns each node's part in each object's likelihood."""
        weights, by_species = self._by_node(self.common(parameters), self.offsets(parameters))
        return jnp.log(weights) + log_likelihoods(jnp.stack(by_species, axis=-1))

    def at_node(self, objects: Mapping[str, Array]) -> "Likelihood":
        data, correction = self.data.with_objects(objects), self.correction
        return replace(self, data=data, correction=correction and correction.at_node(data))

    def at_drawn_nodes(self, key: Array, parameters: Parameters, given_data: bool) -> "Likelihood":
        """Moves each object to a node, drawn by its weight or, `given_data`, by its posterior."""
        if not quadrature_size(self.model, self.data):
            return self
        weights, objects = self.quadrature(parameters)
        odds = self.log_odds_of_nodes(parameters) if given_data else jnp.log(weights)
        chosen = jax.random.categorical(key, odds, axis=0)[None]
        return self.at_node({n: jnp.take_along_axis(v, chosen, 0)[0] for n, v in objects.items()})

    def _by_node(self, common: tuple[Parameters, Any], offsets: Offsets) -> tuple[Array, Any]:
        """Returns the nodes' weights, and each species' terms at the nodes."""
        weights, objects = self.quadrature(common[0])
        return weights, jax.vmap(
            lambda node: jnp.unstack(self.at_node(node).object_terms(common, offsets), axis=-1)
        )(objects)

    def log_terms(self, parameters: Parameters) -> Array:
        return self.object_terms(self.common(parameters), self.offsets(parameters))

    @property
    def counted(self) -> Array | None:
        """Which rows are objects, unless all are."""
        return None if self.count is None else jnp.arange(self.data.n_objects) < self.count

    def total(self, parameters: Parameters) -> Array:
        common, offsets = self.common(parameters), self.offsets(parameters)
        if self.summation is None:
            total = total_log_likelihood(self.object_terms(common, offsets), self.counted)
        else:
            total = self.summation.total(self, common, offsets)
        return total + self._log_volume(common, offsets) if self.marginal else total

    def completed(self, key: Array, parameters: Parameters) -> tuple[Array, "Likelihood"]:
        """Draws each object's species, and a copy in which a draw replaces each limit."""
        if quadrature_size(self.model, self.data) and ranges.has_limits(self.data):
            role = ranges.role_of(self.model)
            at = self.at_drawn_nodes(jax.random.fold_in(key, 2), parameters, given_data=True)
            kinds, there = at.completed(key, parameters)
            here = {role: there.data[role] - at.data[role] + self.data[role]}
            return kinds, replace(self, data=ranges.without_limits(self.data).with_objects(here))
        species_key, value_key = jax.random.split(key)
        kinds = jax.random.categorical(species_key, self.log_terms(parameters))
        if not ranges.has_limits(self.data):
            return kinds, self
        role, correction = ranges.role_of(self.model), self.correction
        data = self.shifted_data(parameters)
        if smooth := correction is not None and correction.varies_in_limits:
            correction, of = self.integrand(parameters)
            drawn = ranges.drawn_from(value_key, kinds, correction.in_ranges(of))
        else:
            narrowed = data if correction is None else correction.narrowed(data)
            drawn = ranges.filled_in(value_key, kinds, self.model, parameters, narrowed)
        measured = drawn - self.offsets(parameters).get(role, 0)
        values = {role: jnp.where(ranges.is_limit(data), measured, self.data[role])}
        whole = replace(self, data=ranges.without_limits(self.data).with_objects(values))
        return kinds, whole.at_node({}) if smooth else whole

    def rows(self) -> Any:
        """Returns all arrays whose first axis runs over the objects."""
        return dict(self.data.objects), self.correction and self.correction.by_object

    def with_rows(self, rows: Any) -> "Likelihood":
        correction = self.correction and replace(self.correction, by_object=rows[1])
        return replace(self, data=Data(rows[0], self.data.shared), correction=correction)

    def of_some(self, indices: NDArray[np.int_]) -> "Likelihood":
        xp = namespace(indices)
        some = self.with_rows(jax.tree.map(lambda v: xp.asarray(v)[indices], self.rows()))
        return replace(
            some, systematics=some.systematics and replace(some.systematics, kept=indices)
        )

    def _log_volume(self, common: tuple[Parameters, Any], offsets: Offsets) -> Array:
        """Returns Laplace's −½ log det (1 + Aᵀ W A), for shifts A and the terms' curvatures W.

        It is exact for one normal species.
        """
        assert self.systematics is not None
        ((role, values),), unit = offsets.items(), jnp.eye(common[0][COEFFICIENTS].size)

        def with_slopes(at: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda v: self.object_terms(common, {role: v}), [at], [jnp.ones_like(at)]
            )

        (terms, _), (_, bends) = jax.jvp(with_slopes, [values], [jnp.ones_like(values)])
        curvatures = jnp.maximum(-jnp.sum(membership(terms) * bends, axis=-1), 0)
        if (counted := self.counted) is not None:
            curvatures *= counted
        shifts = jax.vmap(self.systematics.offsets)(unit)[role]
        root = jnp.linalg.cholesky(unit + (shifts * curvatures[None]) @ shifts.T)
        return -jnp.log(jnp.diag(root)).sum()
