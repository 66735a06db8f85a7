"""The leaves of `x0` that are not variables, such as the activations of an Equinox module.

The solve sees None in their place. They are put back for the user's functions, and in the result.
"""

import numbers
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaspal._base import tree
from jaspal._base.tree import Tree


def _is_numeric(leaf: Tree) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.dtype == object or jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    is_number = isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
    return is_number or (hasattr(leaf, "__array__") and not callable(leaf)) or type(leaf) is range


def _is_parameter(leaf: Tree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _variables(x: Tree) -> list[bool]:
    """Which leaves are. In a module with other leaves, Equinox's convention decides."""
    numeric = list(map(_is_numeric, jax.tree.leaves(x)))
    if all(numeric) or not any(numeric):
        return [True] * len(numeric)
    module = getattr(sys.modules.get("equinox"), "Module", ())
    return [
        _is_parameter(leaf) if isinstance(part, module) else _is_numeric(leaf)
        for part in jax.tree.leaves(x, lambda node: isinstance(node, module))
        for leaf in jax.tree.leaves(part)
    ]


class Kept(NamedTuple):
    structure: Tree
    leaves: list[Tree]  # None for a variable

    @classmethod
    def of(cls, x: Tree) -> "Kept":
        leaves, structure = tree.flatten(x)
        pairs = zip(leaves, _variables(x), strict=True)
        return cls(structure, [None if is_variable else leaf for leaf, is_variable in pairs])

    def is_empty(self) -> bool:
        return all(leaf is None for leaf in self.leaves)

    def _pairs(self, x: Tree) -> list[tuple[Tree, Tree]]:
        return list(zip(self.structure.flatten_up_to(x), self.leaves, strict=True))

    def remove(self, x: Tree) -> Tree:
        if self.is_empty():
            return x
        return self.structure.unflatten([v if kept is None else None for v, kept in self._pairs(x)])

    def restore(self, x: Tree) -> Tree:
        if self.is_empty():
            return x
        return self.structure.unflatten([v if kept is None else kept for v, kept in self._pairs(x)])

    def restoring(self, function: Tree) -> Tree:
        """A function of the whole pytree as one of the variables. Anything else stays as it is."""
        if self.is_empty() or not callable(function) or isinstance(function, tree.Node):
            return function
        whole: Callable[..., Tree] = function
        return lambda x, *args: whole(self.restore(x), *args)
