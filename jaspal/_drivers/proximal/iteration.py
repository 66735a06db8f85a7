"""The moves within a run of the method, which both drivers make in the same order.

Each is a pure function. Here the method and the verdict meet.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers import solution
from jaspal._inner import newton, subproblem
from jaspal._method import outer
from jaspal._method.state import Goal, Method, State
from jaspal._problem.lagrangian import Model
from jaspal._verdict import candidate, search, tolerances, watch
from jaspal._verdict.search import Search
from jaspal._verdict.status import Cause, Finding
from jaspal._verdict.tolerances import Tolerances
from jaspal._verdict.watch import Demands, Watch


class Task(NamedTuple):
    """What stays fixed during a run."""

    model: Model
    method: Method
    tolerances: Tolerances
    budget: Array  # of prox evaluations in the whole solve
    wait: Array  # the effort at which first-order steps must end
    until: Array  # and at which this run is overdue
    demands: Demands


class Run(NamedTuple):
    state: State
    watch: Watch
    finding: Array  # RUNNING, a `Finding` to act on, or the `Cause` of the end
    history: Array  # a row for each outer iteration, if any are recorded


def _is_spent(task: Task, state: State) -> Array:
    return (outer.iterations(state) >= task.budget) | (outer.effort(state) >= task.wait)


def can_work(task: Task, run: Run) -> Array:
    return (run.state.inner.outcome == subproblem.RUNNING) & ~_is_spent(task, run.state)


def work(task: Task, run: Run, pause: Array) -> Run:
    """Go on with the inner solve, for at most the effort of `pause` first-order steps."""
    pause = xp.minimum(pause, task.wait - outer.effort(run.state))
    state = outer.minimise(task.model, task.method, run.state, task.budget, pause)
    return run._replace(state=state)


def conclude(task: Task, run: Run, halt: Array) -> Run:
    """End the outer iteration. `halt` is the cause to stop with, unless that solves the problem."""
    (model, method, tol, *_), state = task, run.state
    halt = flow.first((_is_spent(task, state), Cause.MAX_ITERATIONS), otherwise=halt)
    asked = task.demands._replace(overdue=outer.effort(state) >= task.until, halt=halt)

    new = outer.propose(model, method, state)
    now = candidate.score(model, tol, new, run.watch.signs.ceiling)
    watching, finding = watch.review(run.watch, method, state, new, now, asked)
    unstationary = (now.stationarity_error > asked.factor) & ~watching.signs.ray
    goal = Goal(unstationary, now.feasibility_error > asked.factor, now.limit * asked.factor)
    after = outer.advance(model, method, state, new, goal)

    gradients = after.counts.gradients + tolerances.probes(model.problem) * xp.count(asked.relative)
    after = after._replace(counts=after.counts._replace(gradients=gradients))
    history = run.history
    if len(history):
        entries = xp.like(after.counts.iterations, now.x), *now[3:6], *state.steps[:2]
        recording = solution.recorded(history, after.counts.outer, entries)
        history = xp.where(new.accepted, recording, history)
    return Run(after, watching, finding, history)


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
