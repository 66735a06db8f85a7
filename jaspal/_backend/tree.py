"""The pytree base class, and the map between a pytree and one flat vector."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._backend.xla import pieces

Tree: TypeAlias = Any


class Node:
    """A base class for pytrees: `_data` names the children, and `_static` the static fields.

    Unflattening skips `__init__`, so a constructor is free to validate its input.
    """

    _data: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Tree], tuple[object, ...]]:
        fields = vars(self)
        return [fields[k] for k in self._data], tuple([fields[k] for k in self._static])

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], data: Tree) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(cls._data + cls._static, (*data, *static), strict=True))
        return self

    def _replace(self, **changes: object) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The map between a pytree and a vector of its entries. Leading batch axes are kept."""

    structure: Tree
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype[np.floating[Any]]

    @classmethod
    def of(cls, x: Tree, to: np.dtype[np.floating[Any]] | None = None) -> Self:
        leaves, structure = flatten(x)
        return cls(structure, tuple(leaf.shape for leaf in leaves), to or dtype(x))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def is_vector(self) -> bool:
        """Whether the pytree is a single one-dimensional array."""
        return jax.tree_util.treedef_is_leaf(self.structure) and list(map(len, self.shapes)) == [1]

    def abstract(self) -> Tree:
        return self.structure.unflatten([jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes])

    def zeros(self) -> Tree:
        return self.structure.unflatten([np.zeros(shape, self.dtype) for shape in self.shapes])

    def flatten(self, x: Tree) -> Array:
        if self.is_vector:
            return x
        parts = [
            leaf.reshape((*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(x), self.shapes, strict=True)
        ]
        return (
            pieces.join(parts)
            if parts[1:] and any(map(xp.in_jax, parts))
            else xp.concatenate(parts)
        )

    def unflatten(self, v: Array) -> Tree:
        if self.is_vector:
            return v
        parts = zip(split(v, list(map(math.prod, self.shapes))), self.shapes, strict=True)
        return self.structure.unflatten([p.reshape(v.shape[:-1] + shape) for p, shape in parts])


def split(v: Array, sizes: list[int]) -> list[Array]:
    """The last axis of v in pieces of these sizes."""
    if len(sizes) == 1:
        return [v]
    return list(pieces.split(v, sizes) if xp.in_jax(v) else pieces.sliced(v, sizes))


def flatten(x: Tree, is_leaf: Callable[[Tree], bool] | None = None) -> tuple[list[Tree], Tree]:
    """`jax.tree.flatten`, with the tree structure typed loosely because mypy cannot inspect it."""
    return jax.tree.flatten(x, is_leaf)


def changed(kind: Tree, change: Callable[[Tree], Tree], x: Tree) -> Tree:
    """The pytree x with `change` applied to each node that is an instance of the class `kind`."""
    nodes, structure = flatten(x, lambda node: isinstance(node, kind))
    return structure.unflatten([change(v) if isinstance(v, kind) else v for v in nodes])


def size(x: Tree) -> int:
    """The total number of entries in the leaves."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(x))


def dtype(x: Tree) -> np.dtype[np.floating[Any]]:
    return np.dtype(jax.tree.leaves(x)[0].dtype)


def is_traced(x: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
