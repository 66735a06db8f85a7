"""Decide whether a problem is unbounded or infeasible, once the iterates suggest that it is.

Every stage of the search minimises the violation of the constraints. A search is RAY alone, or
begins with SEEK.

- RAY starts very far along the last step. If that leads to a distant feasible point with a much
  lower objective, the problem has a ray of descent.
- SEEK looks for a feasible point, or a certificate that there is none.
- REFINE improves a certificate that roundoff has left inconclusive.
- POLISH runs after a certificate is found, and finds the least violation in the user's units.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.certify import fista, violation
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.stopping import Monitor
from jaspal._backend import flow, xp
from jaspal._backend.compiled import compiled_loop
from jaspal._core import failure, residual_test
from jaspal._core.status import RUNNING, Cause, Event
from jaspal._core.tolerances import Tolerances

RAY, SEEK, REFINE, POLISH, DONE = map(xp.count, range(5))
SHORT, LONG = 500, 20_000  # the least and the largest budget of a stage, in prox evaluations
RAY_MARGIN = 100  # RAY starts at least this many times ‖x‖ away, and may end this factor nearer
# A distant point is feasible if its relative violation is below ε to this power.
FEASIBLE_POWER = 0.75
POLISHED_POWER = 2 / 3  # POLISH ends when the residual over the violation is below ε to this power
# The fraction of the decrease predicted by the last slope that a ray must achieve.
RAY_DECREASE = 0.01
ERROR_MARGIN = 10  # the safety factor on the decrease that violation and roundoff could explain


class Search(NamedTuple):
    """The state of a search, which can be paused and resumed."""

    stage: Array
    base: Array  # the point at which the stage begins
    inner: fista.Iterate
    evaluations: Array  # the prox evaluations of all stages so far
    budget: Array  # the limit on `evaluations`
    last: Array  # the value of `evaluations` at which to pause
    stage_budget: Array  # the limit on the prox evaluations of one stage
    found: Array  # the stage reached a feasible point, which for RAY is a distant one
    infeasible: Array  # a certificate of infeasibility has been found


def _ray_length(monitor: Monitor) -> Array:
    return xp.maximum(failure.ray_length(monitor.last.x), RAY_MARGIN * monitor.last.length)


def begin(model: Model, monitor: Monitor, event: Array, effort: Array, budget: Array) -> Search:
    """The search that an event calls for, if any. `effort` is the work of the solve so far."""
    ray, x, move = event == Event.MAY_BE_UNBOUNDED, monitor.last.x, monitor.indicators.move
    stage = flow.first((ray, RAY), (event == Event.MAY_BE_INFEASIBLE, SEEK), otherwise=DONE)
    # With nonconvex constraints x may be a maximum or a saddle point of the violation, so the
    # search starts from a perturbed point.
    perturbed = x if model.problem.has_convex_constraints else model.problem.nearby(x)
    far = x + _ray_length(monitor) / xp.norm(move) * move
    y = model.scaling.from_user(flow.choose(ray, far, perturbed))
    # Missing a ray costs little: x goes on growing, and the next search starts nearer to the ray.
    stage_budget = flow.first(
        (monitor.progress.stall != RUNNING, LONG),
        (ray, SHORT),
        otherwise=xp.clip(effort >> 1, SHORT, LONG),
    )
    return Search(stage, y, fista.begin(y), xp.ZERO, budget, budget, stage_budget, xp.NO, xp.NO)


def advance(model: Model, tol: Tolerances, search: Search, pause: Array) -> Search:
    """Go on for `pause` prox evaluations, or until the search is done."""
    return _advance((model.on_device(), tol), search._replace(last=search.evaluations + pause))


def _step(data: tuple[Model, Tolerances], search: Search) -> Search:
    """One FISTA trial on the violation, followed by the tests that end the stage."""
    (model, tol), problem, stage = data, data[0].problem, search.stage
    objective = violation.objective(model, search.base, stage == POLISH, stage == REFINE)
    inner = fista.step(objective, search.inner)

    x = model.scaling.to_user(inner.point.x)
    Ax, violated, eps = problem.A(x), xp.sqrt(2 * inner.point.value), xp.eps(x)
    scaled_length, residual = xp.norms(inner.point.x, inner.point.u)
    error = residual_test.feasibility_error(tol, model.at(x).scaling, x, Ax, problem.violation(Ax))
    proof, minimal, is_violated = violation.certificate_tests(
        model, inner, search.base, stage == REFINE
    )

    found = (stage == RAY) & (violated <= eps**FEASIBLE_POWER * scaled_length)
    # Nonlinear constraints that level off would pass that test at any distant point, so each is
    # also compared with its own terms.
    if not problem.A.is_affine:
        rounding = abs(problem.jacobian(x)(x * xp.pseudorandom(x))) * eps**FEASIBLE_POWER
        found &= (abs(problem.violation(Ax)) <= rounding + tol.relative * abs(Ax)).all()
    found |= (stage == SEEK) & (error <= 1)
    proved = ((stage == SEEK) | (stage == REFINE)) & proof & ~found
    inconclusive = (stage == SEEK) & minimal & is_violated & ~found & violation.can_refine(model)
    polished = (stage == POLISH) & (residual <= eps**POLISHED_POWER * violated)
    evaluations = search.evaluations + 1
    over = minimal | (inner.trials >= search.stage_budget) | (evaluations >= search.budget)
    new = flow.first(
        (proved, POLISH), (inconclusive, REFINE), (found | polished | over, DONE), otherwise=stage
    )

    enters = (new != stage) & (new != DONE)
    base = flow.choose(enters & (stage == SEEK), inner.point.x, search.base)
    inner = flow.choose(enters, fista.begin(xp.where(new == REFINE, 0, base)), inner)
    stage_budget = xp.where(proved, LONG, search.stage_budget)
    return Search(
        new, base, inner, evaluations, *search[4:6], stage_budget, found, search.infeasible | proved
    )


_advance = compiled_loop(
    lambda search: (search.stage != DONE) & (search.evaluations < search.last), _step
)


def conclude(
    model: Model, monitor: Monitor, trigger: Array, search: Search
) -> tuple[Monitor, Array]:
    """Turn the result of the search into a `Cause` or an `Event`.

    `trigger` is the event that started the search. It is returned as it is if it called for none.
    """
    (f, h, A, *_), last = model.problem, monitor.last
    x = model.scaling.to_user(search.inner.point.x)
    r, (value, gradient) = model.problem.violation(A(x)), f.value_and_gradient(x)
    value, smooth = value + h.value(x) + model.problem.penalty(A(x)), gradient + A.pullback(x, r)
    w = smooth + h.subgradient(x, -smooth, xp.full_like(x, 0 if h.knows_subgradient() else np.inf))
    distance, slope, stationarity = xp.norms(x - last.x, gradient, w)
    least = last._replace(
        x=x,
        multipliers=r,
        residual=w,
        value=value,
        stationarity=stationarity,
        feasibility=xp.norm(r),
    )

    # The distant point must be lower by a fair fraction of what the last slope predicts, and by
    # more than the remaining violation or roundoff could explain.
    explained = (
        ERROR_MARGIN * slope * (xp.sqrt(2 * search.inner.point.value) + xp.eps(x) * distance)
    )
    falls = (value == -np.inf) | (
        value + explained < last.value - RAY_DECREASE * last.stationarity * distance
    )
    for_ray = trigger == Event.MAY_BE_UNBOUNDED
    ray = for_ray & search.found & falls & (distance > _ray_length(monitor) / RAY_MARGIN)
    feasible = monitor.indicators.feasible | (~for_ray & search.found)
    unbounded = (ray | monitor.indicators.ray) & feasible
    is_convex = model.problem.has_convex_constraints
    elsewhere = xp.NO if is_convex else ~for_ray & search.found & (last.feasibility_error > 1)

    event = flow.first(
        (~for_ray & (trigger != Event.MAY_BE_INFEASIBLE), trigger),
        (
            search.infeasible,
            Cause.INFEASIBLE if is_convex and h.is_convex else Cause.LOCALLY_INFEASIBLE,
        ),
        (unbounded, Cause.UNBOUNDED),
        (ray, Event.RAY),
        (elsewhere, Event.FEASIBLE_ELSEWHERE),
        (search.stage == DONE, monitor.progress.stall),
        otherwise=RUNNING,
    )
    best, indicators = flow.choose(search.infeasible, least, monitor.best), monitor.indicators
    last = flow.choose(elsewhere, last._replace(x=x), last)
    return monitor._replace(
        last=last, best=best, indicators=indicators._replace(feasible=feasible)
    ), event
