"""Act on what a pass has found: keep the best point, open another phase, or end the solve."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers import solution
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._drivers.interior.state import (
    INSIDE,
    LEAST_VIOLATION,
    OPTIMISE,
    RESTORE,
    Point,
    State,
    Task,
    new_course,
)
from jaspal._drivers.solution import Solution
from jaspal._inner import active_set, newton_system
from jaspal._method.state import Counts, Steps
from jaspal._verdict.status import RUNNING, Cause

RESTARTS = 6
ROOMY = 0.3


class Events(NamedTuple):
    solved: Array
    acceptable: Array
    distance: Array
    doubtful: Array  # it may be longer, so any later point is preferred
    spent: Array  # the phase can get no further
    infeasible: Array  # by a certificate
    suspect: Array  # it may be so
    ray: Array
    drowned: Array  # x has drifted so far that the value is rounding
    moves: Array  # the phase should open anew
    further: Array  # at this point
    inside: Array  # see `barrier.start`

    @staticmethod
    def none(x: Array) -> "Events":
        no, inf = xp.NO, xp.like(np.inf, x)
        return Events(no, no, inf, no, no, no, no, no, no, no, x, xp.like(ROOMY, x))


def conclude(here: Evaluation, state: State, events: Events) -> State:
    task, old, known, optimising = here.task, here.state, state.findings, here.optimising
    first, eps = old.passes == 0, xp.eps(here.x)
    ends, restoring = events.solved | events.spent, old.phase == RESTORE
    restored = restoring & (
        here.is_feasible | (ends & ~events.infeasible & here.is_nearly_feasible)
    )
    # Far out, the allowance for rounding could hide a real violation.
    feasible = known.feasible | ((here.is_feasible | restored) & (old.course.drift < eps**-0.5))
    ray, may_restart = known.ray | (events.ray & optimising), known.restarts < RESTARTS
    suspect = (events.suspect & ~here.is_feasible) | (ray & ~feasible)
    phase = flow.first(
        (optimising & suspect & may_restart, RESTORE),
        (restored, OPTIMISE),
        (events.infeasible, LEAST_VIOLATION),
        otherwise=old.phase,
    )
    # f may be undefined a little inside the bounds.
    undefined = ~here.on_face & (here.fault != RUNNING)
    again = (events.moves | undefined) & optimising & may_restart & (phase == old.phase)
    opens = (phase != old.phase) | again

    acceptable = events.acceptable | old.best.acceptable
    drowned = events.drowned & optimising
    infeasible = Cause.INFEASIBLE if task.problem.A.is_affine else Cause.LOCALLY_INFEASIBLE
    overflows = ~(here.metric.extent < float(np.finfo(here.x.dtype).max) ** 0.4)
    cause = flow.first(
        (task.fault != RUNNING, task.fault),
        (first & (here.fault != RUNNING), here.fault),
        (ray & feasible, Cause.UNBOUNDED),
        (
            optimising & ~ray & (events.solved | ((events.spent | drowned) & acceptable & ~again)),
            Cause.SOLVED,
        ),
        ((old.phase == LEAST_VIOLATION) & ends, infeasible),
        (task.spent.iterations + old.passes >= task.budget, Cause.MAX_ITERATIONS),
        (opens, RUNNING),
        (drowned | overflows | (ends & (old.course.drift > 1 / eps)), Cause.DIVERGED),
        (undefined | (ends & old.course.undefined), Cause.NO_FINITE_STEP),
        (ends & old.course.imprecise, Cause.IMPRECISE),
        (ends, Cause.STALLED),
        otherwise=RUNNING,
    )
    inside = xp.where(again, xp.where(undefined, known.inside / 100, events.inside), INSIDE)
    known = known._replace(
        feasible=feasible,
        ray=ray,
        restarts=known.restarts + xp.count(opens),
        inside=xp.where(opens, inside, known.inside),
        mu=xp.where(opens, 0, known.mu),
        first_value=xp.where(first, here.value, known.first_value),
    )
    metric = here.metric
    if here.has_edges:  # the sizes at a wall say nothing of those beside it
        metric = flow.choose(here.on_face & state.walls.any() & ~here.opening, old.metric, metric)
    state = _reported(here, state._replace(metric=metric, findings=known, cause=cause), events)

    def opened() -> State:
        x = xp.where(events.moves & again, events.further, here.x)
        x, zeros = xp.where(undefined | (ray & optimising), task.x0, x), xp.full_like(here.v, 0)
        return state._replace(
            face=active_set.Iterate(x, zeros, zeros),
            controls=newton_system.first_controls(x, here.is_curved),
            penalties=zeros,
            phase=phase,
            course=new_course(x),
            best=state.best._replace(acceptable=xp.NO, distance=xp.like(np.inf, x)),
        )

    return flow.either(opens, opened, lambda: state)


def _reported(here: Evaluation, state: State, events: Events) -> State:
    """The best point is the one on a face with the shortest step, or else the barrier's last."""
    old, ending = state.best, state.cause != RUNNING
    # A step is only an estimate, so a later point wins unless its step is clearly longer.
    closer = xp.where(
        events.acceptable == old.acceptable, events.distance / 2 < old.distance, events.acceptable
    )
    latest = ~here.on_face & ~old.acceptable & (old.distance == np.inf) & (here.fault == RUNNING)
    better = closer | latest | here.opening
    passes, evaluations = state.passes + 1, state.evaluations + 1
    state = state._replace(passes=passes, evaluations=evaluations)
    # The host computes a barrier's certificate only where it may be the one to be returned.
    if state.last is None and flow.surely(~(here.on_face | ending | (state.course.steps == 0))):
        return state
    distance = xp.maximum(events.distance, xp.where(events.doubtful, 1e30, events.distance))
    now = here.point(events.acceptable, distance)
    state = state._replace(best=flow.choose(better, now, old))
    if state.last is None:
        return state
    if len(state.history):
        system = None if flow.surely(passes == 1) else here.system
        steps = (
            (now.value,) * 2
            if system is None
            else (system.rho + system.inverse.shift, system.delta)
        )
        stepsize, penalty = (1 / xp.maximum(step, xp.eps(step) ** 2) for step in steps)
        done = counts(here.task, state)
        entries = xp.like(done.iterations, now.x), *now[3:6], stepsize, penalty
        recording = solution.recorded(state.history, done.outer, entries)
        state = state._replace(history=xp.where(passes > 1, recording, state.history))
    return state._replace(last=now)


def halted(task: Task, state: State, cause: Array) -> State:
    """The end of a solve that is stopped from outside."""
    state = state._replace(cause=cause)
    if state.passes > 0 and (state.last is not None or state.course.steps >= 0):
        return state
    here = Evaluation(task, state)
    return _reported(here, state, Events.none(here.x))


def counts(task: Task, state: State) -> Counts:
    steps, (iterations, gradients, outer) = xp.maximum(state.passes - 1, 0), task.spent
    return Counts(iterations + steps, gradients + state.evaluations, outer + steps)


def result(task: Task, state: State, at: Point) -> Solution:
    """Its steps are 0, but for the μ of a barrier that has been cut short."""
    zero, (_, _, s, z) = xp.like(0, at.x), state.interior
    gap, count = xp.totals(s * z, xp.like(task.terms.paired, s))
    inside = ~state.course.fresh & (state.phase == OPTIMISE) & (at.distance == np.inf)
    steps = Steps(zero, xp.where(inside, gap / xp.maximum(count, 1), 0), zero)
    return solution.of(task.problem, at, counts(task, state), state.cause, steps, state.history)
