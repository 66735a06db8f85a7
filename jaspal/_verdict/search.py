"""Decide whether a suspicious problem is unbounded or infeasible.

Every stage minimises the violation of the rows. A search is RAY alone, or begins with SEEK.

- RAY starts very far along the last step. If that leads to a far point that is feasible
  and much lower, the problem has a ray of descent.
- SEEK looks for a feasible point, or a certificate that there is none.
- REFINE sharpens a certificate that rounding has blurred.
- POLISH follows a certificate, and finds the least violation in the user's units.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.compiled import compiled_loop
from jaspal._inner import restarted
from jaspal._inner.subproblem import Iterate, Point
from jaspal._problem.lagrangian import Model
from jaspal._verdict import tolerances, violation
from jaspal._verdict.status import RUNNING, Cause, Finding
from jaspal._verdict.tolerances import Tolerances
from jaspal._verdict.watch import Watch

RAY, SEEK, REFINE, POLISH, DONE = map(xp.count, range(5))
SHORT, LONG = 500, 20_000  # budgets of a stage, in prox evaluations


class Search(NamedTuple):
    stage: Array
    base: Array  # where the stage begins
    inner: Iterate
    spent: Array  # prox evaluations in all
    budget: Array  # the most of them
    last: Array  # the count at which to pause
    patience: Array  # the budget of a stage
    found: Array  # the stage reached a feasible point, which for RAY is a far one
    infeasible: Array


def _ray_length(watch: Watch) -> Array:
    return xp.maximum(1e14 if xp.eps(watch.last.x) < 1e-10 else 1e9, 100 * watch.last.length)


def begin(model: Model, watch: Watch, finding: Array, effort: Array, budget: Array) -> Search:
    """The search that a finding asks for, if any. `effort` is that of the solve so far."""
    ray, x, move = finding == Finding.MAY_BE_UNBOUNDED, watch.last.x, watch.signs.move
    stage = flow.first((ray, RAY), (finding == Finding.MAY_BE_INFEASIBLE, SEEK), otherwise=DONE)
    # Nonlinear rows may hold x at a maximum or a saddle of their violation, which this leaves.
    aside = x if model.problem.A.is_affine else model.problem.nearby(x)
    far = x + _ray_length(watch) / xp.norm(move) * move
    y = model.scaling.from_user(flow.choose(ray, far, aside))
    # A missed ray costs little: x goes on growing, and the next search starts nearer to it.
    patience = flow.first(
        (watch.progress.stall != RUNNING, LONG),
        (ray, SHORT),
        otherwise=xp.clip(effort >> 1, SHORT, LONG),
    )
    return Search(stage, y, _enter(y), xp.ZERO, budget, budget, patience, xp.NO, xp.NO)


def _enter(y: Array) -> Iterate:
    """A point of infinite value and no slope, from which the first trial only projects."""
    zero, flat = xp.like(0, y), xp.full_like(y, 0)
    return restarted.SOLVER.begin(Point(y, zero + np.inf, zero, flat, flat), zero + 1)


def advance(model: Model, tol: Tolerances, search: Search, pause: Array) -> Search:
    """Go on for `pause` prox evaluations, or until the search is done."""
    return _advance((model.on_device(), tol), search._replace(last=search.spent + pause))


def _step(data: tuple[Model, Tolerances], search: Search) -> Search:
    """A step on the violation, then the tests of the stage."""
    (model, tol), problem, stage = data, data[0].problem, search.stage
    sub = violation.subproblem(model, search.base, stage == POLISH, stage == REFINE)
    inner = restarted.step(sub, search.inner)
    inner = inner._replace(L=xp.maximum(inner.L, 1e-3))

    x = model.scaling.to_user(inner.point.x)
    Ax, violated, eps = problem.A(x), xp.sqrt(2 * inner.point.value), xp.eps(x)
    scaled_length, residual = xp.norms(inner.point.x, inner.point.u)
    error = tolerances.feasibility_error(tol, model.at(x).scaling, x, Ax, problem.violation(Ax))
    proof, minimal, real = violation.verdict(model, inner, search.base, stage == REFINE)

    found = (stage == RAY) & (violated <= eps**0.75 * scaled_length)
    if not problem.A.is_affine:  # rows that level off would pass that at any far point
        rounding = abs(problem.jacobian(x)(x * xp.scatter(x))) * eps**0.75
        found &= (abs(problem.violation(Ax)) <= rounding + tol.relative * abs(Ax)).all()
    found |= (stage == SEEK) & (error <= 1)
    proved = ((stage == SEEK) | (stage == REFINE)) & proof & ~found
    blurred = (stage == SEEK) & minimal & real & ~found & violation.can_refine(model)
    polished = (stage == POLISH) & (residual <= eps ** (2 / 3) * violated)
    spent = search.spent + 1
    over = minimal | (inner.trials >= search.patience) | (spent >= search.budget)
    new = flow.first(
        (proved, POLISH), (blurred, REFINE), (found | polished | over, DONE), otherwise=stage
    )

    enters = (new != stage) & (new != DONE)
    base = flow.choose(enters & (stage == SEEK), inner.point.x, search.base)
    inner = flow.choose(enters, _enter(xp.where(new == REFINE, 0, base)), inner)
    patience = xp.where(proved, LONG, search.patience)
    return Search(
        new, base, inner, spent, *search[4:6], patience, found, search.infeasible | proved
    )


_advance = compiled_loop(
    lambda search: (search.stage != DONE) & (search.spent < search.last), _step
)


def conclude(model: Model, watch: Watch, asked: Array, search: Search) -> tuple[Watch, Array]:
    """What the search has found, in answer to the finding that `asked` for it."""
    (f, h, A, *_), last = model.problem, watch.last
    x = model.scaling.to_user(search.inner.point.x)
    r, (value, gradient) = model.problem.violation(A(x)), f.value_and_gradient(x)
    value, smooth = value + h.value(x) + model.problem.penalty(A(x)), gradient + A.pull(x, r)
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

    # A far point must be lower by a fair part of what the last step promised, and what is left
    # of the violation, or of rounding, must not be the reason.
    excuse = 10 * slope * (xp.sqrt(2 * search.inner.point.value) + xp.eps(x) * distance)
    falls = (value == -np.inf) | (value + excuse < last.value - 0.01 * last.stationarity * distance)
    for_ray = asked == Finding.MAY_BE_UNBOUNDED
    ray = for_ray & search.found & falls & (distance > _ray_length(watch) / 100)
    feasible = watch.signs.feasible | (~for_ray & search.found)
    unbounded = (ray | watch.signs.ray) & feasible
    elsewhere = xp.NO if A.is_affine else ~for_ray & search.found & (last.feasibility_error > 1)

    finding = flow.first(
        (~for_ray & (asked != Finding.MAY_BE_INFEASIBLE), asked),
        (search.infeasible, Cause.INFEASIBLE if A.is_affine else Cause.LOCALLY_INFEASIBLE),
        (unbounded, Cause.UNBOUNDED),
        (ray, Finding.RAY),
        (elsewhere, Finding.FEASIBLE_ELSEWHERE),
        (search.stage == DONE, watch.progress.stall),
        otherwise=RUNNING,
    )
    best, signs = flow.choose(search.infeasible, least, watch.best), watch.signs
    last = flow.choose(elsewhere, last._replace(x=x), last)
    return watch._replace(last=last, best=best, signs=signs._replace(feasible=feasible)), finding
