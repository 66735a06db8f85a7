"""Pytree arithmetic that `optax.tree` lacks, and the pytree base class."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

Tree: TypeAlias = Any
T = TypeVar("T")

# Up to this many entries the launch of a kernel costs more than its arithmetic.
_SMALL = 4096


class Node:
    """A class whose instances are pytrees: `_data` names the leaves, `_static` the rest.

    Unflattening skips `__init__`, so a constructor is free to validate its input.
    """

    _data: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(self)
        return [fields[k] for k in self._data], tuple(fields[k] for k in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], data: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(cls._data + cls._static, (*data, *static), strict=True))
        return self

    def _replace(self, **changes: Any) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


def flatten(x: Tree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure mypy cannot see into."""
    return jax.tree.flatten(x, is_leaf)


def size(x: Tree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))


def dtype(x: Tree) -> np.dtype[Any]:
    return np.dtype(jax.tree.leaves(x)[0].dtype)


def eps(x: Tree) -> float:
    return float(jnp.finfo(dtype(x)).eps)


def is_traced(x: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def cast(value: Any, to: np.dtype[Any]) -> Any:
    """`value` as an array of dtype `to`. Host data stay on the host, which is faster."""
    if not isinstance(value, jax.Array):
        return np.asarray(value, to)
    return value if value.dtype == to and not value.weak_type else value.astype(to)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which is not the default of float32 on a GPU."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def ravel(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """The leaves as one vector, and the map back."""
    if isinstance(x, jax.Array) and x.ndim == 1:
        return x, lambda v: v
    return ravel_pytree(x)


def where(condition: Any, a: T, b: T) -> T:
    return jax.tree.map(lambda s, t: s if s is t else lax.select(condition, s, t), a, b)


def sums(*trees: Tree) -> list[Array]:
    """The sum of all entries of each tree. Small trees of one shape share one kernel."""
    totals = []
    for parts in zip(*map(jax.tree.leaves, trees), strict=True):
        if 0 < parts[0].size <= _SMALL:
            zeros = (np.zeros((), parts[0].dtype),) * len(parts)
            totals.append(lax.reduce(parts, zeros, _add_each, range(parts[0].ndim)))
        else:
            totals.append([jnp.sum(part) for part in parts])
    return [sum(column[1:], column[0]) for column in zip(*totals, strict=True)]


def _add_each(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, a, b))


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """The inner product of each pair. All the trees have the same shapes."""
    return sums(*(jax.tree.map(lax.mul, a, b) for a, b in pairs))


def dot(a: Tree, b: Tree) -> Array:
    return dots((a, b))[0]


def norm(x: Tree) -> Array:
    return jnp.sqrt(dot(x, x))


def largest(x: Tree) -> Array:
    """The largest magnitude of an entry; 0 if there is none."""
    each = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]
    return each[0] if len(each) == 1 else jnp.max(jnp.stack(each))


def scatter(like: Tree, seed: Any = 0) -> Tree:
    """Fixed pseudo-random entries in (-1, 1), for probing.

    An integer hash of each position stands in for `jax.random`, which takes longer to
    compile than a small problem takes to solve.
    """
    leaves, structure = flatten(like)
    out = []
    for number, leaf in enumerate(leaves):
        k = lax.iota(np.uint32, math.prod(leaf.shape)).reshape(leaf.shape)
        k = k + jnp.isnan(leaf).astype(np.uint32)  # adds 0, and shards the probe like the leaf
        k = k + jnp.asarray(seed * 7919 + number + 1, np.uint32) * np.uint32(0x9E3779B9)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            k = (k ^ (k >> np.uint32(15))) * np.uint32(factor)
        out.append((k >> np.uint32(9)).astype(leaf.dtype) * 2.0**-22 - (1 - 2.0**-23))
    return structure.unflatten(out)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, else `state`.

    Under `vmap`, `lax.cond` runs both sides always. This loop of at most one pass is
    skipped when no member of the batch needs it.
    """
    once = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, state),
    )
    return once[1]
