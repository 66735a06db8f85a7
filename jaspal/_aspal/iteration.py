"""The operations within one run of the method, which both drivers apply in the same order.

Each is a pure function. They join the outer iteration to the termination test, and to the search
for a certificate of infeasibility or unboundedness.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import candidate, outer, stopping, subproblem
from jaspal._aspal.certify import diagnosis
from jaspal._aspal.certify.diagnosis import Search
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import newton_step
from jaspal._aspal.state import Goal, Method, State
from jaspal._aspal.stopping import Monitor, StopSettings
from jaspal._backend import flow, xp
from jaspal._core import residual_test, solution
from jaspal._core.status import Cause, Event
from jaspal._core.tolerances import Tolerances


class Task(NamedTuple):
    """What stays fixed during a run."""

    model: Model
    method: Method
    tolerances: Tolerances
    budget: Array  # the limit on the prox evaluations of the whole solve
    wait: Array  # the effort at which AS-PAL must end, so that the interior method can take over
    until: Array  # the effort at which this run is overdue, and should end in a restart
    stop_settings: StopSettings


class Run(NamedTuple):
    """What changes during a run."""

    state: State
    monitor: Monitor
    event: Array  # RUNNING, an `Event` to act on, or the `Cause` with which the run ends
    history: Array  # a row for each outer iteration, if any are recorded


def _is_out_of_budget(task: Task, state: State) -> Array:
    return (outer.iterations(state) >= task.budget) | (outer.effort(state) >= task.wait)


def can_work(task: Task, run: Run) -> Array:
    """Whether the inner solve is unfinished and has budget left."""
    return (run.state.inner.outcome == subproblem.RUNNING) & ~_is_out_of_budget(task, run.state)


def work(task: Task, run: Run, pause: Array) -> Run:
    """Go on with the inner solve, for at most the effort of `pause` first-order steps."""
    pause = xp.minimum(pause, task.wait - outer.effort(run.state))
    state = outer.minimise(task.model, task.method, run.state, task.budget, pause)
    return run._replace(state=state)


def conclude(task: Task, run: Run, halt: Array) -> Run:
    """End the outer iteration: apply the termination test, and pose the next subproblem.

    Unless `halt` is RUNNING, it is the cause to stop with if the point does not pass.
    """
    (model, method, tol, *_), state = task, run.state
    halt = flow.first((_is_out_of_budget(task, state), Cause.MAX_ITERATIONS), otherwise=halt)
    settings = task.stop_settings._replace(overdue=outer.effort(state) >= task.until, halt=halt)

    new = outer.propose(model, method, state)
    now = candidate.score(model, tol, new, run.monitor.indicators.stationarity_cap)
    updated, event = stopping.review(run.monitor, method, state, new, now, settings)
    unstationary = (now.stationarity_error > settings.factor) & ~updated.indicators.ray
    goal = Goal(unstationary, now.feasibility_error > settings.factor, now.limit * settings.factor)
    after = outer.advance(model, method, state, new, goal)

    gradients = after.counts.gradients + residual_test.probes(model.problem) * xp.count(
        settings.relative
    )
    after = after._replace(counts=after.counts._replace(gradients=gradients))
    history = run.history
    if len(history):
        recording = solution.recorded(history, after.counts, now, state.steps.lam, state.steps.c)
        history = xp.where(new.accepted, recording, history)
    return Run(after, updated, event, history)


def needs_search(event: Array) -> Array:
    """Whether the event calls for a search for infeasibility or unboundedness."""
    return (event == Event.MAY_BE_UNBOUNDED) | (event == Event.MAY_BE_INFEASIBLE)


def begin_search(task: Task, run: Run) -> Search:
    left = task.budget - outer.iterations(run.state)
    return diagnosis.begin(task.model, run.monitor, run.event, outer.effort(run.state), left)


def advance_search(task: Task, search: Search, pause: Array) -> Search:
    return diagnosis.advance(task.model, task.tolerances, search, pause)


def conclude_search(task: Task, run: Run, search: Search) -> Run:
    """Apply the result of the search to the run.

    If the solve goes on, Newton steps come first: they give a more accurate direction for the next
    search for a ray.
    """
    updated, event = diagnosis.conclude(task.model, run.monitor, run.event, search)
    counts = run.state.counts._replace(iterations=run.state.counts.iterations + search.evaluations)
    state = run.state._replace(
        counts=counts, newton_schedule=newton_step.leading(run.state.newton_schedule)
    )
    return run._replace(state=state, monitor=updated, event=event)
