"""min f(x) + h(x) subject to Ax ∈ S, as one pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._closure import Closure
from jaspal._problem.matrices import Matrix
from jaspal._problem.quadratic import Quadratic
from jaspal._tree import Tree
from jaspal.prox._boxes import Point
from jaspal.prox._term import Term


class NoRows(_tree.Node):
    """The operator of a problem without constraints."""

    def __call__(self, x: Tree) -> Array:
        return jnp.zeros(0, _tree.dtype(x))


class Problem(NamedTuple):
    f: Closure | Quadratic
    h: Term
    A: Matrix | Closure | NoRows
    S: Term

    @property
    def is_equality(self) -> bool:
        return all(isinstance(term, Point) for term in getattr(self.S, "terms", [self.S]))

    def prepared(self) -> "Problem":
        """The same problem, made ready for `value_and_gradient`."""
        return self._replace(f=self.f._symmetrised()) if isinstance(self.f, Quadratic) else self

    def objective(self, x: Tree) -> Array:
        return jnp.asarray(self.f(x), _tree.dtype(x))

    def value_and_gradient(self, x: Tree) -> tuple[Array, Tree]:
        if isinstance(self.f, Quadratic):
            return self.f._value_and_gradient(x)
        return jax.value_and_grad(self.objective)(x)

    def rows(self, x: Tree) -> Tree:
        return optax.tree.cast(self.A(x), _tree.dtype(x))

    def rows_and_adjoint(self, x: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
        """Ax, and the function p ↦ Aᵀp."""
        Ax, pull = jax.vjp(self.rows, x)
        return Ax, lambda p: pull(p)[0]

    def violation(self, Ax: Tree) -> Tree:
        return optax.tree.sub(Ax, self.S._project(Ax))

    def faults(self, x: Tree) -> tuple[Any, Any]:
        """Whether a term's numbers are meaningless, and whether they leave its set empty."""
        rules = self.h._rules(x) + self.S._rules(self.rows(x))
        numbers = [leaf for term in (self.h, self.S) for leaf in _own_numbers(term)]
        invalid = [jnp.isnan(leaf) for leaf in numbers]
        invalid += [rule.broken for rule in rules if not rule.empties]
        return _any(invalid), _any([rule.broken for rule in rules if rule.empties])


def _own_numbers(term: Term) -> list[Any]:
    """A term's numbers, without what the user's functions close over."""
    leaves = jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Closure))
    return [leaf for leaf in leaves if not isinstance(leaf, Closure)]


def _any(masks: list[Any]) -> Array:
    found = jnp.array(False)
    for mask in masks:
        found |= jnp.any(mask)
    return found
