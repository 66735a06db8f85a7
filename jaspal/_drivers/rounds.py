"""The moves of a solve, which both drivers make in the same order.

Each is a pure function. Here the method and the verdict meet, and findings are acted on.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.tree import Tree
from jaspal._drivers.solution import Solution
from jaspal._inner import newton
from jaspal._inner.newton import Pace
from jaspal._inner.subproblem import UNSTARTED, Point
from jaspal._method import outer, subproblems
from jaspal._method.options import Options
from jaspal._method.state import Centre, Goal, Method, State, Steps
from jaspal._problem import scaling
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem
from jaspal._verdict import candidate, search, tolerances, watch
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.search import Search
from jaspal._verdict.status import RUNNING, Cause, Finding, Status
from jaspal._verdict.tolerances import Tolerances
from jaspal._verdict.watch import Watch

UNLIMITED = xp.count(2**30)
RESUMABLE = Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED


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


class Task(NamedTuple):
    """What stays fixed during a solve."""

    model: Model
    method: Method
    tolerances: Tolerances
    budget: Array
    first: tuple[Centre, Steps, Point, Pace, tuple[Array, ...]]  # to start again from


class Run(NamedTuple):
    state: State
    watch: Watch
    finding: Array  # RUNNING, a `Finding` to act on, or the `Cause` of the end
    retries: Array
    history: Array  # a row for each outer iteration, if any are recorded


def begin(request: Request, history: int) -> tuple[Task, Run]:
    """Scale the problem, which is `prepared`, check its numbers, and choose the first steps."""
    problem, options = request.problem, request.options
    x0, p = problem.variables.flatten(request.x), problem.rows.flatten(request.p)
    # After a failure the multipliers and steps have run wild, and are chosen afresh.
    sane = (request.cause // 10 == np.array(RESUMABLE, np.int32)).any()
    p, steps = xp.where(sane, p, 0), Steps(*(xp.where(sane, s, np.nan) for s in request.steps))

    x, method = problem.h.project(x0), options._method(x0.dtype)
    keep_rows = options.newton and subproblems.allows_newton(problem)
    model = Model(problem, scaling.choose(problem, x, options.scaling, keep_rows))
    value, gradient = problem.f.value_and_gradient(x)
    state = outer.start(model, method, x, p, value, gradient, steps)
    watching = watch.begin(x, p, value, gradient, state.steps.c)
    fault = candidate.input_fault(model, x0, x, p, value, gradient)
    rows = xp.broadcast_to(xp.like(np.nan, x), (history, 6))
    first = state.centre, state.steps, state.at_centre, state.pace, state.schedule
    task = Task(model, method, request.tolerances, request.budget, first)
    return task, Run(state, watching, fault, xp.ZERO, rows)


def work(task: Task, run: Run, pause: Array) -> Run:
    """Go on with the inner solve, for at most the effort of `pause` first-order steps."""
    return run._replace(
        state=outer.minimise(task.model, task.method, run.state, task.budget, pause)
    )


def conclude(task: Task, run: Run, halt: Array) -> Run:
    """End the outer iteration. `halt` is the cause to stop with, unless that solves the problem."""
    (model, method, tol, *_), state = task, run.state
    halt = flow.first(
        (outer.iterations(state) >= task.budget, Cause.MAX_ITERATIONS), otherwise=halt
    )
    relative = tol.stationarity < 0

    new = outer.propose(model, method, state)
    now = candidate.score(model, tol, new, run.watch.signs.ceiling)
    watching, finding = watch.review(run.watch, method, state, new, now, relative, halt)
    unstationary = (now.stationarity_error > 1) & ~watching.signs.ray
    goal = Goal(unstationary, now.feasibility_error > 1, now.limit)
    after = outer.advance(model, method, state, new, goal)

    gradients = after.counts.gradients + tolerances.PROBES * xp.count(relative)
    after = after._replace(counts=after.counts._replace(gradients=gradients))
    history = run.history
    if len(history):
        entries = xp.like(after.counts.iterations, new.x), *now[3:6], *state.steps[:2]
        place = xp.positions(history[:, 0]) == xp.minimum(state.counts.outer, len(history) - 1)
        history = xp.where((place & new.accepted)[:, None], xp.stack(entries)[None, :], history)
    return Run(after, watching, finding, run.retries, history)


def is_suspicious(finding: Array) -> Array:
    return (finding == Finding.MAY_BE_UNBOUNDED) | (finding == Finding.MAY_BE_INFEASIBLE)


def begin_search(task: Task, run: Run) -> Search:
    left = task.budget - outer.iterations(run.state)
    return search.begin(task.model, run.watch, run.finding, outer.effort(run.state), left)


def advance_search(task: Task, searching: Search, pause: Array) -> Search:
    return search.advance(task.model, task.tolerances, searching, pause)


def conclude_search(task: Task, run: Run, searching: Search) -> Run:
    """If the solve goes on, Newton steps lead: their exact moves tell the next search more."""
    watching, finding = search.conclude(task.model, run.watch, run.finding, searching)
    counts = run.state.counts._replace(iterations=run.state.counts.iterations + searching.spent)
    state = run.state._replace(counts=counts, pace=newton.leading(run.state.pace))
    return run._replace(state=state, watch=watching, finding=finding)


def start_again(task: Task, run: Run) -> Run:
    """Act on the two findings that send the method back to its start.

    With a soft penalty the iterates of a nonconvex problem can leave the feasible set and come
    back in a poorer basin. So a solve that ends above a feasible start is repeated with shorter
    steps and a stiffer penalty. After a ray, only a feasible point is wanted, so f is dropped.
    """
    ray, above = run.finding == Finding.RAY, run.finding == Finding.ABOVE_THE_START
    retry = above & (run.retries < task.method.retries)
    retries = run.retries + xp.count(retry)
    centre, (lam, c, L), point, pace, schedule = task.first
    shorter, stiffer = (factor ** xp.like(retries, c) for factor in (0.25, 10))
    state = run.state._replace(
        centre=centre._replace(weight=xp.like(~ray, c)),
        steps=Steps(lam * shorter, c * stiffer, L),
        at_centre=point._replace(nonsmooth=point.nonsmooth * shorter),
        inner=run.state.inner._replace(outcome=UNSTARTED),
        pace=pace._replace(work=run.state.pace.work, decisive=ray),
        schedule=schedule,
    )
    again = Run(state, watch.again(run.watch, ray, state.steps.c), RUNNING, retries, run.history)
    ended = run._replace(finding=xp.where(above, xp.count(Cause.SOLVED), run.finding))
    return flow.choose(ray | retry, again, ended)


def solution(task: Task, run: Run, at: Candidate) -> Solution:
    variables, rows = task.model.problem.variables, task.model.problem.rows
    return Solution(
        variables.unflatten(at.x),
        rows.unflatten(at.multipliers),
        at.value,
        variables.unflatten(at.residual),
        at.stationarity,
        at.feasibility,
        run.finding == Cause.SOLVED,
        *run.state.counts,
        xp.minimum(run.finding, RUNNING),
        run.state.steps,
        run.history if len(run.history) else None,
    )
