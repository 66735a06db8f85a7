"""A solve is a series of runs of the method, each from one point and with one scaling.

Most solves have one run. An event that calls for another point or scaling ends the run, and the
method restarts:

- If a point fails the second-order check, the next run starts from the better point that the check
  found, and must reach smaller residuals.
- The best scaling for a general f changes with x, so the scaling is chosen again after a stall or
  after much work.
- The search of `certify.diagnosis` may satisfy nonlinear constraints that the method could not. The
  next run starts from that point.
- After a ray of descent is found, only a feasible point is wanted, so the solve is repeated without
  f.
- With a nonconvex h, `neighbours.search` starts trial runs from the neighbours of the best point.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import setup, stopping, tightening
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify import second_order
from jaspal._aspal.certify.second_order import CheckSettings, Report
from jaspal._aspal.iteration import Run, Task
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.neighbours import search as neighbours
from jaspal._aspal.newton import newton_step
from jaspal._aspal.newton.newton_step import Pacing
from jaspal._aspal.setup import Setting
from jaspal._aspal.stopping import Monitor, StopSettings
from jaspal._aspal.tightening import Tightening
from jaspal._aspal.variant import Start
from jaspal._backend import flow, xp
from jaspal._backend.xla import fusion
from jaspal._core import failure, faults, solution
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.solution import Counts, Solution, Steps
from jaspal._core.status import RUNNING, Cause, Event
from jaspal._problem.blocks import Stacked
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem

# λ and c stay valid if no variable's scale changes by more than 2 to this power.
MAX_LOG2_RESCALING = 3
# A run that may be rescaled or tightened is overdue after this many first-order steps, plus three
# times the effort before the run.
FIRST_RUN = 1000
# After these causes the interior method takes over, if the plan of the solve allows it.
FALLBACK_CAUSES = np.array(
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
    """The point, multipliers and step sizes from which a run starts."""

    x: Array
    p: Array
    steps: Steps  # NaN if the schedule is to estimate the step sizes
    held: Array | None  # see `neighbours.trials.Trial`; None if h is convex
    is_trial: Array  # the point is a neighbour of the best point


class Restart(NamedTuple):
    """What passes from one run to the next, and from the last to the solution."""

    origin: Origin
    afresh: Array  # no scaling is known for the origin
    scale: Array  # the scale of each variable in the last run
    is_warm: Array  # the origin is a warm start
    pacing: Pacing
    counts: Counts
    monitor: Monitor
    tightening: Tightening
    history: Array
    wait: Array  # the effort at which the interior method takes over
    event: Array  # RESTART, or the `Cause` with which the solve ends
    search: neighbours.Search | None  # None if h is convex

    @property
    def best(self) -> Candidate:
        """The point to return."""
        point = self.monitor.best
        return point if self.search is None else neighbours.best(self.search, point, self.event)


def first(request: Request, wait: Array) -> Restart:
    """The `Restart` from which the first run begins."""
    x, p, warm = request.start()
    steps = Steps(*(xp.where(warm & (request.steps.lam > 0), s, np.nan) for s in request.steps))
    is_convex = request.problem.h.is_convex
    return Restart(
        Origin(x, p, steps, None if is_convex else xp.full_like(x, False, bool), xp.NO),
        afresh=xp.YES,
        scale=xp.full_like(x, 1),
        is_warm=warm,
        pacing=newton_step.first_pacing(x),
        counts=request.counts,
        monitor=stopping.blank(x, p),
        tightening=tightening.begin(x),
        history=request.history,
        wait=wait,
        event=xp.count(Event.RESTART),
        search=None if is_convex else neighbours.begin(x, p, steps),
    )


def _rescales(model: Model) -> bool:
    """Whether the scaling depends on the point, and so may differ in the next run."""
    problem = model.problem
    return not (problem.is_constant or (problem.A.is_affine and model.scaling.scale is None))


def origin(request: Request, restart: Restart) -> Local:
    """The value and derivatives at the origin of the run, projected on the domain of h."""
    return request.problem.local(request.problem.h.project(restart.origin.x), restart.origin.p)


def setting(request: Request, restart: Restart) -> Setting:
    problem, at = request.problem, origin(request, restart)
    old = None if problem.is_constant else restart.scale
    return setup.setting(problem, at, request.options, old, restart.afresh)


def _fault_at(model: Model, at: Local) -> Array:
    """The `Cause` that names which function is not finite at the point, or else RUNNING."""
    A, norms = model.problem.A, model.scaling.row_norms
    constraints = norms + A(at.x) if isinstance(A, Stacked) else norms
    bad_constraints, bad_gradient = faults.not_finite(constraints, at.gradient)
    return faults.in_evaluation(bad_constraints, at.value, bad_gradient)


def begin(request: Request, restart: Restart, given: Setting | None = None) -> tuple[Task, Run]:
    """Scale the problem, check that its numbers are valid, and choose the first step sizes."""
    model, plan, at, curvature = given or setting(request, restart)
    (x0, p, steps, held, is_trial), search = restart.origin, restart.search
    variant = setup.variant(request.options, at.x.dtype)

    afresh = restart.afresh | xp.isnan(steps.lam)
    if _rescales(model) and model.scaling.scale is not None:
        change = xp.largest(xp.log2(model.scaling.from_user(restart.scale)))
        rescaled = ~restart.afresh & (change > MAX_LOG2_RESCALING)
        steps, afresh = steps._replace(lam=xp.where(rescaled, np.nan, steps.lam)), afresh | rescaled
    weight = xp.like(~restart.monitor.indicators.ray, x0)
    past, is_warm = restart.tightening, restart.is_warm
    pacing = newton_step.for_run(plan, restart.pacing, is_warm | (past.factor < 1))
    may_not_suit = is_warm | is_trial | (past.idle > 0)
    factorises = plan is not None and plan.solver is not None
    start = Start(
        at,
        p,
        weight,
        steps,
        may_not_suit,
        past.factor,
        curvature,
        restart.counts,
        pacing,
        factorises,
        held,
        is_trial,
    )
    state = variant.start(model, start)

    effort = xp.minimum(state.effort, 2**28)
    until = xp.where(_rescales(model) | (past.factor < 1), 3 * effort + FIRST_RUN, UNLIMITED)
    until = xp.where(effort < past.lenient_from, xp.minimum(until, past.lenient_from), until)
    relative = request.tolerances.stationarity < 0
    may_diverge = relative & (not request.problem.h.is_bounded)
    nonconvex = xp.cast(not request.problem.has_convex_constraints, bool)
    least_decrease = xp.like(failure.least_decrease(request.problem, xp.eps(x0)), x0)
    has_kinks = xp.cast(request.problem.kinks > 0, bool)
    stop = StopSettings(
        relative,
        may_diverge,
        nonconvex,
        past.factor,
        least_decrease,
        has_kinks,
        xp.NO,
        RUNNING,
        search and search.bar,
    )
    r = model.problem.violation(model.problem.A(at.x))
    entered = stopping.enter(restart.monitor, at, r, p, state.steps.c, afresh)
    fault = faults.in_input(model.problem, x0, at.x, p, _fault_at(model, at))
    task = Task(model, variant, plan, request.tolerances, request.budget, restart.wait, until, stop)
    if search is not None:
        until = xp.where(is_trial, xp.minimum(until, effort + search.trial_effort), until)
    return task, Run(state, entered, fault, restart.history, until)


def so_far(restart: Restart, run: Run) -> Restart:
    """The `Restart` that describes a run in progress, so that a solution can be built from it."""
    state = run.state
    return restart._replace(
        origin=restart.origin._replace(steps=state.steps),
        pacing=state.pacing,
        counts=state.counts,
        monitor=run.monitor,
        history=run.history,
        event=run.event,
    )


def end(request: Request, task: Task, run: Run, restart: Restart, max_products: Array) -> Restart:
    """End a run: apply the second-order check if one is due, and decide whether to restart.

    The check may use at most `max_products` Hessian products.
    """
    (model, variant, plan, tol, *_), state, event = task, run.state, run.event
    latest = (event == Event.SLOW) | (event == Event.FEASIBLE_ELSEWHERE)
    point, past = flow.choose(latest, run.monitor.last, run.monitor.best), restart.tightening
    effort, report = state.effort, second_order.passed(point)
    check_curvature = (
        second_order.wants_curvature_check(model, state.counts) & variant.allows_heuristics
    )
    wanted = (event == Event.STATIONARY) & (task.stop_settings.relative | check_curvature)
    wanted |= (event == Cause.STALLED) & task.stop_settings.relative & variant.allows_heuristics

    def check(_: Report) -> Report:
        lenient, untested = tightening.is_lenient(past, effort), past.factor == 1
        settings = CheckSettings(
            wanted,
            effort,
            max_products,
            state.steps.c,
            check_curvature,
            lenient,
            ~lenient,
            past.tiny_step_confirmed,
            untested,
            past.checked_effort,
        )
        return second_order.check_point(model, tol, plan, point, settings)

    report = flow.when(
        wanted, functools.partial(fusion.fused, check) if xp.in_jax(wanted) else check, report
    )
    new, outcome = tightening.review(
        past, event, point, report, effort, _rescales(model), task.stop_settings.least_decrease
    )

    ray, initial = event == Event.RAY, first(request, restart.wait)
    next_origin = initial.origin._replace(x=point.x, p=point.multipliers, steps=state.steps)
    next_origin = (
        next_origin._replace(x=report.x, p=report.p) if variant.allows_heuristics else next_origin
    )
    outcome = flow.first((ray, Event.RESTART), otherwise=outcome)
    after = Restart(
        flow.choose(ray, initial.origin, next_origin),
        ray,
        restart.scale if model.scaling.scale is None else model.scaling.scale,
        xp.NO,
        state.pacing,
        state.counts._replace(gradients=state.counts.gradients + report.products),
        run.monitor._replace(
            indicators=run.monitor.indicators._replace(ray=run.monitor.indicators.ray | ray)
        ),
        flow.choose(ray, initial.tightening, new),
        run.history,
        restart.wait,
        outcome,
        restart.search,
    )
    after = _with_next_trial(task, after, initial, effort)
    out_of_budget = (after.event == Event.RESTART) & (state.counts.iterations >= task.budget)
    return after._replace(
        event=flow.first((out_of_budget, Cause.MAX_ITERATIONS), otherwise=after.event)
    )


def _with_next_trial(task: Task, restart: Restart, initial: Restart, effort: Array) -> Restart:
    """The `Restart` of the next trial run if one is due, and otherwise that of the solve's end."""
    if restart.search is None:
        return restart
    point, steps = restart.monitor.best, restart.origin.steps
    search, trial, event = neighbours.after_run(
        task.model, task.tolerances, restart.search, point, restart.event, steps, effort
    )
    has_ended = event == search.cause
    steps = flow.choose(trial.exists | has_ended, search.steps, steps)
    origin = restart.origin._replace(steps=steps)
    restart = restart._replace(origin=origin, event=event, search=search)
    new = restart._replace(
        origin=Origin(trial.x, trial.p, steps, trial.held, xp.YES),
        monitor=initial.monitor,
        tightening=initial.tightening,
    )
    return flow.choose(trial.exists, new, restart)


def needs_fallback(request: Request, restart: Restart) -> Array:
    """Whether the solve has failed in a way that the interior method may mend, with budget left."""
    return (restart.event == FALLBACK_CAUSES).any() & (restart.counts.iterations < request.budget)


def handover(request: Request, restart: Restart) -> Request:
    """The request with which the interior method continues from the best point."""
    best = restart.monitor.best
    return request.handover(best.x, best.multipliers, restart.counts, restart.history)


def result(problem: Problem, restart: Restart, at: Candidate) -> Solution:
    cause = xp.minimum(restart.event, RUNNING)
    return solution.of(problem, at, restart.counts, cause, restart.origin.steps, restart.history)
