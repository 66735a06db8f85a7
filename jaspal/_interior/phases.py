"""Act on the events of an iteration: keep the best point, change phase, or end the solve."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._core import failure, solution
from jaspal._core.solution import Counts, Solution, Steps
from jaspal._core.status import RUNNING, Cause
from jaspal._interior import active_set, cone_barrier, newton_system
from jaspal._interior.evaluation import Evaluation
from jaspal._interior.state import (
    LEAST_VIOLATION,
    OPTIMISE,
    RESTORE,
    Point,
    State,
    Task,
    cold_bound_push,
    new_progress,
)

# After this many starts of a new phase, no restoration or restart begins. The limit ends cycles
# between phases, at the price of giving up on a problem that needs more.
MAX_RESTARTS = 6
RESTART_BOUND_PUSH = 0.3  # the bound push of a restart, unless the event gives another
UNRELIABLE_DISTANCE = 1e30  # finite, but so large that any later point is preferred


class Events(NamedTuple):
    """What one iteration has found, for `conclude` to act on."""

    solved: Array
    acceptable: Array
    distance: Array  # the Newton step over its limit; −1 if solved, infinite if unknown
    distance_unreliable: Array  # the true distance may be longer, so later points are preferred
    stalled: Array  # the phase can get no further
    infeasible: Array  # the multipliers are a certificate of infeasibility
    may_be_infeasible: Array  # a restoration should decide whether the problem is feasible
    ray: Array  # f falls without limit along the step
    value_is_roundoff: Array  # x has grown so far that the value of f is lost in roundoff
    restart: Array  # the phase should start again
    restart_point: Array  # the x from which to start again
    bound_push: Array  # the bound push for that restart; see `barrier.start`

    @staticmethod
    def none(x: Array) -> "Events":
        no, inf = xp.NO, xp.like(np.inf, x)
        return Events(no, no, inf, no, no, no, no, no, no, no, x, xp.like(RESTART_BOUND_PUSH, x))


def conclude(here: Evaluation, state: State, events: Events) -> State:
    """The state for the next iteration, with the cause of termination if the solve ends."""
    task, old, known, optimising = here.task, here.state, state.memory, here.optimising
    first = old.iterations == 0
    ends = events.solved | events.stalled
    restored = _is_restored(here, events, ends)
    feasible = known.feasible | (
        (here.is_feasible | restored) & failure.can_prove_feasibility(old.progress.drift)
    )
    ray, may_restart = known.ray | (events.ray & optimising), known.restarts < MAX_RESTARTS
    phase = _next_phase(here, events, restored, ray, feasible, may_restart)
    # f may be undefined a little inside the bounds.
    undefined = ~here.on_active_set & (here.fault != RUNNING)
    restarts = (events.restart | undefined) & optimising & may_restart & (phase == old.phase)
    starts_phase = (phase != old.phase) | restarts

    cause = _cause(here, events, first, ends, ray, feasible, undefined, restarts, starts_phase)
    bound_push = xp.where(
        restarts,
        xp.where(undefined, known.bound_push / 100, events.bound_push),
        cold_bound_push(task.terms, task.x0),
    )
    known = known._replace(
        feasible=feasible,
        ray=ray,
        restarts=known.restarts + xp.count(starts_phase),
        bound_push=xp.where(starts_phase, bound_push, known.bound_push),
        mu=xp.where(starts_phase, 0, known.mu),
        first_value=xp.where(first, here.value, known.first_value),
        first_gradient=here.first_gradient,
        first_scales=here.first_scales,
    )
    metric = here.metric
    if here.has_singular_points:
        # The typical magnitudes at a singular bound say nothing of those near it.
        metric = flow.choose(
            here.on_active_set & state.singular_bounds.any() & ~here.at_phase_start,
            old.metric,
            metric,
        )
    state = _with_best_point(here, state._replace(metric=metric, memory=known, cause=cause), events)

    def start_phase() -> State:
        x = xp.where(events.restart & restarts, events.restart_point, here.x)
        x, zeros = xp.where(undefined | (ray & optimising), task.x0, x), xp.full_like(here.v, 0)
        return state._replace(
            active_iterate=active_set.Iterate(x, zeros, zeros),
            controls=newton_system.first_controls(x, here.is_non_qp),
            penalties=zeros,
            phase=phase,
            progress=new_progress(task.terms, x),
            best=state.best._replace(acceptable=xp.NO, distance=xp.like(np.inf, x)),
        )

    return flow.cheap_cond(starts_phase, start_phase, lambda: state)


def _is_restored(here: Evaluation, events: Events, ends: Array) -> Array:
    """Whether a restoration has reached a feasible point, or `ends` at a nearly feasible one."""
    return (here.state.phase == RESTORE) & (
        here.is_feasible | (ends & ~events.infeasible & here.is_nearly_feasible)
    )


def _next_phase(
    here: Evaluation,
    events: Events,
    restored: Array,
    ray: Array,
    feasible: Array,
    may_restart: Array,
) -> Array:
    """The phase of the next iteration. A ray needs a feasible point, so it starts a restoration."""
    old, optimising = here.state, here.optimising
    may_be_infeasible = (events.may_be_infeasible & ~here.is_feasible) | (ray & ~feasible)
    return flow.first(
        (optimising & may_be_infeasible & may_restart, RESTORE),
        (restored, OPTIMISE),
        (events.infeasible, LEAST_VIOLATION),
        otherwise=old.phase,
    )


def _cause(
    here: Evaluation,
    events: Events,
    first: Array,
    ends: Array,
    ray: Array,
    feasible: Array,
    undefined: Array,
    restarts: Array,
    starts_phase: Array,
) -> Array:
    """Why the solve ends at this iteration, or RUNNING. The first condition that holds decides."""
    task, old, optimising, eps = here.task, here.state, here.optimising, xp.eps(here.x)
    acceptable = events.acceptable | old.best.acceptable
    value_is_roundoff = events.value_is_roundoff & optimising
    infeasible = Cause.INFEASIBLE if task.problem.A.is_affine else Cause.LOCALLY_INFEASIBLE
    overflows = failure.overflows(here.metric.extent)
    return flow.first(
        (task.fault != RUNNING, task.fault),
        (first & (here.fault != RUNNING), here.fault),
        (ray & feasible, Cause.UNBOUNDED),
        (
            optimising
            & ~ray
            & (events.solved | ((events.stalled | value_is_roundoff) & acceptable & ~restarts)),
            Cause.SOLVED,
        ),
        ((old.phase == LEAST_VIOLATION) & ends, infeasible),
        (task.work_done.iterations + old.iterations >= task.budget, Cause.MAX_ITERATIONS),
        (starts_phase, RUNNING),
        (value_is_roundoff | overflows | (ends & (old.progress.drift > 1 / eps)), Cause.DIVERGED),
        (undefined | (ends & old.progress.undefined), Cause.NO_FINITE_STEP),
        (ends & old.progress.imprecise, Cause.IMPRECISE),
        (ends, Cause.STALLED),
        otherwise=RUNNING,
    )


def _with_best_point(here: Evaluation, state: State, events: Events) -> State:
    """Count the iteration, update the best point, and record the history.

    The best point is the active-set iterate with the shortest Newton step, or else the last barrier
    iterate.
    """
    old, ending = state.best, state.cause != RUNNING
    # A step is only an estimate, so a later point wins unless its step is clearly longer.
    closer = xp.where(
        events.acceptable == old.acceptable, events.distance / 2 < old.distance, events.acceptable
    )
    latest = (
        ~here.on_active_set & ~old.acceptable & (old.distance == np.inf) & (here.fault == RUNNING)
    )
    better = closer | latest | here.at_phase_start
    iterations, evaluations = state.iterations + 1, state.evaluations + 1
    state = state._replace(iterations=iterations, evaluations=evaluations)
    # On the host, the residuals of a barrier iterate are computed only if it may be returned.
    if state.last is None and flow.is_known_true(
        ~(here.on_active_set | ending | (state.progress.steps == 0))
    ):
        return state
    distance = xp.maximum(
        events.distance, xp.where(events.distance_unreliable, UNRELIABLE_DISTANCE, events.distance)
    )
    now = here.point(events.acceptable, distance)
    state = state._replace(best=flow.choose(better, now, old))
    if state.last is None:
        return state
    if len(state.history):
        system = None if flow.is_known_true(iterations == 1) else here.system
        steps = (
            (now.value,) * 2
            if system is None
            else (system.rho + system.inverse.shift, system.delta)
        )
        stepsize, penalty = (1 / xp.maximum(step, xp.eps(step) ** 2) for step in steps)
        recording = solution.recorded(
            state.history, counts(here.task, state), now, stepsize, penalty
        )
        state = state._replace(history=xp.where(iterations > 1, recording, state.history))
    return state._replace(last=now)


def halted(task: Task, state: State, cause: Array) -> State:
    """The end of a solve that is stopped from outside."""
    state = state._replace(cause=cause)
    if state.iterations > 0 and (state.last is not None or state.progress.steps >= 0):
        return state
    here = Evaluation(task, state)
    return _with_best_point(here, state, Events.none(here.x))


def counts(task: Task, state: State) -> Counts:
    """The work of the whole solve, including what was done before this loop."""
    steps, (iterations, gradients, outer) = xp.maximum(state.iterations - 1, 0), task.work_done
    return Counts(iterations + steps, gradients + state.evaluations, outer + steps)


def result(task: Task, state: State, at: Point) -> Solution:
    """The solution at a point. If barrier steps were cut short, it keeps μ for a warm start."""
    _, y, s, z, pairs = state.interior
    gap, count = xp.totals(s * z, xp.like(task.terms.has_slack, s))
    if (cones := task.terms.cones) is not None:
        of_cones, degree, *_ = cone_barrier.sums(cones, pairs, xp.full_like(y, 1))
        gap, count = gap + of_cones, count + degree
    was_on_barrier = (
        ~state.progress.before_barrier & (state.phase == OPTIMISE) & (at.distance == np.inf)
    )
    steps = Steps.of_barrier(xp.where(was_on_barrier, gap / xp.maximum(count, 1), 0))
    return solution.of(task.problem, at, counts(task, state), state.cause, steps, state.history)
