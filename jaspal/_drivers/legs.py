"""A solve is a series of legs, each a run of the method from one point in one scaling.

Most solves have one. A finding that calls for another point or scaling ends the leg, and here it is
acted on:

- A point that fails its examination is left for the better one that this found, and its residuals
  must become smaller.
- The units that suit a plain f change with x, so they are chosen anew after a stall or much work.
- With a soft penalty the iterates of a nonconvex problem can leave the feasible set and come back
  in a poorer basin. So a solve that ends above a feasible start is repeated, with shorter steps and
  a stiffer penalty.
- Nonlinear rows can lead the iterates astray, to a local minimum of the violation or far away. That
  too is mended by a stiffer penalty, from the start or from a feasible point that a search found.
- After a ray only a feasible point is wanted, so the solve is repeated without f.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.tree import Tree
from jaspal._drivers.rounds import UNLIMITED, Run, Task
from jaspal._drivers.solution import Solution
from jaspal._inner import newton
from jaspal._inner.newton import Pace, Plan
from jaspal._linear.system import Solver
from jaspal._method import outer, plans
from jaspal._method.interior import Interior
from jaspal._method.options import Options
from jaspal._method.state import Counts, Steps
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem
from jaspal._verdict import candidate, examination, standing, watch
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.examination import Brief, Report
from jaspal._verdict.standing import Standing
from jaspal._verdict.status import RUNNING, Cause, Finding, Status
from jaspal._verdict.tolerances import Tolerances
from jaspal._verdict.watch import Demands, Watch

RESUMABLE = Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED
RETRIES = 3
LONGER = 1000
OCTAVES = 3  # by which a scale may change and leave the steps valid
LEG = 1000  # first-order steps in the first leg of a plain f; each later one triples the effort


class Request(NamedTuple):
    """The checked arguments of `solve`."""

    problem: Problem
    options: Options
    tolerances: Tolerances
    budget: Array  # of prox evaluations
    x: Tree
    p: Tree
    steps: Steps  # of the solve that this one resumes, or NaN
    cause: Array  # with which that ended


class Origin(NamedTuple):
    x: Array
    p: Array
    steps: Steps  # or NaN, for those of a probe


class Leg(NamedTuple):
    """What passes from one leg to the next, and from the last to the solution."""

    origin: Origin
    home: Origin  # from which a solve is repeated
    retries: Array
    repeated: Array  # this leg begins at home
    interior: Array  # barrier steps have found a minimum here
    scale: Array
    pace: Pace
    counts: Counts
    watch: Watch
    standing: Standing
    history: Array
    finding: Array  # ONWARD, or the `Cause` of the end


def first(request: Request, history: int) -> Leg:
    problem = request.problem
    x, p = problem.variables.flatten(request.x), problem.rows.flatten(request.p)
    # After a failure the multipliers and steps have run wild, and are chosen afresh.
    sane = (request.cause // 10 == np.array(RESUMABLE, np.int32)).any()
    steps = Steps(*(xp.where(sane, s, np.nan) for s in request.steps))
    origin = Origin(x, xp.where(sane, p, 0), steps)
    return Leg(
        origin,
        origin,
        retries=xp.ZERO,
        repeated=xp.YES,
        interior=xp.NO,
        scale=xp.full_like(x, 1),
        pace=newton.first_pace(x, ~xp.isnan(steps.lam)),
        counts=Counts(xp.ZERO, xp.ZERO, xp.ZERO),
        watch=watch.blank(x, origin.p),
        standing=standing.begin(x),
        history=xp.broadcast_to(xp.like(np.nan, x), (history, 6)),
        finding=xp.count(Finding.ONWARD),
    )


def _rescales(model: Model) -> bool:
    problem = model.problem
    return not (problem.is_constant or (problem.A.is_affine and model.scaling.scale is None))


class Setting(NamedTuple):
    """The problem, which is `prepared`, as a leg sees it."""

    model: Model
    plan: Plan | None
    at: Local  # the origin of the leg


def origin(request: Request, leg: Leg) -> Local:
    return request.problem.local(request.problem.h.project(leg.origin.x), leg.origin.p)


def setting(request: Request, leg: Leg, solver: Solver | None = None) -> Setting:
    problem, options, at = request.problem, request.options, origin(request, leg)
    old = leg.scale if not problem.is_constant else None
    return Setting(*plans.choose(problem, at, options.scaling, options.newton, old, solver), at)


def begin(request: Request, leg: Leg, given: Setting | None = None) -> tuple[Task, Run]:
    """Scale the problem, check its numbers, and choose the first steps."""
    (model, plan, at), (x0, p, steps) = given or setting(request, leg), leg.origin
    method = request.options._method(x0.dtype)

    afresh = leg.repeated | xp.isnan(steps.lam)
    if _rescales(model) and model.scaling.scale is not None:
        rescaled = ~leg.repeated & (
            xp.largest(xp.log2(model.scaling.from_user(leg.scale))) > OCTAVES
        )
        steps, afresh = steps._replace(lam=xp.where(rescaled, np.nan, steps.lam)), afresh | rescaled
    state = outer.start(model, method, plan, at, p, steps, leg.pace, leg.counts)
    retries = xp.like(xp.where(leg.repeated, leg.retries, xp.ZERO), x0)
    state = outer.restrained(state, 0.25**retries, 10**retries, xp.like(~leg.watch.signs.ray, x0))

    effort, past = xp.minimum(outer.effort(state), 2**28), leg.standing
    until = xp.where(_rescales(model) | (past.rigour < 1), 3 * effort + LEG, UNLIMITED)
    until = xp.where(effort < past.tired, xp.minimum(until, past.tired), until)
    relative, retry = request.tolerances.stationarity < 0, (leg.retries < RETRIES) & method.explores
    loose = relative & (not request.problem.h.is_bounded)
    curved = xp.cast(not request.problem.A.is_affine, bool)
    demands = Demands(relative, loose, curved, past.rigour, past.legs == 0, retry, xp.NO, RUNNING)
    watching = watch.enter(leg.watch, at, p, state.steps.c, afresh)
    fault = candidate.input_fault(model, x0, at.x, p, at.value, at.gradient)
    task = Task(model, method, request.tolerances, request.budget, until, demands)
    return task, Run(state, watching, fault, leg.history)


def so_far(leg: Leg, run: Run) -> Leg:
    state = run.state
    return leg._replace(
        origin=leg.origin._replace(steps=state.steps),
        pace=state.pace,
        counts=state.counts,
        watch=run.watch,
        history=run.history,
        finding=run.finding,
    )


def moved(leg: Leg, run: Run, barrier: Interior) -> Leg:
    """The leg from the point that barrier steps have reached, in place of this run."""
    (x, p), state, more = barrier.point(), run.state, xp.count(barrier.steps)
    counts = Counts(outer.iterations(state), *state.counts[1:])
    return so_far(leg, run)._replace(
        origin=Origin(x, p, Steps(*[xp.like(np.nan, x)] * 3)),
        interior=xp.cast(barrier.at_a_minimum, bool),
        pace=newton.leading(state.pace),
        watch=watch.blank(x, p),
        counts=Counts(*(count + more for count in counts)),
        retries=xp.count(RETRIES),
        repeated=xp.NO,
        standing=standing.begin(x)._replace(legs=leg.standing.legs + 1),
        finding=xp.count(Finding.ONWARD),
    )


def end(task: Task, run: Run, leg: Leg, most: Array) -> Leg:
    """Examine the point if need be, in at most so many products, and act on the finding."""
    (model, method, tol, *_), state, finding = task, run.state, run.finding
    point = flow.choose(finding == Finding.SLOW, run.watch.last, run.watch.best)
    effort, report = outer.effort(state), examination.passed(point)
    bends = examination.wants_bend(model, state) & ~leg.interior & method.explores
    wanted = (finding == Finding.STATIONARY) & (task.demands.relative | bends)
    wanted |= (finding == Cause.STALLED) & task.demands.relative & method.explores

    def examine(_: Report) -> Report:
        lenient = standing.is_lenient(leg.standing, effort)
        moods = bends, lenient, ~lenient, leg.standing.wary, leg.standing.rigour == 1, leg.interior
        brief = Brief(wanted, effort, most, state.steps.c, *moods)
        return examination.examine(model, tol, state.plan, point, brief)

    report = flow.when(wanted, examine, report)
    past, outcome = standing.review(leg.standing, finding, point, report, effort, _rescales(model))

    onward = Origin(point.x, point.multipliers, state.steps)
    onward = onward._replace(x=report.x, p=report.p) if method.explores else onward
    # A solve that resumes from a barrier's point should take long steps from the first.
    longer = xp.where(leg.interior & (outcome == Cause.SOLVED), xp.like(LONGER, point.x), 1)
    lam, c, L = state.steps
    onward = onward._replace(steps=Steps(lam * longer, c * longer, L * longer * longer))
    saddle = report.saddle & (outcome == Finding.ONWARD)
    ray, above = finding == Finding.RAY, finding == Finding.ABOVE_THE_START
    home, leg = leg.home, so_far(leg, run)
    if not model.problem.A.is_affine:
        elsewhere, hopeful = finding == Finding.FEASIBLE_ELSEWHERE, leg.retries < RETRIES
        astray = (outcome == Cause.LOCALLY_INFEASIBLE) | (outcome == Cause.DIVERGED)
        home = flow.choose(elsewhere & hopeful, home._replace(x=run.watch.last.x), home)
        above |= hopeful & (astray | elsewhere)
        outcome = flow.first((elsewhere, Cause.STALLED), otherwise=outcome)
    repeated = ray | above
    outcome = flow.first((repeated, Finding.ONWARD), otherwise=outcome)
    spent = (outcome == Finding.ONWARD) & (state.counts.iterations >= task.budget)
    anew = standing.begin(point.x)._replace(saddle=past.saddle, legs=past.legs)
    fresh_pace = newton.first_pace(point.x, ray)._replace(work=state.pace.work)
    return Leg(
        flow.choose(repeated, home, onward),
        flow.choose(saddle, onward, home),
        xp.where(saddle, xp.ZERO, leg.retries + xp.count(above)),
        repeated,
        leg.interior,
        leg.scale if model.scaling.scale is None else model.scaling.scale,
        flow.choose(repeated, fresh_pace, newton.leading(state.pace)),
        state.counts._replace(gradients=state.counts.gradients + report.products),
        run.watch._replace(
            signs=run.watch.signs._replace(ray=run.watch.signs.ray | ray),
            to_beat=xp.where(saddle, point.value, run.watch.to_beat),
        ),
        flow.choose(repeated, anew, past),
        run.history,
        flow.first((spent, Cause.MAX_ITERATIONS), otherwise=outcome),
    )


def solution(problem: Problem, leg: Leg, at: Candidate) -> Solution:
    p, held, added = problem.rows.unflatten(at.multipliers)
    return Solution(
        problem.variables.unflatten(at.x),
        p,
        at.value,
        problem.variables.unflatten(at.residual),
        at.stationarity,
        at.feasibility,
        leg.finding == Cause.SOLVED,
        *leg.counts,
        xp.minimum(leg.finding, RUNNING),
        leg.origin.steps,
        leg.history if len(leg.history) else None,
        constraint_multipliers=held,
        penalty_multipliers=added,
    )
