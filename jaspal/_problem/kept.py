"""The leaves of `x0` that are not variables, such as the activations of an Equinox module.

The solver sees None in place of these leaves. They are put back before each call of a user's
function, and in the result.
"""

import numbers
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaspal._backend import tree
from jaspal._backend.tree import Tree


def _is_numeric(leaf: Tree) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.dtype == object or jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    is_number = isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
    return is_number or (hasattr(leaf, "__array__") and not callable(leaf)) or type(leaf) is range


def _is_parameter(leaf: Tree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _variables(x: Tree) -> list[bool]:
    """Whether each leaf of x is a variable.

    Numeric leaves are variables. If x also has other leaves, then within an Equinox module only the
    floating-point arrays are variables, as is Equinox's convention.
    """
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
    """The structure of `x0`, and those of its leaves that are not variables."""

    structure: Tree
    leaves: list[Tree]  # all the leaves, with None in place of each variable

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
        """Turn a function of the whole pytree into a function of the variables alone.

        Any other argument, such as a matrix or a `Quadratic`, is returned unchanged.
        """
        if self.is_empty() or not callable(function) or isinstance(function, tree.Node):
            return function
        whole: Callable[..., Tree] = function
        return lambda x, *args: whole(self.restore(x), *args)
