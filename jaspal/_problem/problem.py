"""min f(x) + h(x) + S(A(x)), as one pytree over flat vectors."""

import functools
import operator
from typing import NamedTuple

import jax
from jax import Array

from jaspal._base import xp
from jaspal._base.closure import Closure
from jaspal._base.program import Program
from jaspal._base.tree import Layout
from jaspal._problem import blocks, hessians
from jaspal._problem.blocks import Linear, Rows
from jaspal._problem.hessians import Hessian, Lagrangian
from jaspal._problem.objectives import Form, Local, Objective, Plain
from jaspal._problem.operators import Mapped
from jaspal._problem.sparsity import Sparsity
from jaspal.prox._compose import Stack


class Problem(NamedTuple):
    """A is all the rows, and S a stack of terms over stretches of them: sets, and penalties."""

    f: Objective
    h: Stack
    A: Rows
    S: Stack
    variables: Layout  # the user's pytree for x
    rows: Layout  # and the three for the results of `A`, `constraints` and `penalties`
    sparsity: Sparsity | None = None
    folded: Stack | None = None  # the user's S, if concave parts of it have joined f

    def prepared(self) -> "Problem":
        return self._replace(f=self.f.prepared())

    @property
    def is_constant(self) -> bool:
        """Whether the Hessian and the Jacobian are known to be, so that one scaling serves."""
        return isinstance(self.f, Form) and self.A.is_affine

    @property
    def is_quadratic(self) -> bool:
        return self.f.is_quadratic and self.A.is_affine

    @property
    def is_linear(self) -> bool:
        f = self.f
        return isinstance(f, Plain) and f.function.program.degree <= 1 and self.A.is_affine

    def programs(self) -> list[Program]:
        """Of those among f and the blocks of rows that are functions."""
        parts = self.f, *blocks.parts(self.A)
        return [part.function.program for part in parts if isinstance(part, Plain | Mapped)]

    @property
    def kinks(self) -> int:
        return functools.reduce(operator.or_, (program.kinks for program in self.programs()), 0)

    @property
    def has_edges(self) -> bool:
        """Whether a function or its derivative may be undefined somewhere."""
        return any(program.has_edges for program in self.programs())

    def jacobian(self, x: Array) -> Linear:
        return self.A.at(x) if self.sparsity is None else self.sparsity.jacobian(self.A, x)

    def hessian(self, x: Array, p: Array, weight: Array) -> tuple[Hessian, Array]:
        """That of weight·f + ⟨p, A⟩, as a Hessian and its factor."""
        one = xp.like(1, x)
        if self.A.is_affine:
            if self.sparsity is None:
                return self.f.hessian(x), weight
            return self.sparsity.hessian(self.f, self.A, x, p, one), weight
        if self.sparsity is not None:
            return self.sparsity.hessian(self.f, self.A, x, p, weight), one
        return hessians.of(Lagrangian(self.f, self.A, weight, p), x), one

    def local(self, x: Array, p: Array) -> Local:
        """f at x, with the Hessian of the Lagrangian."""
        value, gradient = self.f.value_and_gradient(x)
        return Local(x, value, gradient, self.hessian(x, p, xp.like(1, x))[0])

    def violation(self, Ax: Array) -> Array:
        return Ax - self.S.project(Ax)

    def penalty(self, Ax: Array) -> Array:
        return xp.like(0, Ax) if self.S.is_set else self.S.value(self.S.project(Ax))

    def nearby(self, x: Array) -> Array:
        """A point of the domain of no special kind, a little way from x."""
        sizes = xp.where(x == 0, xp.minimum(xp.positive_or_one(xp.largest(x)), 1), abs(x))
        move = sizes * xp.scatter(x, 7) / 10
        onward = self.h.project(x + move)
        return (
            xp.where(onward == x, self.h.project(x - move), onward) if self.h.separable else onward
        )

    def beside(self, x: Array, part: float) -> Array:
        """So much of the way to a point that is off the edges, even those of a simplex."""
        other = self.nearby(x)
        if not self.h.separable:
            other = other + (self.h.project(0 * x) - other) / 10
        return self.h.project(x + part * (other - x))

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
