"""The log-likelihood of a large catalogue: by blocks that stay in cache, on one device or many."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jbeams.inference import _device
from jbeams.inference._tracing import namespace
from jbeams.likelihood._systematics import Offsets
from jbeams.mixture._sums import total_log_likelihood

AXIS = "objects"

FEW_OBJECTS = 8192
"""Up to here, all objects are one block."""

# With a power of two, all arrays would fall on the same sets of the cache, at twice the cost.
_CPU_BLOCK = 2000
_ACCELERATOR_BLOCK = 2**20


class ByObject(Protocol):
    """A pytree whose terms go object by object. See `Likelihood`."""

    @property
    def count(self) -> Any: ...

    def rows(self) -> Any: ...

    def with_rows(self, rows: Any) -> Self: ...

    def object_terms(self, common: Any, offsets: Offsets) -> Array: ...


Summed = TypeVar("Summed", bound=ByObject)


@dataclass(frozen=True)
class Summation:
    """With a `mesh`, or in float32, what it adds up must come from `placed`."""

    n_objects: int
    block: int
    float32: bool = False
    mesh: Mesh | None = None
    nodes: int = 0

    @classmethod
    def of(
        cls, n_objects: int, float32: bool = False, devices: Any = None, nodes: int = 0
    ) -> "Summation":
        """With the `nodes` of a quadrature, each object counts as so many."""
        mesh = Mesh(np.array(devices), (AXIS,)) if devices and len(devices) > 1 else None
        each = math.ceil(n_objects / (mesh.size if mesh else 1))
        block = _ACCELERATOR_BLOCK if _device.is_accelerator() else _CPU_BLOCK
        block = min(block, 8 * max(block // (8 * nodes), 1)) if nodes else block
        return cls(n_objects, min(block, each), float32, mesh, nodes)

    def of_count(self, n_objects: int) -> "Summation":
        devices = self.mesh and list(self.mesh.devices)
        return Summation.of(n_objects, self.float32, devices, self.nodes)

    def placed(self, terms: Summed) -> Summed:
        """Puts the objects' arrays into this precision, with each device holding only its own."""
        xp = namespace(terms)
        rows = jax.tree.map(lambda v: xp.asarray(v).astype(self._dtype(v)), terms.rows())
        if self.mesh is None:
            return terms.with_rows(jax.device_put(rows))
        split = jax.tree.map(lambda v: self._spread(self._padded(v, np), PartitionSpec(AXIS)), rows)
        return self.everywhere(_without_rows(terms)).with_rows(split)

    def everywhere(self, arrays: Any) -> Any:
        if self.mesh is None:
            return arrays
        return jax.tree.map(lambda v: self._spread(np.asarray(v), PartitionSpec()), arrays)

    def total(self, terms: ByObject, common: Any, offsets: Offsets) -> Array:
        """It has one derivative, with respect to `common` and `offsets`."""
        return _total(self, terms, common, dict(offsets))

    def _dtype(self, values: Any) -> Any:
        if not self.float32 or values.dtype.kind not in "fi":
            return values.dtype
        return np.dtype(f"{values.dtype.kind}4")

    def _padded(self, values: Any, library: Any) -> Any:
        padding = -self.n_objects % (self.mesh.size if self.mesh else 1)
        return library.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1), mode="edge")

    def _spread(self, values: np.ndarray, spec: PartitionSpec) -> Array:
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, spec)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def _with_slopes(
        self, terms: ByObject, common: Any, offsets: Offsets
    ) -> tuple[Array, Any, Offsets]:
        if self.mesh is None:
            count = self.n_objects if terms.count is None else terms.count
            return self._by_blocks(terms, common, offsets, count)
        devices = self.mesh.size

        def on_device(rest: ByObject, rows: Any, common: Any, offsets: Offsets) -> Any:
            before = jax.lax.axis_index(AXIS) * len(jax.tree.leaves(rows)[0])
            *sums, slopes = self._by_blocks(
                rest.with_rows(rows), common, offsets, self.n_objects - before
            )
            among_all = {
                role: jax.lax.dynamic_update_slice_in_dim(
                    jnp.zeros(own.size * devices), own, before, 0
                )[: self.n_objects]
                for role, own in slopes.items()
            }
            # One exchange for all, since each waits for the slowest host.
            flat, unflatten = ravel_pytree((*sums, among_all))
            return unflatten(jax.lax.psum(flat, AXIS))

        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        padded = {role: self._padded(values, jnp) for role, values in offsets.items()}
        return jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(whole, split, whole, split),
            out_specs=whole,
            check_vma=False,
        )(_without_rows(terms), terms.rows(), common, padded)

    def _by_blocks(
        self, terms: ByObject, common: Any, offsets: Offsets, count: Any
    ) -> tuple[Array, Any, Offsets]:
        """Each block adds its slopes while it is in the cache, so no backward pass is stored."""
        length = len(jax.tree.leaves(terms.rows())[0])
        rest, rounded, moved = jax.tree.map(
            lambda v: v.astype(self._dtype(v)), (_without_rows(terms), common, offsets)
        )

        def add(index: Array, sums: Any) -> Any:
            # The last block overlaps the one before, and counts only its new rows.
            start = jnp.minimum(index * self.block, length - self.block)
            places = start + jnp.arange(self.block)
            counted = (places >= index * self.block) & (places < count)
            rows, own, earlier = jax.tree.map(
                lambda v: jax.lax.dynamic_slice_in_dim(v, start, self.block),
                (terms.rows(), moved, sums[2]),
            )
            wide = sums[0].dtype
            with (
                jax.enable_x64(wide == np.float64 and not self.float32),
                jax.default_matmul_precision("highest"),  # no TF32 in any model's products
            ):
                log_terms, backwards = jax.vjp(rest.with_rows(rows).object_terms, rounded, own)
            value, shares = jax.value_and_grad(total_log_likelihood)(log_terms, counted, wide)
            slopes, own_slopes = backwards(shares)
            return (
                sums[0] + value,
                jax.tree.map(lambda total, slope: total + slope.astype(wide), sums[1], slopes),
                {
                    role: jax.lax.dynamic_update_slice_in_dim(
                        values, earlier[role] + own_slopes[role].astype(wide), start, 0
                    )
                    for role, values in sums[2].items()
                },
            )

        zeros = jax.tree.map(jnp.zeros_like, (jnp.zeros(()), common, offsets))
        return jax.lax.fori_loop(0, math.ceil(length / self.block), add, zeros)


def _without_rows(terms: Summed) -> Summed:
    return terms.with_rows(jax.tree.map(lambda _: None, terms.rows()))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _total(summation: Summation, terms: ByObject, common: Any, offsets: Any) -> Array:
    return summation._with_slopes(terms, common, offsets)[0]


def _forwards(summation: Summation, *arguments: Any) -> tuple[Array, Any]:
    value, *slopes = summation._with_slopes(*arguments)
    return value, slopes


_total.defvjp(
    _forwards, lambda _, slopes, cotangent: (None, *jax.tree.map(lambda s: cotangent * s, slopes))
)
