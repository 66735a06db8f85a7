"""Differentiate a solution through its optimality conditions, never through the loops.

Below, θ is every number in the problem. The rules are forward-mode: JAX transposes them for
reverse mode, and differentiates them again for higher orders.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaspal._base import tree, xp
from jaspal._derivatives import conditions, polyhedral, smoothed
from jaspal._derivatives.conditions import Pair
from jaspal._drivers.solution import Solution
from jaspal._linear import dense, kkt, krylov
from jaspal._linear.kkt import Solver
from jaspal._problem.problem import Problem

InTheta: TypeAlias = Callable[[Callable[[Problem], Array]], Array]

DENSE_UNKNOWNS = 400
MINRES_BUDGET = 20_000


def _moving(tangents: Problem) -> dict[int, Array]:
    return {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _in_theta(problem: Problem, tangents: Problem, function: Callable[[Problem], Array]) -> Array:
    """The derivative of `function` along the numbers of the problem that are perturbed."""
    (leaves, structure), moving = tree.flatten(problem), _moving(tangents)

    def call(values: dict[int, Array]) -> Array:
        merged = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(structure.unflatten(merged).prepared())

    return jax.jvp(call, ({k: leaves[k] for k in moving},), (moving,))[1]


def _only_if(trusted: Array, tangent: Array) -> Array:
    """The tangent or NaN, by a product so that it stays linear."""
    return jnp.where(trusted, 1, jnp.nan).astype(tangent.dtype) * tangent


def _if_solved(solved: Array, tangents: Problem, change: Array) -> Array:
    """Otherwise NaN in every number, also one that does not act where the solve has ended."""
    every = sum(tangent.sum().astype(change.dtype) for tangent in _moving(tangents).values())
    return _only_if(solved, change + jnp.where(solved, jnp.zeros((), change.dtype), every))


@jax.custom_jvp
def _point(problem: Problem, pair: Pair, solved: Array, solver: Solver | None) -> Pair:
    return pair


# The residual R(x, p, θ) is zero along the solutions, so R′·(dx, dp) = −∂R/∂θ·dθ.
@partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(
    primals: tuple[Problem, Pair, Array, Solver | None], tangents: tuple[Problem, ...]
) -> tuple[Pair, Pair]:
    pair, problem, solved = _point(*primals), primals[0].prepared(), primals[2]
    change = _through_prox if (solver := primals[3]) is None else partial(_on_face, solver)
    moves = change(problem, pair, solved, partial(_in_theta, primals[0], tangents[0]))
    dx, dp = (_if_solved(solved, tangents[0], move) for move in moves)
    return pair, (dx, dp)


def _on_face(
    solver: Solver, problem: Problem, pair: Pair, solved: Array, in_theta: InTheta
) -> Pair:
    (on, y), (m, n) = polyhedral.face(problem, *pair), problem.A.shape
    z, inverse = (
        jnp.concatenate([*pair, y[n + m :]]),
        polyhedral.inverse_on_face(solver, problem, on, pair[0], y, solved),
    )
    jacobian = jax.linearize(partial(polyhedral.residual, problem, on), z)[1]
    rhs = in_theta(lambda theta: polyhedral.residual(theta, on, z))
    dz = lax.custom_linear_solve(jacobian, rhs, lambda _, b: inverse(b), symmetric=True)
    direct = in_theta(lambda theta: jnp.concatenate(polyhedral.point(theta, on, z)))
    change = direct - dz
    return change[:n], change[n : n + m]


def _through_prox(problem: Problem, pair: Pair, solved: Array, in_theta: InTheta) -> Pair:
    frame = conditions.frame(problem, *pair)
    rhs = in_theta(lambda theta: conditions.residual(theta, frame, *pair))
    jacobian = jax.linearize(lambda pair: conditions.residual(problem, frame, *pair), pair)[1]

    def matvec(v: Array) -> Array:
        return jacobian(frame.to_user(v))

    def solve(transposed: bool, apply: Callable[[Array], Array], b: Array) -> Array:
        if len(b) <= DENSE_UNKNOWNS:
            v = dense.lu(apply, b)
        else:  # with N the symmetriser, K = N·R′ is symmetric, and R′ᵀ = K·N⁻¹
            N = conditions.symmetriser(problem, frame, *pair)
            b_for_K = jnp.where(solved, b if transposed else N(b), 0)
            v = krylov.minres(lambda v: N(matvec(v)), b_for_K, xp.eps(b) ** 0.5 / 3, MINRES_BUDGET)
            v = N(v) if transposed else v
        return _only_if(solved & (xp.norm(apply(v) - b) <= xp.eps(b) ** 0.4 * xp.norm(b)), v)

    v = lax.custom_linear_solve(matvec, rhs, partial(solve, False), partial(solve, True))
    return frame.to_user(-v)


@jax.custom_jvp
def _smoothed(problem: Problem, pair: Pair, solved: Array, solver: Solver, kappa: Array) -> Pair:
    return pair


@partial(_smoothed.defjvp, symbolic_zeros=True)
def _smoothed_jvp(
    primals: tuple[Problem, Pair, Array, Solver, Array], tangents: tuple[Problem, ...]
) -> tuple[Pair, Pair]:
    problem, (x, p), solved, solver, kappa = primals
    nearby = smoothed.of(solver, problem.prepared(), x, p, kappa, solved)
    move = _if_solved(solved, tangents[0], _in_theta(problem, tangents[0], nearby))
    return _smoothed(*primals), (move[: len(x)], move[len(x) :])


@jax.custom_jvp
def _value(
    problem: Problem, pair: Pair, solved: Array, solver: Solver | None, value: Array
) -> Array:
    return value


# The envelope theorem: the Lagrangian is stationary in x and p, so only θ itself moves the
# value, and no linear system is solved.
@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(
    primals: tuple[Problem, Pair, Array, Solver | None, Array], tangents: tuple[Problem, ...]
) -> tuple[Array, Array]:
    (x, p), problem = _point(*primals[:4]), primals[0].prepared()
    lagrangian: Callable[[Problem], Array]
    if primals[3] is not None:
        on, y = polyhedral.face(problem, x, p)
        lagrangian = partial(polyhedral.lagrangian, on=on, x=x, y=y)
    else:
        at = conditions.step(problem, conditions.frame(problem, x, p), x, p)
        lagrangian = partial(conditions.lagrangian, at=at, x=x, p=p)
    change = _in_theta(primals[0], tangents[0], lagrangian)
    return _value(*primals), _if_solved(primals[2], tangents[0], change)


@jax.jit
def attach(
    problem: Problem, solution: Solution, solver: Solver | None = None, kappa: Array | None = None
) -> Solution:
    """The same solution, with `x`, `multipliers` and `value` differentiable in the problem.

    The solver is that of its plan. `kappa` smooths the derivatives of the first two.
    """
    if not (solver and solver.is_sparse):
        solver = kkt.Dense() if polyhedral.applies(problem) else None
    pair = problem.variables.flatten(solution.x), problem.rows.flatten(solution._all_multipliers)
    if kappa is None:
        x, p = _point(problem, pair, solution.success, solver)
    else:
        x, p = _smoothed(problem, pair, solution.success, solver or kkt.Dense(), kappa)
    value = _value(problem, pair, solution.success, solver, solution.value)
    x, (p, held, added) = problem.variables.unflatten(x), problem.rows.unflatten(p)
    further = {"constraint_multipliers": held, "penalty_multipliers": added}
    return dataclasses.replace(solution, x=x, multipliers=p, value=value, **further)
