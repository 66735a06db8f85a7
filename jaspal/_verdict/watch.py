"""The reasons to stop, ranked, and the signs that a problem has no solution."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._inner.subproblem import SOLVED, UNSTARTED
from jaspal._method.state import Method, Proposal, State
from jaspal._verdict import candidate
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.status import RUNNING, Cause, Finding

PATIENCE = 50  # outer iterations without progress
FAR = 1e3  # growth of x or of −f that looks like a ray
ARRIVED = 30  # fall of the residual that shows x ran toward a solution, and not along a ray
STUBBORN = 300  # growth of c that should have halved the violation


class Progress(NamedTuple):
    idle: Array  # outer iterations since the error last fell
    record: Array  # the error at that time
    undefined: Array  # a trial has met NaN or infinity since
    stall: Array  # the cause to end with if a search finds no better one, or else RUNNING


class Signs(NamedTuple):
    """Of infeasibility and of unboundedness."""

    feasible: Array  # a feasible point has been seen
    ray: Array  # a ray of descent has been, so that only a feasible point is still wanted
    violation: Array  # the violation when it last halved
    penalty: Array  # c at that time, or at the last search
    far: Array  # the ‖x‖ that prompts a search for a ray
    low: Array  # the objective that does
    ceiling: Array  # on the stationarity of a solution, once x has run off
    move: Array  # the last step of x
    residual: Array  # the stationarity after the last step that moved


class Watch(NamedTuple):
    last: Candidate
    best: Candidate
    progress: Progress
    signs: Signs
    to_beat: Array  # the value at a feasible start; infinite at any other


def begin(x: Array, p: Array, f: Array, gradient: Array, c: Array) -> Watch:
    inf, blank = xp.like(np.inf, x), candidate.blank(x, p)
    length, slope = xp.norms(x, gradient)
    low = -(FAR**2) * (abs(f) + slope * (1 + length))
    signs = Signs(xp.NO, xp.NO, inf, c, FAR * (1 + length), low, inf, x, inf)
    return Watch(blank, blank, Progress(xp.ZERO, inf, xp.NO, RUNNING), signs, inf)


def again(watch: Watch, ray: Array, c: Array) -> Watch:
    """For a solve that goes back to its start, with the penalty c."""
    inf = xp.like(np.inf, c)
    return watch._replace(
        best=watch.best._replace(stationarity_error=inf, acceptable=xp.NO),
        progress=watch.progress._replace(idle=xp.ZERO, record=inf),
        signs=watch.signs._replace(ray=ray, violation=inf, penalty=c),
    )


def _runs_off(watch: Watch, now: Candidate) -> Array:
    """Whether x has grown a lot, downhill, while the residual has stayed as it was.

    The limit on the residual grows with x, so far enough along a ray any point would pass.
    """
    old = watch.last
    grown = (now.length > watch.signs.far / 100) & (now.length > 1.5 * old.length)
    return grown & (now.stationarity > watch.signs.residual / 2) & (now.value < old.value)


def _best(watch: Watch, state: State, now: Candidate, far: Array) -> Candidate:
    """The start is the best only until there is another, so that resuming moves on."""
    better = (state.counts.outer == 0) | ~(now.error > watch.best.error)
    better = xp.where(now.acceptable == watch.best.acceptable, better, now.acceptable)
    return flow.choose(better | (far & ~watch.best.acceptable), now, watch.best)


def _progress(
    watch: Watch, method: Method, state: State, now: Candidate, acceptable: Array, lost: Array
) -> Progress:
    old, inner, eps = watch.progress, state.inner, xp.eps(now.x)
    gained = (now.error < 0.7 * old.record) & (inner.outcome != UNSTARTED)
    excused = now.value < watch.last.value - eps**0.5 * abs(now.value)
    excused |= method.patient & (inner.outcome == SOLVED) & (inner.trials > 1)
    idle = xp.where(gained, xp.ZERO, old.idle + xp.count(~excused))
    undefined = inner.undefined | (old.undefined & ~gained)

    largest = float(np.finfo(now.x.dtype).max) ** 0.4
    overflows = ~(now.length + state.steps.lam * state.steps.c < largest)
    stuck = (idle > PATIENCE) | (acceptable & (idle > PATIENCE // 5)) | overflows | lost
    ran_off = lost | watch.signs.ray | (now.stationarity > watch.signs.ceiling)
    stall = flow.first(
        (~stuck, RUNNING),
        (ran_off | (now.length > 1 / eps), Cause.DIVERGED),
        (undefined, Cause.NO_FINITE_STEP),
        otherwise=Cause.STALLED,
    )
    return Progress(idle, xp.where(gained, now.error, old.record), undefined, stall)


def review(
    watch: Watch,
    method: Method,
    state: State,
    new: Proposal,
    now: Candidate,
    relative: Array,
    halt: Array,
) -> tuple[Watch, Array]:
    """Keep the best point, and return a `Cause` or a `Finding`.

    `now` is the score of the proposal, and `relative` says that the stationarity has no absolute
    tolerance. `halt` is the cause to end with unless the point is solved, or else RUNNING.
    """
    signs, c, at_start = watch.signs, state.steps.c, state.inner.outcome == UNSTARTED
    adrift = relative & _runs_off(watch, now)
    lost = adrift & (now.stationarity_error <= 1)
    escaping = lost | (new.accepted & ((now.length > signs.far) | (now.value < signs.low)))
    best = _best(watch, state, now, escaping | signs.ray)
    best = best._replace(acceptable=best.acceptable & ~adrift & ~signs.ray)
    progress = _progress(watch, method, state, now, best.acceptable, lost)
    stuck = progress.stall != RUNNING

    # Far out, the allowance for rounding could hide a real violation.
    feasible = signs.feasible | ((now.feasibility_error <= 1) & (now.length < xp.eps(c) ** -0.5))
    halved = new.accepted & (new.primal < signs.violation / 2)
    stubborn = ~feasible & ~halved & (c > STUBBORN * signs.penalty)
    escaping &= ~signs.ray

    solved = ((now.error <= 1) & ~adrift & ~signs.ray) | (stuck & best.acceptable)
    to_beat = xp.where(at_start & (now.feasibility_error <= 1), now.value, watch.to_beat)
    worse = best.value - to_beat > 1e-3 * (abs(best.value) + abs(to_beat))
    finding = flow.first(
        (signs.ray & feasible, Cause.UNBOUNDED),
        (solved & worse & (halt == RUNNING), Finding.ABOVE_THE_START),
        (solved, Cause.SOLVED),
        (halt != RUNNING, halt),
        (escaping, Finding.MAY_BE_UNBOUNDED),
        (stubborn | (stuck & ~feasible), Finding.MAY_BE_INFEASIBLE),
        otherwise=progress.stall,
    )
    signs = Signs(
        feasible,
        signs.ray,
        violation=xp.where(halved, new.primal, signs.violation),
        penalty=xp.where(halved | stubborn, c, signs.penalty),
        far=xp.where(escaping, xp.maximum(2 * now.length, signs.far), signs.far),
        low=xp.where(escaping, xp.minimum(4 * now.value, signs.low), signs.low),
        # It never rises: far out, rounding inflates the residual, and its noise would then pass.
        ceiling=xp.minimum(signs.ceiling, xp.where(adrift, now.stationarity / ARRIVED, np.inf)),
        move=now.x - watch.last.x,
        residual=xp.where(new.moved | at_start, now.stationarity, signs.residual),
    )
    return Watch(now, best, progress, signs, to_beat), finding
