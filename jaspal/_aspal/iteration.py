"""The operations within one run of the method, which both drivers apply in the same order.

Each is a pure function. They join the outer iteration to the termination test, and to the search
for a certificate of infeasibility or unboundedness.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import candidate, stopping
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify import diagnosis
from jaspal._aspal.certify.diagnosis import Search
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.newton_step import Plan
from jaspal._aspal.proposal import Proposal
from jaspal._aspal.stopping import Monitor, StopSettings
from jaspal._aspal.variant import Limits, State, Variant
from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree
from jaspal._core import solution
from jaspal._core.request import UNLIMITED
from jaspal._core.solution import Counts, Steps
from jaspal._core.status import Cause, Event
from jaspal._core.tolerances import Tolerances


class Task(NamedTuple):
    """What stays fixed during a run."""

    model: Model
    variant: Variant[Tree]
    plan: Plan | None  # None if there are no Newton steps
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
    next_test: Array  # an effort at which the termination test is due in any case


def _is_out_of_budget(task: Task, state: State) -> Array:
    return (state.counts.iterations >= task.budget) | (state.effort >= task.wait)


def can_work(task: Task, run: Run) -> Array:
    """Whether there is budget left, and the termination test is not due."""
    state = run.state
    return ~state.is_due & ~_is_out_of_budget(task, state) & (state.effort < run.next_test)


def work(task: Task, run: Run, pause: Array, outer_pause: Array) -> Run:
    """Iterate for at most the effort `pause`, and at most `outer_pause` outer iterations."""
    state, effort = run.state, run.state.effort
    last = effort + xp.minimum(pause, xp.minimum(task.wait, run.next_test) - effort)
    limits = Limits(task.budget, last, state.counts.outer + outer_pause)
    return run._replace(
        state=task.variant.work(task.model, task.tolerances, task.plan, state, limits)
    )


def _scored(task: Task, run: Run) -> tuple[Proposal, Candidate]:
    new = task.variant.propose(task.model, run.state)
    cap = run.monitor.indicators.stationarity_cap
    return new, candidate.score(task.model, task.tolerances, new, cap)


def _recorded(history: Array, counts: Counts, now: Candidate, steps: Steps) -> Array:
    return solution.recorded(history, counts, now, steps.lam, steps.c) if len(history) else history


def observe(task: Task, run: Run) -> tuple[Run, Candidate]:
    """Record the current point in the history, and return it. This changes no iterate."""
    now, state = _scored(task, run)[1], run.state
    return run._replace(history=_recorded(run.history, state.counts, now, state.steps)), now


def conclude(task: Task, run: Run, halt: Array) -> Run:
    """Apply the termination test, and prepare to go on.

    Unless `halt` is RUNNING, it is the cause to stop with if the point does not pass.
    """
    state, (new, now) = run.state, _scored(task, run)
    halt = flow.first((_is_out_of_budget(task, state), Cause.MAX_ITERATIONS), otherwise=halt)
    overdue = state.effort >= task.until
    settings = task.stop_settings._replace(overdue=overdue, halt=halt)
    updated, event = stopping.review(run.monitor, state, new, now, settings)
    after, history = task.variant.advance(task.model, state, new, now, settings.factor), run.history
    if len(history):
        history = xp.where(
            new.how.accepted, _recorded(history, after.counts, now, state.steps), history
        )
    return Run(after, updated, event, history, xp.where(overdue, UNLIMITED, task.until))


def needs_search(event: Array) -> Array:
    """Whether the event calls for a search for infeasibility or unboundedness."""
    return (event == Event.MAY_BE_UNBOUNDED) | (event == Event.MAY_BE_INFEASIBLE)


def begin_search(task: Task, run: Run) -> Search:
    left = task.budget - run.state.counts.iterations
    return diagnosis.begin(task.model, run.monitor, run.event, run.state.effort, left)


def advance_search(task: Task, search: Search, pause: Array) -> Search:
    return diagnosis.advance(task.model, task.tolerances, search, pause)


def conclude_search(task: Task, run: Run, search: Search) -> Run:
    """Apply the result of the search to the run."""
    updated, event = diagnosis.conclude(task.model, run.monitor, run.event, search)
    state = run.state.after_search(search.evaluations)
    return run._replace(state=state, monitor=updated, event=event)
