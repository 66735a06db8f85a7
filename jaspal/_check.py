"""Score any point, without solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._derivatives import conditions
from jaspal._method import stopping
from jaspal._problem import arguments, scaling
from jaspal._problem.problem import Problem
from jaspal._tree import Tree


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
    rows = arguments.row_shapes(problem.A, x)
    if multipliers is None:
        multipliers = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), rows)
    p = arguments.conform(multipliers, rows, "multipliers", "A(x)")
    tolerances = stopping.tolerances(tol, stationarity_tol, feasibility_tol, x)
    result: Check = _score(problem, tolerances, x, p)
    return result


@jax.jit
def _score(problem: Problem, tolerances: stopping.Tolerances, x: Tree, p: Tree) -> Check:
    problem, x, p = lax.stop_gradient((problem.prepared(), x, p))
    frame = conditions.frame(problem, x)
    at = conditions.step(problem, frame, x, p)

    # The gradient mapping, as the gradient plus the subgradient that the prox yields.
    y = problem.h._prox_value(at.forward, at.size)[0]
    w = jax.tree.map(
        lambda x, y, v, g, step: jnp.where(v == y, g, (x - y) / step),
        *(x, y, at.forward, at.gradient, frame.steps()[0]),
    )
    value, gradient = problem.value_and_gradient(x)
    s = optax.tree.sub(w, at.gradient)
    limit = stopping.stationarity_limits(tolerances, problem, x, gradient, s, w).passing

    r = optax.tree.sub(at.Ax, problem.S._project(at.shifted))
    norms = scaling.choose(problem, x, rescale=False, keep_rows=False).row_norms
    outside = optax.tree.sub(x, problem.h._project(x))
    error = stopping.feasibility_error(
        tolerances, (norms, optax.tree.ones_like(x)), x, (at.Ax, x), (r, outside)
    )
    value += problem.h._value(x)
    stationarity, (invalid, empty) = _tree.norm(w), problem.faults(x)
    success = (stationarity <= limit) & (error <= 1) & jnp.isfinite(value + limit)
    return Check(success & ~invalid & ~empty, value, stationarity, _tree.norm((r, outside)), w)
