"""The moves within a leg of a solve, which both drivers make in the same order.

Each is a pure function. Here the method and the verdict meet.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._inner import newton
from jaspal._method import outer
from jaspal._method.state import Goal, Method, State
from jaspal._problem.lagrangian import Model
from jaspal._verdict import candidate, search, tolerances, watch
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.search import Search
from jaspal._verdict.status import Cause, Finding
from jaspal._verdict.tolerances import Tolerances
from jaspal._verdict.watch import Demands, Watch

UNLIMITED = xp.count(2**30)


class Task(NamedTuple):
    """What stays fixed during a leg."""

    model: Model
    method: Method
    tolerances: Tolerances
    budget: Array  # of prox evaluations in the whole solve
    until: Array  # the effort at which the leg is overdue
    demands: Demands


class Run(NamedTuple):
    state: State
    watch: Watch
    finding: Array  # RUNNING, a `Finding` to act on, or the `Cause` of the end
    history: Array  # a row for each outer iteration, if any are recorded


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
    asked = task.demands._replace(overdue=outer.effort(state) >= task.until, halt=halt)

    new = outer.propose(model, method, state)
    now = candidate.score(model, tol, new, run.watch.signs.ceiling)
    watching, finding = watch.review(run.watch, method, state, new, now, asked)
    unstationary = (now.stationarity_error > asked.rigour) & ~watching.signs.ray
    goal = Goal(unstationary, now.feasibility_error > asked.rigour, now.limit * asked.rigour)
    after = outer.advance(model, method, state, new, goal)

    gradients = after.counts.gradients + tolerances.PROBES * xp.count(asked.relative)
    after = after._replace(counts=after.counts._replace(gradients=gradients))
    history = run.history
    if len(history):
        recording = recorded(history, after._replace(steps=state.steps), now)
        history = xp.where(new.accepted, recording, history)
    return Run(after, watching, finding, history)


def recorded(history: Array, state: State, now: Candidate) -> Array:
    """With the outer iteration that has just ended."""
    entries = xp.like(state.counts.iterations, now.x), *now[3:6], *state.steps[:2]
    place = xp.positions(history[:, 0]) == xp.minimum(state.counts.outer, len(history)) - 1
    return xp.where(place[:, None], xp.stack(entries)[None, :], history)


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
