"""A solve is a series of runs of the method, each from one point in one scaling.

Most solves have one. A finding that calls for another point or scaling ends the run, and the method
restarts:

- A point that fails its examination is left for the better one that this found, and its residuals
  must become smaller.
- The units that suit a plain f change with x, so they are chosen anew after a stall or much work.
- A search may meet nonlinear rows that the method could not, which then goes on from that point.
- After a ray only a feasible point is wanted, so the solve is repeated without f.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers import solution
from jaspal._drivers.proximal.iteration import Run, Task
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution
from jaspal._inner import newton
from jaspal._inner.newton import Pace, Plan
from jaspal._method import outer, plans
from jaspal._method.state import Counts, Steps
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem
from jaspal._verdict import candidate, examination, tightening, tolerances, watch
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.examination import Brief, Report
from jaspal._verdict.status import RUNNING, Cause, Finding
from jaspal._verdict.tightening import Tightening
from jaspal._verdict.watch import Demands, Watch

OCTAVES = 3  # by which a scale may change and leave the steps valid
FIRST_RUN = 1000  # first-order steps, for a plain f; each later run triples the effort
# Barrier steps follow these, if the plan has them.
MENDABLE = np.array(
    [
        Cause.MAX_ITERATIONS,
        Cause.STALLED,
        Cause.IMPRECISE,
        Cause.NO_FINITE_STEP,
        Cause.LOCALLY_INFEASIBLE,
    ],
    np.int32,
)


class Origin(NamedTuple):
    x: Array
    p: Array
    steps: Steps  # or NaN, for those of a probe


class Restart(NamedTuple):
    """What passes from one run to the next, and from the last to the solution."""

    origin: Origin
    afresh: Array  # nothing is known of the units there
    scale: Array
    pace: Pace
    counts: Counts
    watch: Watch
    tightening: Tightening
    history: Array
    wait: Array  # the effort at which the plan turns to barrier steps
    finding: Array  # RESTART, or the `Cause` of the end


def first(request: Request, wait: Array) -> Restart:
    x, p, warm = request.origin()
    steps = Steps(*(xp.where(warm & (request.steps.lam > 0), s, np.nan) for s in request.steps))
    return Restart(
        Origin(x, p, steps),
        afresh=xp.YES,
        scale=xp.full_like(x, 1),
        pace=newton.first_pace(x, warm),
        counts=request.counts,
        watch=watch.blank(x, p),
        tightening=tightening.begin(x),
        history=request.history,
        wait=wait,
        finding=xp.count(Finding.RESTART),
    )


def _rescales(model: Model) -> bool:
    problem = model.problem
    return not (problem.is_constant or (problem.A.is_affine and model.scaling.scale is None))


class Setting(NamedTuple):
    """The problem, which is `prepared`, as a run sees it."""

    model: Model
    plan: Plan | None
    at: Local  # the origin of the run


def origin(request: Request, restart: Restart) -> Local:
    return request.problem.local(request.problem.h.project(restart.origin.x), restart.origin.p)


def setting(request: Request, restart: Restart) -> Setting:
    problem, at = request.problem, origin(request, restart)
    old = None if problem.is_constant else restart.scale
    return Setting(*plans.proximal(problem, at, request.options, old), at)


def begin(request: Request, restart: Restart, given: Setting | None = None) -> tuple[Task, Run]:
    """Scale the problem, check its numbers, and choose the first steps."""
    (model, plan, at), (x0, p, steps) = given or setting(request, restart), restart.origin
    method = request.options._method(x0.dtype)

    afresh = restart.afresh | xp.isnan(steps.lam)
    if _rescales(model) and model.scaling.scale is not None:
        change = xp.largest(xp.log2(model.scaling.from_user(restart.scale)))
        rescaled = ~restart.afresh & (change > OCTAVES)
        steps, afresh = steps._replace(lam=xp.where(rescaled, np.nan, steps.lam)), afresh | rescaled
    weight = xp.like(~restart.watch.signs.ray, x0)
    state = outer.start(model, method, plan, at, p, weight, steps, restart.pace, restart.counts)

    effort, past = xp.minimum(outer.effort(state), 2**28), restart.tightening
    until = xp.where(_rescales(model) | (past.factor < 1), 3 * effort + FIRST_RUN, UNLIMITED)
    until = xp.where(effort < past.lenient_from, xp.minimum(until, past.lenient_from), until)
    relative = request.tolerances.stationarity < 0
    loose = relative & (not request.problem.h.is_bounded)
    curved = xp.cast(not request.problem.A.is_affine, bool)
    headway = xp.like(tolerances.headway(request.problem, xp.eps(x0)), x0)
    kinked = xp.cast(request.problem.kinks > 0, bool)
    demands = Demands(relative, loose, curved, past.factor, headway, kinked, xp.NO, RUNNING)
    watching = watch.enter(restart.watch, at, p, state.steps.c, afresh)
    fault = candidate.input_fault(model, x0, at.x, p, at.value, at.gradient)
    task = Task(model, method, request.tolerances, request.budget, restart.wait, until, demands)
    return task, Run(state, watching, fault, restart.history)


def so_far(restart: Restart, run: Run) -> Restart:
    state = run.state
    return restart._replace(
        origin=restart.origin._replace(steps=state.steps),
        pace=state.pace,
        counts=state.counts,
        watch=run.watch,
        history=run.history,
        finding=run.finding,
    )


def end(request: Request, task: Task, run: Run, restart: Restart, most: Array) -> Restart:
    """Examine the point if need be, in at most so many products, and act on the finding."""
    (model, method, tol, *_), state, finding = task, run.state, run.finding
    latest = (finding == Finding.SLOW) | (finding == Finding.FEASIBLE_ELSEWHERE)
    point, past = flow.choose(latest, run.watch.last, run.watch.best), restart.tightening
    effort, report = outer.effort(state), examination.passed(point)
    bends = examination.wants_bend(model, state) & method.explores
    wanted = (finding == Finding.STATIONARY) & (task.demands.relative | bends)
    wanted |= (finding == Cause.STALLED) & task.demands.relative & method.explores

    def examine(_: Report) -> Report:
        lenient, untested = tightening.is_lenient(past, effort), past.factor == 1
        brief = Brief(
            wanted, effort, most, state.steps.c, bends, lenient, ~lenient, past.faint, untested
        )
        return examination.examine(model, tol, state.plan, point, brief)

    report = flow.when(wanted, examine, report)
    new, outcome = tightening.review(
        past, finding, point, report, effort, _rescales(model), task.demands.headway
    )

    onward = Origin(point.x, point.multipliers, state.steps)
    onward = onward._replace(x=report.x, p=report.p) if method.explores else onward
    ray, home = finding == Finding.RAY, first(request, restart.wait)
    outcome = flow.first((ray, Finding.RESTART), otherwise=outcome)
    spent = (outcome == Finding.RESTART) & (state.counts.iterations >= task.budget)
    return Restart(
        flow.choose(ray, home.origin, onward),
        ray,
        restart.scale if model.scaling.scale is None else model.scaling.scale,
        flow.choose(
            ray, home.pace._replace(work=state.pace.work, decisive=ray), newton.leading(state.pace)
        ),
        state.counts._replace(gradients=state.counts.gradients + report.products),
        run.watch._replace(signs=run.watch.signs._replace(ray=run.watch.signs.ray | ray)),
        flow.choose(ray, home.tightening, new),
        run.history,
        restart.wait,
        flow.first((spent, Cause.MAX_ITERATIONS), otherwise=outcome),
    )


def is_mendable(request: Request, restart: Restart) -> Array:
    return (restart.finding == MENDABLE).any() & (restart.counts.iterations < request.budget)


def onward(request: Request, restart: Restart) -> Request:
    best = restart.watch.best
    return request.onward(best.x, best.multipliers, restart.counts, restart.history)


def result(problem: Problem, restart: Restart, at: Candidate) -> Solution:
    cause = xp.minimum(restart.finding, RUNNING)
    return solution.of(problem, at, restart.counts, cause, restart.origin.steps, restart.history)
