"""min f(x) + h(x) subject to Ax ∈ S, as one pytree over flat vectors."""

from typing import NamedTuple

import jax
from jax import Array

from jaspal._base import xp
from jaspal._base.closure import Closure
from jaspal._base.tree import Layout
from jaspal._problem.objectives import Objective
from jaspal._problem.operators import Operator
from jaspal.prox._compose import Stack


class Problem(NamedTuple):
    """S is a stack of terms over stretches of the rows, so blocks of constraints lie end to end."""

    f: Objective
    h: Stack
    A: Operator
    S: Stack
    variables: Layout  # the user's pytrees for x and for Ax
    rows: Layout

    def prepared(self) -> "Problem":
        return self._replace(f=self.f.prepared())

    def violation(self, Ax: Array) -> Array:
        return Ax - self.S.project(Ax)

    def faults(self) -> tuple[Array, Array]:
        """Whether a term's numbers are meaningless, and whether they leave its set empty."""
        invalid = empty = xp.NO
        for leaf in jax.tree.leaves((self.h, self.S), lambda node: isinstance(node, Closure)):
            if not isinstance(leaf, Closure):
                invalid |= xp.isnan(leaf).any()
        for rule in self.h.rules() + self.S.rules():
            if rule.empties:
                empty |= rule.broken.any()
            else:
                invalid |= rule.broken.any()
        return invalid, empty
