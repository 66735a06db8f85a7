"""Differentiate a solution through its optimality conditions, never through the loops.

Below, θ is every number in the problem. The rules are forward-mode: JAX transposes them for
reverse mode, and differentiates them again for higher orders.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaspal._base import batches, tree, xp
from jaspal._derivatives import conditions
from jaspal._derivatives.conditions import Pair
from jaspal._drivers.solution import Solution
from jaspal._linear import dense, face, krylov
from jaspal._method import plans
from jaspal._problem.problem import Problem

DENSE_UNKNOWNS, FACE_UNKNOWNS = 400, 1000
MINRES_BUDGET = 20_000


def _in_theta(function: Callable[[Problem], Array], problem: Problem, tangents: Problem) -> Array:
    """The derivative of `function` along the numbers of the problem that are perturbed."""
    leaves, structure = tree.flatten(problem)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def call(values: dict[int, Array]) -> Array:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(structure.unflatten(merged).prepared())

    return jax.jvp(call, ({k: leaves[k] for k in moving},), (moving,))[1]


def _only_if(trusted: Array, tangent: Array) -> Array:
    """The tangent or NaN, by a product so that it stays linear."""
    return jnp.where(trusted, 1, jnp.nan).astype(tangent.dtype) * tangent


def _refined(
    rough: Callable[[Array], Array], transposed: bool, apply: Callable[[Array], Array], b: Array
) -> Array:
    def inverse(r: Array) -> Array:
        return jax.linear_transpose(rough, b)(r)[0] if transposed else rough(r)

    def refine(_: Array, v: Array) -> Array:
        return v + inverse(b - apply(v))

    return lax.fori_loop(0, face.refinements(b) + 1, refine, jnp.zeros_like(b))


@jax.custom_jvp
def _point(problem: Problem, pair: Pair, solved: Array) -> Pair:
    return pair


# The residual R(x, p, θ) is zero along the solutions, so R′·(dx, dp) = −∂R/∂θ·dθ.
@partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(
    primals: tuple[Problem, Pair, Array], tangents: tuple[Problem, ...]
) -> tuple[Pair, Pair]:
    pair, problem, solved = _point(*primals), primals[0].prepared(), primals[2]
    frame = conditions.frame(problem, *pair)
    rhs = _in_theta(lambda theta: conditions.residual(theta, frame, *pair), primals[0], tangents[0])
    jacobian = jax.linearize(lambda pair: conditions.residual(problem, frame, *pair), pair)[1]

    def matvec(v: Array) -> Array:
        return jacobian(frame.to_user(v))

    def general(transposed: bool, apply: Callable[[Array], Array], b: Array) -> Array:
        if len(b) <= DENSE_UNKNOWNS:
            return dense.lu(apply, b)
        # With N the symmetriser, K = N·R′ is symmetric, and R′ᵀ = K·N⁻¹.
        N = conditions.symmetriser(problem, frame, *pair)
        b_for_K = jnp.where(solved, b if transposed else N(b), 0)
        v = krylov.minres(lambda v: N(matvec(v)), b_for_K, xp.eps(b) ** 0.5 / 3, MINRES_BUDGET)
        return N(v) if transposed else v

    def solve(transposed: bool, apply: Callable[[Array], Array], b: Array) -> Array:
        def within(v: Array, power: float) -> Array:
            return xp.norm(apply(v) - b) <= xp.eps(b) ** power * xp.norm(b)

        if plans.allows_dense(problem) and len(b) <= FACE_UNKNOWNS:
            v = _refined(conditions.face_solver(problem, frame, *pair), transposed, apply, b)
            v = batches.when(
                solved & ~within(v, 0.6), lambda _: general(transposed, apply, b), v, 1
            )
        else:
            v = general(transposed, apply, b)
        return _only_if(solved & within(v, 0.4), v)

    v = lax.custom_linear_solve(matvec, rhs, partial(solve, False), partial(solve, True))
    return pair, frame.to_user(-v)


@jax.custom_jvp
def _value(problem: Problem, pair: Pair, solved: Array, value: Array) -> Array:
    return value


# The envelope theorem: the Lagrangian is stationary in x and p, so only θ itself moves the
# value, and no linear system is solved.
@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(
    primals: tuple[Problem, Pair, Array, Array], tangents: tuple[Problem, ...]
) -> tuple[Array, Array]:
    (x, p), problem = _point(*primals[:3]), primals[0].prepared()
    at = conditions.step(problem, conditions.frame(problem, x, p), x, p)

    def lagrangian(theta: Problem) -> Array:
        in_h = theta.h.envelope(x, -at.gradient, at.forward, at.size)
        in_S = theta.S.envelope(at.Ax, p, at.shifted, at.row_size)
        return theta.f(x) + xp.matmul(p, theta.A(x)) + in_h + in_S

    return _value(*primals), _only_if(primals[2], _in_theta(lagrangian, primals[0], tangents[0]))


@jax.jit
def attach(problem: Problem, solution: Solution) -> Solution:
    """The same solution, with `x`, `multipliers` and `value` differentiable in the problem."""
    pair = problem.variables.flatten(solution.x), problem.rows.flatten(solution._all_multipliers)
    x, p = _point(problem, pair, solution.success)
    value = _value(problem, pair, solution.success, solution.value)
    x, (p, held, added) = problem.variables.unflatten(x), problem.rows.unflatten(p)
    further = {"constraint_multipliers": held, "penalty_multipliers": added}
    return dataclasses.replace(solution, x=x, multipliers=p, value=value, **further)
