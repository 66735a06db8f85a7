"""Score any point, without solving."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._base import xp
from jaspal._base.kinds import Objective
from jaspal._base.tree import Tree
from jaspal._derivatives import conditions
from jaspal._drivers.request import UNLIMITED
from jaspal._method import plans
from jaspal._method.options import Options
from jaspal._problem import arguments, unfolding
from jaspal._problem.kept import Kept
from jaspal._problem.problem import Problem
from jaspal._solve import solve
from jaspal._verdict import candidate, examination, tolerances
from jaspal._verdict.examination import Brief
from jaspal._verdict.tolerances import Tolerances

EFFORT = 4000  # a point is examined as if so many first-order steps had led to it


class Check(NamedTuple):
    """The residuals of a point, in the user's units, and whether they pass."""

    success: Array
    value: Array
    stationarity: Array
    feasibility: Array
    residual: Tree


def check(
    f: Objective,
    x: Tree,
    multipliers: Tree = None,
    *,
    h: Tree = None,
    A: Tree = None,
    b: Tree = None,
    within: Tree = None,
    constraints: Tree = None,
    penalties: Tree = None,
    constraint_multipliers: Tree = None,
    penalty_multipliers: Tree = None,
    args: Tree = (),
    tol: ArrayLike | None = None,
    stationarity_tol: ArrayLike | None = None,
    feasibility_tol: ArrayLike | None = None,
) -> Check:
    """Test a point and its multipliers, from any solver, as `solve` tests its own.

    The other arguments are those of `solve`. The multipliers have the sign of
    f + h + ⟨p, Ax − b⟩, and are zero if not given. The residuals are those of one
    prox-gradient step, so a point just inside a bound counts as on it. The feasibility
    includes the distance to the domain of h, and the slack of rows that have a multiplier.

    If those of the constraints or penalties are not given, they come from a solve that starts at x.
    """
    kept, stated = Kept.of(x), arguments.Stated(h, A, b, within, args, constraints, penalties)
    point = arguments.variables(kept.remove(x), "x")
    problem = arguments.build(f, point, stated, kept)
    given: Tree = multipliers, constraint_multipliers, penalty_multipliers
    parts = list(zip(given, problem.rows.abstract(), strict=True))
    if any(p is None and jax.tree.leaves(rows) for p, rows in parts[1:]):
        found = solve(f, x, **stated._asdict(), max_iterations=EFFORT)._all_multipliers
        given = tuple(q if p is None else p for p, q in zip(given, found, strict=True))
    limits = tolerances.given(tol, stationarity_tol, feasibility_tol, problem.rows.dtype)
    *p, added = arguments.multipliers(given, problem)
    return _score(problem, limits, point, (*p, unfolding.shifted(problem, point, added, -1)))


@jax.jit
def _score(problem: Problem, tol: Tolerances, x: Tree, p: Tree) -> Check:
    problem, x, p = lax.stop_gradient((problem.prepared(), x, p))
    x, p, h = problem.variables.flatten(x), problem.rows.flatten(p), problem.h
    at, local = conditions.step(problem, conditions.frame(problem, x, p), x, p), problem.local(x, p)
    model, plan = plans.proximal(problem, local, Options())
    model = model.at(x)

    # The gradient mapping, as the gradient plus the subgradient that the prox yields.
    y = h.prox(at.forward, at.size)[0]
    w = jnp.where(at.forward == y, at.gradient, (x - y) / at.size)
    limits = tolerances.stationarity_limits(
        tol, model, x, p, local.gradient, w - at.gradient
    ).passing
    residuals, value = tolerances.sizes(model, w)[0], local.value + h.value(x)
    value += problem.penalty(at.Ax)

    # The domain of h counts as further rows, those of the identity.
    r, outside = at.Ax - at.held, x - h.project(x)
    scale = model.scaling.to_user(jnp.ones_like(x))
    with_domain = model.scaling._replace(
        row_norms=jnp.concatenate([model.scaling.row_norms, jnp.ones_like(x)]),
        weights=jnp.concatenate([model.scaling.weights, scale**-2]),
    )
    rows, r = jnp.concatenate([at.Ax, x]), jnp.concatenate([r, outside])
    error = tolerances.feasibility_error(tol, with_domain, x, rows, r)
    invalid, empty = problem.faults()
    passes = (residuals <= limits).all() & (error <= 1) & jnp.isfinite(value + limits[0])

    # The step has put on its bound what was just inside, so it is y that is examined.
    s = (at.forward - y) / at.size
    there, gradient = problem.f.value_and_gradient(y)
    point = candidate.blank(y, p)._replace(
        residual=gradient + problem.A.pull(y, p) + s,
        value=there + h.value(y) + problem.penalty(at.Ax),
    )
    brief = Brief(passes, xp.count(EFFORT), UNLIMITED, 0 * value)
    report = examination.examine(model, tol, plan, point, brief)
    close = report.close | examination.is_near(tol, report.error)
    success = passes & close & ~invalid & ~empty
    return Check(success, value, residuals[0], xp.norm(r), problem.variables.unflatten(w))
