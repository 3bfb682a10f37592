"""For dataclasses that are arguments of compiled functions."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

Kind = TypeVar("Kind")


def static(**options: Any) -> Any:
    """Returns a field of a pytree that is compiled into a program, and is not its argument."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True)
def pytree(kind: type[Kind]) -> type[Kind]:
    """Makes a class a frozen dataclass whose fields, unless `static`, are arrays or pytrees."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(kind))


@pytree
class Static:
    """An argument that is part of the compiled program, such as a model."""

    value: Any = static()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class InFixedOrder:
    """NumPyro orders a distribution's arrays anew in each process. Programs would differ with
    that order, and never be found in the compilation cache."""

    tree: Any

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, form = jax.tree.flatten(self.tree)
        return [leaves[place] for place in _order(form)], form

    @classmethod
    def tree_unflatten(cls, form: Any, leaves: Sequence[Any]) -> "InFixedOrder":
        by_place = dict(zip(_order(form), leaves, strict=True))
        return cls(jax.tree.unflatten(form, [by_place[place] for place in sorted(by_place)]))


class _Place(int):
    pass


@functools.cache
def _order(form: Any) -> list[int]:

    def places(node: Any, depth: int) -> Iterator[int]:
        if isinstance(node, _Place):
            yield int(node)
        elif depth and isinstance(node, list | tuple):
            for item in node:
                yield from places(item, depth - 1)
        elif depth and hasattr(node, "__dict__") and not isinstance(node, type):
            for _, item in sorted(vars(node).items()):
                yield from places(item, depth - 1)

    every = range(form.num_leaves)
    found = places(jax.tree.unflatten(form, map(_Place, every)), depth=6)  # attributes may loop
    return list(dict.fromkeys([*found, *every]))
