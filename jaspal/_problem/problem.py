"""The problem min f(x) + h(x) + S(A(x)), as one pytree of functions of flat vectors."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
from jax import Array

from jaspal._backend import xp
from jaspal._backend.pairs import Pairs
from jaspal._backend.tree import Layout
from jaspal._problem import blocks, hessians
from jaspal._problem.blocks import Linear, Rows
from jaspal._problem.hessians import Hessian, Lagrangian
from jaspal._problem.objectives import GeneralObjective, Local, Objective, QuadraticForm
from jaspal._problem.operators import Mapped
from jaspal._problem.sparsity import Sparsity
from jaspal._tracing.closure import Closure
from jaspal._tracing.program import Program
from jaspal.prox._compose import Stack


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RealView:
    """How the real leaves of a `Problem` stand for the user's complex ones."""

    variables: Pairs
    rows: Pairs
    rotated: tuple[bool, ...]  # for each leaf of the rows; see `_reformulate.complex_equalities`


class Problem(NamedTuple):
    """A smooth objective f, a prox term h on x, and terms S on the values of A.

    A stacks the user's `A`, `constraints` and `penalties`. S stacks terms that each apply to a
    slice of A(x): indicators of sets for the constraints, and any prox terms for the penalties.
    """

    f: Objective
    h: Stack
    A: Rows
    S: Stack
    variables: Layout  # the layout of the user's pytree for x
    rows: Layout  # the layout of the triple of results of `A`, `constraints` and `penalties`
    sparsity: Sparsity | None = None  # the sparsity patterns, if the derivatives are sparse
    # The user's S, if it has folded concave penalties (MCP, SCAD) whose concave parts were moved
    # into f.
    folded: Stack | None = None
    view: RealView | None = None  # None if the user's variables and rows are all real

    def prepared(self) -> "Problem":
        return self._replace(f=self.f.prepared())

    @property
    def is_constant(self) -> bool:
        """Whether the Hessian and Jacobian are known to be constant, so one scaling suffices."""
        return isinstance(self.f, QuadraticForm) and self.A.is_affine

    @property
    def is_quadratic(self) -> bool:
        return self.f.is_quadratic and self.A.is_affine

    @property
    def is_linear(self) -> bool:
        f = self.f
        is_affine = isinstance(f, GeneralObjective) and f.function.program.degree <= 1
        return is_affine and self.A.is_affine

    @property
    def has_convex_constraints(self) -> bool:
        """Whether minimising the violation is a convex problem, with no other local minima."""
        return self.A.is_affine and self.h.has_convex_domain

    def functions(self) -> list[Closure]:
        """The traced functions among f and the blocks of A, which excludes the matrices."""
        parts = self.f, *blocks.parts(self.A)
        return [part.function for part in parts if isinstance(part, GeneralObjective | Mapped)]

    def programs(self) -> list[Program]:
        return [function.program for function in self.functions()]

    @property
    def kinks(self) -> int:
        """Bit flags from `_tracing.kinks` for the nonsmooth operations in the functions."""
        return functools.reduce(operator.or_, (program.kinks for program in self.programs()), 0)

    @property
    def has_singular_points(self) -> bool:
        """Whether a function or its derivative may be undefined somewhere."""
        return any(program.has_singular_points for program in self.programs())

    def jacobian(self, x: Array) -> Linear:
        return self.A.at(x) if self.sparsity is None else self.sparsity.jacobian(self.A, x)

    def hessian(self, x: Array, p: Array, weight: Array) -> tuple[Hessian, Array]:
        """The Hessian of weight·f + ⟨p, A⟩ at x, as a pair (H, factor) that means factor·H."""
        one = xp.like(1, x)
        if self.A.is_affine:
            if self.sparsity is None:
                return self.f.hessian(x), weight
            return self.sparsity.hessian(self.f, self.A, x, p, one), weight
        if self.sparsity is not None:
            return self.sparsity.hessian(self.f, self.A, x, p, weight), one
        return hessians.of(Lagrangian(self.f, self.A, weight, p), x), one

    def local(self, x: Array, p: Array) -> Local:
        """The value and gradient of f at x, and the Hessian of the Lagrangian f + ⟨p, A⟩."""
        value, gradient = self.f.value_and_gradient(x)
        return Local(x, value, gradient, self.hessian(x, p, xp.like(1, x))[0])

    def violation(self, Ax: Array) -> Array:
        return Ax - self.S.project(Ax)

    def penalty(self, Ax: Array) -> Array:
        """The value of the penalty terms of S, at the projection of Ax onto the domain of S."""
        return xp.like(0, Ax) if self.S.is_set else self.S.value(self.S.project(Ax))

    def nearby(self, x: Array) -> Array:
        """A generic point of the domain of h near x, from a pseudorandom change of up to 10%."""
        magnitudes = xp.where(x == 0, xp.minimum(xp.positive_or_one(xp.largest(x)), 1), abs(x))
        move = magnitudes * xp.pseudorandom(x, 7) / 10
        moved = self.h.project(x + move)
        return xp.where(moved == x, self.h.project(x - move), moved) if self.h.separable else moved

    def beside(self, x: Array, part: float) -> Array:
        """The point at the fraction `part` of the way from x to a generic point nearby.

        The purpose is to leave the boundary of the domain, where a function may be singular. For a
        non-separable h, such as a simplex, the generic point is also moved towards the projection
        of the origin, which makes its zero entries positive.
        """
        other = self.nearby(x)
        if not self.h.separable:
            other = other + (self.h.project(0 * x) - other) / 10
        return self.h.project(x + part * (other - x))

    def faults(self) -> tuple[Array, Array]:
        """Whether the parameters of some term are invalid or NaN, and whether a set is empty."""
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
