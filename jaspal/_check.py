"""`check`: apply the solver's termination test to any point, without solving."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal import _arguments, _sharding
from jaspal._aspal import candidate, setup
from jaspal._aspal.certify import second_order
from jaspal._aspal.certify.second_order import CheckSettings, Report
from jaspal._aspal.neighbours import long_steps
from jaspal._aspal.neighbours.surroundings import Surroundings, Values
from jaspal._backend import pairs, xp
from jaspal._backend.kinds import Objective
from jaspal._backend.tree import Tree
from jaspal._core import closeness, residual_test, tolerances
from jaspal._core.options import Options
from jaspal._core.request import UNLIMITED
from jaspal._core.tolerances import Tolerances
from jaspal._derivatives import fixed_point
from jaspal._problem.kept import Kept
from jaspal._problem.problem import Problem
from jaspal._reformulate import complex_unknowns, folded_penalties
from jaspal._solve import solve
from jaspal._statement import Built, Statement
from jaspal.prox import _geometry

# The second-order check gets the budget that it would have after this many first-order steps. The
# number also limits the solve that supplies missing multipliers. A larger number is more reliable
# on ill-conditioned problems, and slower.
EFFORT = 4000


class Check(NamedTuple):
    """The result of `check`. The residuals are in the user's units.

    Attributes:
        success: whether the point passes the tests of stationarity and feasibility, and its Newton
            step is short. With a convex h curvature is not tested, so a saddle point can pass. With
            a nonconvex h the point fails if negative curvature or a long prox step leads to a
            lower one.
        value: f(x) + h(x) + the penalties.
        stationarity: the norm of `residual`.
        feasibility: the norm of the constraint violation. It includes the distance from x to the
            domain of h, and the slack of each constraint that has a nonzero multiplier.
        residual: the stationarity residual, a pytree like x. It is the gradient of the Lagrangian
            plus the subgradient of h that one prox-gradient step yields.
    """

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
    """Test a point and its multipliers, from any solver, as AS-PAL tests its own result.

    The residuals are those of one prox-gradient step, so a point just inside a bound counts as on
    the bound. The multipliers have the sign of the Lagrangian f + h + ⟨p, Ax − b⟩, which for
    complex rows is f + h + Re Σ conj(p)·(Ax − b).

    If the problem has constraints or penalties whose multipliers are not given, a short solve that
    starts at x supplies every multiplier that is not given. The point tested is still x.

    Args:
        f: the objective, as for `solve`.
        x: the point to test, a pytree like the `x0` of `solve`.
        multipliers: the multipliers of `A`, shaped like Ax. Zero by default, unless the short
            solve supplies them.
        h: the prox term, as for `solve`.
        A: the linear map, as for `solve`.
        b: the right-hand side of Ax = b.
        within: in place of `b`, a set in which Ax must lie.
        constraints: the further constraints, as for `solve`.
        penalties: the penalties, as for `solve`.
        constraint_multipliers: the multipliers of `constraints`, shaped like their results.
        penalty_multipliers: the multipliers of `penalties`, shaped like their functions' results.
        args: further arguments of f.
        tol: the relative tolerance, with the same default as in `solve`.
        stationarity_tol: an absolute bound on the stationarity, in place of its relative test.
        feasibility_tol: an absolute bound on the feasibility, in place of its relative test.

    Returns:
        A `Check`, with the residuals and whether the point passes.

    Raises:
        ValueError: an argument has the wrong shape or value.
        TypeError: an argument has the wrong type.
    """
    kept = Kept.of(x)
    stated = _arguments.ProblemArguments(h, A, b, within, args, constraints, penalties)
    point = _arguments.variables(kept.remove(x), "x")
    statement = Statement(f, stated, kept, False)
    given: Tree = multipliers, constraint_multipliers, penalty_multipliers
    blocks = zip(given[1:], (constraints, penalties), strict=True)
    if any(p is None and block is not None for p, block in blocks):
        parts = list(zip(given, statement.built(point).problem.rows.abstract(), strict=True))
        if any(p is None and jax.tree.leaves(rows) for p, rows in parts[1:]):
            found = solve(f, x, **stated._asdict(), max_iterations=EFFORT)._all_multipliers
            given = tuple(q if p is None else p for p, q in zip(given, found, strict=True))
    settings = given, (tol, stationarity_tol, feasibility_tol)
    scored = _sharding.solve(_run, point, statement, settings)
    return scored.rest._replace(residual=scored.residual)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Scored:
    """A `Check`, with the fields by which `_sharding` lays out a result on a mesh."""

    x: Tree
    residual: Tree
    aux: Tree
    rest: Check


def _run(x: Tree, built: Built, settings: Tree) -> _Scored:
    """Check the tolerances and the multipliers in `settings`, and test the point x."""
    problem, (given, (tol, stationarity_tol, feasibility_tol)) = built.problem, settings
    limits = tolerances.given(tol, stationarity_tol, feasibility_tol, problem.rows.dtype)
    checked = _arguments.multipliers(given, problem)
    *p, of_penalties = complex_unknowns.solver_multipliers(problem, checked)
    v = pairs.to_real(x)
    found = _score(problem, limits, v, (*p, folded_penalties.shifted(problem, v, of_penalties, -1)))
    residual = problem.view.variables.to_complex(found.residual) if problem.view else found.residual
    return _Scored(x, residual, None, found._replace(residual=None))


def _is_exact_fit(around: Surroundings, gradient: Array, value: Array) -> Array:
    """Whether there are no constraints, and the value and the gradient are both 0 to roundoff.

    If a bound on the rank is higher than such a fit needs, the minimisers are not isolated, and the
    Newton step is long along a direction that changes nothing.
    """
    roundoff = xp.eps(value) * xp.matmul(around.z, around.z) / around.step
    is_zero = abs(value) + around.step * xp.matmul(gradient, gradient) <= roundoff
    return is_zero & (not len(around.p))


def _finds_lower(
    around: Surroundings, base: Values, tol: Tolerances, s: Array, report: Report
) -> Array:
    """Whether negative curvature or a long step leads to a clearly lower point.

    With constraints, only a solve could tell whether a long step does.
    """
    beyond = around.evaluate(around.model.scaling.from_user(report.x))
    lowest = jnp.where(report.saddle, beyond.smooth + beyond.h, jnp.inf)
    if not len(around.p):
        lowest = jnp.minimum(lowest, long_steps.best(around, s).value)
    value = base.smooth + base.h
    return lowest < value - around.least_decrease(value, tol.relative)


@jax.jit
def _score(problem: Problem, tol: Tolerances, x: Tree, p: Tree) -> Check:
    """Test stationarity and feasibility at (x, p), and then run the second-order check."""
    problem, x, p = lax.stop_gradient((problem.prepared(), x, p))
    x, p, h = problem.variables.flatten(x), problem.rows.flatten(p), problem.h
    outside = x - (projected := h.project(x))
    x = x if h.is_convex else projected
    at = fixed_point.step(problem, fixed_point.scales(problem, x, p), x, p)
    local = problem.local(x, p)
    model, plan, *_ = setup.setting(problem, local, Options())
    model = model.at(x)

    # The gradient mapping, as the gradient plus the subgradient that the prox yields.
    y, w = _geometry.gradient_mapping(h, at.step_size, at.gradient, x)
    limits = residual_test.stationarity_limits(
        tol, problem, model.scaling, x, p, local.gradient, w - at.gradient
    ).passing
    residuals, value = residual_test.sizes(model.scaling, w)[0], local.value + h.value(x)
    value += problem.penalty(at.Ax)

    # x ∈ dom h is tested as further constraint rows, whose matrix is the identity.
    r = at.Ax - at.prox_of_S
    scale = model.scaling.to_user(jnp.ones_like(x))
    with_domain = model.scaling._replace(
        row_norms=jnp.concatenate([model.scaling.row_norms, jnp.ones_like(x)]),
        weights=jnp.concatenate([model.scaling.weights, scale**-2]),
    )
    rows, r = jnp.concatenate([at.Ax, x]), jnp.concatenate([r, outside])
    error = residual_test.feasibility_error(tol, with_domain, x, rows, r)
    invalid, empty = problem.faults()
    passes = (residuals <= limits).all() & (error <= 1) & jnp.isfinite(value + limits[0])

    # The second-order check is made at y, where an entry just inside a bound is on the bound.
    s = (at.forward - y) / at.step_size if h.is_convex else w - at.gradient
    f_at_y, gradient = problem.f.value_and_gradient(y)
    point = candidate.blank(y, p)._replace(
        residual=gradient + problem.A.pullback(y, p) + s,
        value=f_at_y + h.value(y) + problem.penalty(at.Ax),
    )
    settings = CheckSettings(
        passes, xp.count(EFFORT), UNLIMITED, 0 * value, xp.cast(not h.is_convex, bool)
    )
    report = second_order.check_point(model, tol, plan, point, settings)
    close = report.close | closeness.is_within_sqrt_tol(tol, report.error)
    if not h.is_convex:
        step = jnp.min(at.step_size / scale**2)
        around = Surroundings(model, model.scaling.from_user(y), p, 1 / step, step)
        base = around.evaluate(around.z)
        close |= _is_exact_fit(around, base.gradient, point.value)
        close &= ~_finds_lower(around, base, tol, model.scaling.to_user(s), report)
    success = passes & close & ~invalid & ~empty
    return Check(success, value, residuals[0], xp.norm(r), problem.variables.unflatten(w))
