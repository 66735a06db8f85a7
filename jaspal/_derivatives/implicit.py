"""Differentiate a solution through its optimality conditions, never through the loops.

Below, θ is every number in the problem. The rules are forward-mode: JAX transposes them for
reverse mode, and differentiates them again for higher orders.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaspal import _tree
from jaspal._derivatives import conditions, linear
from jaspal._derivatives.conditions import Pair
from jaspal._method.solution import Solution
from jaspal._problem.problem import Problem
from jaspal._tree import Tree

DENSE_UNKNOWNS = 400
MINRES_BUDGET = 20_000


def _in_theta(function: Callable[[Problem], Tree], problem: Problem, tangents: Problem) -> Tree:
    """The derivative of `function` along the numbers of the problem that are perturbed."""
    leaves, structure = _tree.flatten(problem)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def call(values: dict[int, Array]) -> Tree:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(structure.unflatten(merged).prepared())

    return jax.jvp(call, ({k: leaves[k] for k in moving},), (moving,))[1]


def _only_if(trusted: Array, tangent: Tree) -> Tree:
    """The tangent or NaN, by a product so that it stays linear."""
    factor = jnp.where(trusted, 1, jnp.nan).astype(_tree.dtype(tangent))
    return jax.tree.map(lambda leaf: factor * leaf, tangent)


def _linked(tree: Tree) -> Tree:
    """The same numbers, with every leaf depending on all the others.

    `custom_linear_solve` cannot be transposed if only some leaves are known to be zero.
    """
    link = 0 * sum(map(jnp.sum, jax.tree.leaves(tree)))
    return jax.tree.map(lambda leaf: leaf + link, tree)


@jax.custom_jvp
def _point(problem: Problem, pair: Pair, solved: Array) -> Pair:
    return pair


# The residual R(x, p, θ) is zero along the solutions, so R′·(dx, dp) = −∂R/∂θ·dθ.
@partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(primals: tuple[Problem, Pair, Array], tangents: Any) -> tuple[Pair, Pair]:
    pair, problem, solved = _point(*primals), primals[0].prepared(), primals[2]
    frame = conditions.frame(problem, pair[0])
    rhs = _in_theta(lambda theta: conditions.residual(theta, frame, *pair), primals[0], tangents[0])
    jacobian = jax.linearize(lambda pair: conditions.residual(problem, frame, *pair), pair)[1]

    def matvec(v: Pair) -> Pair:
        return jacobian(frame.to_user(v))

    def solve(transposed: bool, apply: Callable[[Pair], Pair], b: Pair) -> Pair:
        eps = _tree.eps(b)
        if _tree.size(b) <= DENSE_UNKNOWNS:
            v = linear.dense(apply, b)
        else:
            # With N the symmetriser, K = N·R′ is symmetric, and R′ᵀ = K·N⁻¹.
            N = conditions.symmetriser(problem, frame, *pair)
            b_for_K = _tree.where(solved, b if transposed else N(b), optax.tree.zeros_like(b))
            v = linear.minres(lambda v: N(matvec(v)), b_for_K, eps**0.5 / 3, MINRES_BUDGET)
            v = N(v) if transposed else v
        error = _tree.norm(optax.tree.sub(apply(v), b))
        return _only_if(solved & (error <= eps**0.4 * _tree.norm(b)), v)

    v = lax.custom_linear_solve(matvec, _linked(rhs), partial(solve, False), partial(solve, True))
    return pair, frame.to_user(optax.tree.scale(-1, _linked(v)))


@jax.custom_jvp
def _value(problem: Problem, pair: Pair, solved: Array, value: Array) -> Array:
    return value


# The envelope theorem: the Lagrangian is stationary in x and p, so only θ itself moves the
# value, and no linear system is solved.
@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: tuple[Problem, Pair, Array, Array], tangents: Any) -> tuple[Array, Array]:
    (x, p), problem = _point(*primals[:3]), primals[0].prepared()
    at = conditions.step(problem, conditions.frame(problem, x), x, p)
    s = optax.tree.scale(-1, at.gradient)

    def lagrangian(theta: Problem) -> Array:
        products = jax.tree.map(lambda p, row: jnp.sum(p * row), p, theta.rows(x))
        in_h = theta.h._envelope(x, s, at.forward, at.size)
        in_S = theta.S._envelope(at.Ax, p, at.shifted, 1.0)
        return theta.objective(x) + sum(jax.tree.leaves(products)) + in_h + in_S

    return _value(*primals), _only_if(primals[2], _in_theta(lagrangian, primals[0], tangents[0]))


@jax.jit
def attach(problem: Problem, solution: Solution) -> Solution:
    """The same solution, with `x`, `multipliers` and `value` differentiable in the problem."""
    pair = solution.x, solution.multipliers
    x, multipliers = _point(problem, pair, solution.success)
    value = _value(problem, pair, solution.success, solution.value)
    return dataclasses.replace(solution, x=x, multipliers=multipliers, value=value)
