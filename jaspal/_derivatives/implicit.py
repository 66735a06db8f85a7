"""Differentiate a solution through its optimality conditions, never through the iterations.

Below, θ is every number in the problem, and `pair` is the solution (x, p), with p the multipliers.
`solver` is the KKT solver for the conditions on the active set (`polyhedral` and `conic`), or None
if the fixed-point conditions (`fixed_point`) are used. The rules are forward-mode: JAX transposes
them for reverse mode, and differentiates them again for higher orders.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import undefined, xp
from jaspal._cones import costs
from jaspal._core.solution import Solution
from jaspal._derivatives import (
    conic,
    failures,
    fixed_point,
    polyhedral,
    smoothed,
    spectra,
    tangents,
    unstructured,
)
from jaspal._derivatives.fixed_point import Pair
from jaspal._linalg import kkt
from jaspal._linalg.kkt import Solver
from jaspal._problem import intervals
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import DENSE_ENTRIES

# Takes a function of the problem, and gives its directional derivative in θ.
InTheta: TypeAlias = Callable[[Callable[[Problem], Array]], Array]

# The fixed-point system is solved by LU up to this number of unknowns, and by MINRES above it.
MAX_DENSE_UNKNOWNS = 400
MAX_DENSE_VARIABLES = 1000  # the limit for dense factors of the conditions on the active set


def _in_theta(
    problem: Problem, input_tangents: Problem, function: Callable[[Problem], Array]
) -> Array:
    """The directional derivative of `function` in θ, along the tangents of the problem."""
    return tangents.along(problem, input_tangents, lambda theta: function(theta.prepared()))


@jax.custom_jvp
def _point(problem: Problem, pair: Pair, solved: Array, solver: Solver | None) -> Pair:
    """The pair (x, p) unchanged, with its exact derivative in the problem attached."""
    return undefined.without_rule(pair, problem)


# The residual R(x, p, θ) is zero along the solutions, so R′·(dx, dp) = −∂R/∂θ·dθ.
@partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(
    primals: tuple[Problem, Pair, Array, Solver | None], input_tangents: tuple[Problem, ...]
) -> tuple[Pair, Pair]:
    pair, problem, solved = _point(*primals), primals[0].prepared(), primals[2]
    change = (
        _tangent_of_fixed_point
        if (solver := primals[3]) is None
        else partial(_tangent_on_active_set, solver)
    )
    return pair, change(problem, pair, solved, partial(_in_theta, primals[0], input_tangents[0]))


def _conditions(
    solver: Solver, problem: Problem, pair: Pair
) -> polyhedral.Conditions | conic.Conditions:
    has_cones = costs.entries(problem.h) + costs.entries(problem.S) > 0
    return (conic.Conditions if has_cones else polyhedral.Conditions)(solver, problem, *pair)


def _tangent_on_active_set(
    solver: Solver, problem: Problem, pair: Pair, solved: Array, in_theta: InTheta
) -> Pair:
    """The tangent (dx, dp), from the optimality conditions on the active set."""
    conditions, (m, n) = _conditions(solver, problem, pair), problem.A.shape
    z, inverse = conditions.z, conditions.inverse(solved)
    jacobian = jax.linearize(partial(conditions.residual, problem), z)[1]
    rhs = in_theta(lambda theta: conditions.residual(theta, z))
    dz = lax.custom_linear_solve(jacobian, rhs, lambda _, b: inverse(b), symmetric=True)
    direct = in_theta(lambda theta: jnp.concatenate(conditions.point(theta, z)))
    # `direct` is the change at fixed z, as when an active bound moves.
    change = direct - dz[: len(direct)]
    return change[:n], change[n : n + m]


def _tangent_of_fixed_point(problem: Problem, pair: Pair, solved: Array, in_theta: InTheta) -> Pair:
    """The tangent (dx, dp), from the fixed-point conditions."""
    scales = fixed_point.scales(problem, *pair)
    rhs = in_theta(lambda theta: fixed_point.residual(theta, scales, *pair))
    parts = jax.linearize(lambda z: fixed_point.residual_in_parts(problem, scales, *z), pair)[1]
    slack = fixed_point.slack(problem, scales, *pair)

    def matvec(v: Array) -> Array:
        return jnp.add(*parts(scales.to_user(v)))

    def smooth(v: Array) -> Array:
        return parts(scales.to_user(v))[0]

    def solve(transposed: bool, apply: Callable[[Array], Array], b: Array) -> Array:
        is_unreliable = fixed_point.loses_curvature(problem, scales, *pair, smooth)
        b = jnp.where(solved, jnp.where(is_unreliable & (b != 0), jnp.nan, b), 0)
        has_cancellation = parts(scales.to_user(xp.pseudorandom(b)))[1] != 0
        if len(b) <= MAX_DENSE_UNKNOWNS:
            return unstructured.by_lu(apply, b, has_cancellation, slack)
        # With N the symmetriser, K = N·R′ is symmetric, and R′ᵀ = K·N⁻¹.
        N = fixed_point.symmetriser(problem, scales, *pair)
        signs = xp.like(jnp.where(xp.positions(b) < len(pair[0]), 1, -1), b)
        v = unstructured.by_minres(
            lambda v: N(matvec(v)), b if transposed else N(b), has_cancellation, signs, slack
        )
        return N(v) if transposed else v

    v = lax.custom_linear_solve(matvec, rhs, partial(solve, False), partial(solve, True))
    return scales.to_user(-v)


@jax.custom_jvp
def _smoothed(problem: Problem, pair: Pair, solved: Array, solver: Solver, kappa: Array) -> Pair:
    """The pair (x, p) unchanged, with the derivative of the central path's point at κ attached."""
    return undefined.without_rule(pair, problem)


