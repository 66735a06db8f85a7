"""Score any point, without solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp
from jaspal._base.tree import Tree
from jaspal._derivatives import conditions
from jaspal._problem import arguments, scaling
from jaspal._problem.problem import Problem
from jaspal._verdict import tolerances
from jaspal._verdict.tolerances import Tolerances


class Check(NamedTuple):
    """The residuals of a point, in the user's units, and whether they pass."""

    success: Array
    value: Array
    stationarity: Array
    feasibility: Array
    residual: Tree


def check(
    f: Callable[..., Any],
    x: Tree,
    multipliers: Tree = None,
    *,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    within: Any = None,
    args: Any = (),
    tol: Any = None,
    stationarity_tol: Any = None,
    feasibility_tol: Any = None,
) -> Check:
    """Test a point and its multipliers, from any solver, as `solve` tests its own.

    The other arguments are those of `solve`. The multipliers have the sign of
    f + h + ⟨p, Ax − b⟩, and are zero if not given. The residuals are those of one
    prox-gradient step, so a point just inside a bound counts as on it. The feasibility
    includes the distance to the domain of h, and the slack of rows that have a multiplier.
    """
    x = arguments.variables(x, "x")
    problem = arguments.build(f, x, h, A, b, within, args)
    rows = problem.rows
    if multipliers is None:
        multipliers = rows.zeros()
    p = arguments.conform(multipliers, rows.abstract(), "multipliers", "A(x)")
    return _score(
        problem, tolerances.given(tol, stationarity_tol, feasibility_tol, rows.dtype), x, p
    )


@jax.jit
def _score(problem: Problem, tol: Tolerances, x: Tree, p: Tree) -> Check:
    problem, x, p = lax.stop_gradient((problem.prepared(), x, p))
    x, p = problem.variables.flatten(x), problem.rows.flatten(p)
    at = conditions.step(problem, conditions.frame(problem, x), x, p)

    # The gradient mapping, as the gradient plus the subgradient that the prox yields.
    y = problem.h.prox(at.forward, at.size)[0]
    w = jnp.where(at.forward == y, at.gradient, (x - y) / at.size)
    value, gradient = problem.f.value_and_gradient(x)
    limit = tolerances.stationarity_limits(tol, problem, x, gradient, w - at.gradient, w).passing

    # The domain of h counts as further rows, those of the identity.
    r = jnp.concatenate([at.Ax - problem.S.project(at.shifted), x - problem.h.project(x)])
    norms = scaling.choose(problem, x, rescale=False, keep_rows=False).row_norms
    norms, rows = jnp.concatenate([norms, jnp.ones_like(x)]), jnp.concatenate([at.Ax, x])
    error = tolerances.feasibility_error(tol, norms, xp.norm(x), rows, r)
    value += problem.h.value(x)
    stationarity, (invalid, empty) = xp.norm(w), problem.faults()
    success = (stationarity <= limit) & (error <= 1) & jnp.isfinite(value + limit)
    residual = problem.variables.unflatten(w)
    return Check(success & ~invalid & ~empty, value, stationarity, xp.norm(r), residual)
