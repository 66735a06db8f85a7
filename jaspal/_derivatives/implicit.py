"""Differentiate a solution through its optimality conditions, never through the loops.

With steps γ > 0 and ρ = γ·κ², where κ = 1/(2γ) bounds the curvature, a solution (x, p) is a
zero of

    R_x = x − prox_γh(x − γ(∇f(x) + Aᵀp))
    R_p = Π_S(Ax + (ρW)⁻¹p) − Ax.

So its tangent solves R′·(dx, dp) = −∂R/∂θ·dθ, where θ is every number in the problem. This
is the one forward-mode rule; JAX transposes it for reverse mode, and differentiates it again
for higher orders.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaspal import _tree
from jaspal._derivatives import linear
from jaspal._method.solution import Solution
from jaspal._problem import scaling
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem
from jaspal._tree import Tree, matmul

DENSE_UNKNOWNS = 500
MINRES_BUDGET = 20_000
POWER_ITERATIONS = 8


class _Frame(NamedTuple):
    """Units in which the conditions are well scaled: x = scale·y and p = unit·root·q.

    In them ∇²f/unit and the rows have norm at most about 1.
    """

    scaling: scaling.Scaling
    unit: Array
    reach: Array  # the norm of the scaled rows

    def root(self, r: Tree) -> Tree:
        """W^½·r / reach, with the symmetric root."""
        if self.scaling.whitener is None:
            weights = self.scaling.weights
            return jax.tree.map(lambda w, r: jnp.sqrt(w) * r / self.reach, weights, r)
        flat, unravel = _tree.ravel(r)
        return unravel(matmul(self.scaling.whitener, flat) / self.reach)


def _operator_norm(apply: Callable[[Tree], Tree], like: Tree) -> Array:
    def multiply(_: Array, state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        v = apply(state[0])
        length = _tree.norm(v)
        return optax.tree.scale(1 / jnp.where(length > 0, length, 1), v), length

    start = _tree.scatter(like), jnp.zeros((), _tree.dtype(like))
    length: Array = lax.fori_loop(0, POWER_ITERATIONS, multiply, start)[1]
    return length
def attach(p,s): return s