@partial(_smoothed.defjvp, symbolic_zeros=True)
def _smoothed_jvp(
    primals: tuple[Problem, Pair, Array, Solver, Array], input_tangents: tuple[Problem, ...]
) -> tuple[Pair, Pair]:
    problem, (x, p), solved, solver, kappa = primals
    nearby = smoothed.of(solver, problem.prepared(), x, p, kappa, solved)
    tangent = _in_theta(problem, input_tangents[0], nearby)
    return _smoothed(*primals), (tangent[: len(x)], tangent[len(x) :])


@jax.custom_jvp
def _value(
    problem: Problem, pair: Pair, solved: Array, solver: Solver | None, value: Array
) -> Array:
    """The optimal value unchanged, with its derivative in the problem attached."""
    return undefined.without_rule(value, problem)


# By the envelope theorem: the Lagrangian is stationary in x and p, so the derivative of the optimal
# value is the partial derivative of the Lagrangian in θ. No linear system is solved.
@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(
    primals: tuple[Problem, Pair, Array, Solver | None, Array], input_tangents: tuple[Problem, ...]
) -> tuple[Array, Array]:
    (x, p), problem = _point(*primals[:4]), primals[0].prepared()
    lagrangian: Callable[[Problem], Array]
    if primals[3] is not None:
        lagrangian = _conditions(primals[3], problem, (x, p)).lagrangian
    else:
        at = fixed_point.step(problem, fixed_point.scales(problem, x, p), x, p)
        lagrangian = partial(fixed_point.lagrangian, at=at, x=x, p=p)
    return _value(*primals), _in_theta(primals[0], input_tangents[0], lagrangian)


class _Solved(NamedTuple):
    """A problem with its solution: all the inputs of the derivative rules, as one pytree."""

    problem: Problem
    pair: Pair
    value: Array
    success: Array
    solver: Solver | None
    kappa: Array | None


def _results(solved: _Solved) -> tuple[Pair, Array]:
    """The pair (x, p) and the optimal value, with their derivative rules attached."""
    problem, (_, pair, value, success, solver, kappa) = spectra.separated(solved.problem), solved
    value = _value(problem, pair, success, solver, value)
    if kappa is None:
        return _point(problem, pair, success, solver), value
    return _smoothed(problem, pair, success, solver or kkt.Dense(), kappa), value


def _solver(problem: Problem, planned: Solver | None, is_smoothed: bool) -> Solver | None:
    """The solver for the conditions on the active set, or None if the fixed-point form is used."""
    # Only the fixed-point form allows for a phase that leaves a complex problem unchanged.
    may_have_phase = problem.view is not None and not intervals.is_polyhedral(problem)
    if not intervals.can_state(problem) or (may_have_phase and not is_smoothed):
        return None
    if planned and planned.is_sparse:
        return planned
    m, n = problem.A.shape
    m += costs.entries(problem.h)  # the copies of the variables in cones
    return kkt.Dense() if n <= MAX_DENSE_VARIABLES and m * n <= DENSE_ENTRIES else None


@jax.jit
def attach(
    problem: Problem, solution: Solution, solver: Solver | None = None, kappa: Array | None = None
) -> Solution:
    """The same solution, with `x`, the multipliers and `value` differentiable in the problem.

    `solver` is the KKT solver of the problem's plan, if the plan has one. If `kappa` is given, the
    derivatives of `x` and of the multipliers are smoothed, as `smoothed` describes.
    """
    solver = _solver(problem, solver, kappa is not None)
    pair = problem.variables.flatten(solution.x), problem.rows.flatten(solution._all_multipliers)
    solved = _Solved(problem, pair, solution.value, solution.success, solver, kappa)
    (x, p), value = failures.following(_results, solution.success, solved, (pair, solution.value))
    x, (p, of_constraints, of_penalties) = problem.variables.unflatten(x), problem.rows.unflatten(p)
    further = {"constraint_multipliers": of_constraints, "penalty_multipliers": of_penalties}
    return dataclasses.replace(solution, x=x, multipliers=p, value=value, **further)
