"""The reasons to stop, ranked, and the signs that a problem has no solution."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._inner.subproblem import AT_ROUNDING, SOLVED, UNSTARTED
from jaspal._method.state import Method, Proposal, State
from jaspal._problem.objectives import Local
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
    ceiling: Array  # on the slope at a solution, once x has run off
    move: Array  # the last step of x
    residual: Array  # the slope after the last step that moved


class Watch(NamedTuple):
    last: Candidate
    best: Candidate
    progress: Progress
    signs: Signs


class Demands(NamedTuple):
    """What the driver asks of a run of the method."""

    relative: Array  # the stationarity has no absolute tolerance
    may_run_off: Array  # far enough along a ray, any point would pass that test
    curved: Array  # the rows are nonlinear
    factor: Array  # the part of their limits that the residuals must reach
    headway: Array  # see `tolerances.headway`
    kinked: Array  # a function has kinks, on which no gradient is small
    overdue: Array  # it has had its share of work
    halt: Array  # the cause to end with unless the residuals pass, or else RUNNING


def blank(x: Array, p: Array) -> Watch:
    inf, nothing = xp.like(np.inf, x), candidate.blank(x, p)
    signs = Signs(xp.NO, xp.NO, inf, inf, inf, -inf, inf, x, inf)
    return Watch(nothing, nothing, Progress(xp.ZERO, inf, xp.NO, RUNNING), signs)


def enter(watch: Watch, at: Local, p: Array, c: Array, afresh: Array) -> Watch:
    """For a run that begins at a point with the penalty c. If `afresh`, its steps are new."""
    new, old, (length, slope) = blank(at.x, p), watch.signs, xp.norms(at.x, at.gradient)
    low = -(FAR**2) * (abs(at.value) + slope * (1 + length))
    far, low = flow.choose(old.far < np.inf, (old.far, old.low), (FAR * (1 + length), low))
    signs = flow.choose(afresh, new.signs._replace(penalty=c), old)
    signs = signs._replace(feasible=old.feasible, ray=old.ray, far=far, low=low)
    return new._replace(signs=signs)


def _runs_off(watch: Watch, now: Candidate) -> Array:
    """Whether x has grown a lot, downhill, while the residual has stayed as it was.

    The limit on the residual grows with x, so far enough along a ray any point would pass.
    """
    old = watch.last
    grown = (now.length > watch.signs.far / 100) & (now.length > 1.5 * old.length)
    return grown & (now.slope > watch.signs.residual / 2) & (now.value < old.value)


def _best(watch: Watch, state: State, now: Candidate, far: Array, asked: Demands) -> Candidate:
    """The start is the best only until there is another, so that resuming moves on.

    Once small residuals have proved misleading, a later point that passes is the better one.
    Beside a kink they say nothing, so the value ranks feasible points.
    """
    better = ~(now.error > watch.best.error)
    by_value = asked.kinked & (now.feasibility_error <= 1) & ~now.acceptable
    by_value &= watch.best.feasibility_error <= 1
    better = xp.where(by_value, now.value <= watch.best.value, better) | (state.counts.outer == 0)
    better |= now.acceptable & (asked.factor < 1)
    better = xp.where(now.acceptable == watch.best.acceptable, better, now.acceptable)
    return flow.choose(better | (far & ~watch.best.acceptable), now, watch.best)


def _progress(
    watch: Watch, method: Method, state: State, now: Candidate, acceptable: Array, asked: Demands
) -> Progress:
    old, inner, eps = watch.progress, state.inner, xp.eps(now.x)
    gained = (now.error < 0.7 * old.record) & (inner.outcome != UNSTARTED)
    excused = now.value < watch.last.value - asked.headway * abs(now.value)
    excused |= method.patient & (inner.outcome == SOLVED) & (inner.trials > 1)
    cost = xp.where(asked.kinked & (inner.outcome == AT_ROUNDING), xp.count(PATIENCE // 4), 1)
    idle = xp.where(gained, xp.ZERO, old.idle + cost * xp.count(~excused))
    undefined = inner.undefined | (old.undefined & ~gained)

    largest = float(np.finfo(now.x.dtype).max) ** 0.4
    overflows = ~(now.length + state.steps.lam * state.steps.c < largest)
    stuck = (idle > PATIENCE) | (acceptable & (idle > PATIENCE // 5)) | overflows
    ran_off = watch.signs.ray | (now.slope > watch.signs.ceiling)
    stall = flow.first(
        (~stuck, RUNNING),
        (ran_off | (now.length > 1 / eps), Cause.DIVERGED),
        (undefined, Cause.NO_FINITE_STEP),
        otherwise=Cause.STALLED,
    )
    return Progress(idle, xp.where(gained, now.error, old.record), undefined, stall)


def review(
    watch: Watch, method: Method, state: State, new: Proposal, now: Candidate, asked: Demands
) -> tuple[Watch, Array]:
    """Keep the best point, and return a `Cause` or a `Finding`. `now` scores the proposal."""
    signs, c, at_start = watch.signs, state.steps.c, state.inner.outcome == UNSTARTED
    adrift = asked.may_run_off & _runs_off(watch, now)
    lost = adrift & (now.stationarity_error <= 1)
    # From a small start x may grow a lot toward a solution, but then its residual falls.
    far, arriving = new.accepted & (now.length > signs.far), now.slope < 0.95 * signs.residual
    escaping = lost | (far & ~arriving) | (new.accepted & (now.value < signs.low))
    best = _best(watch, state, now, escaping | signs.ray, asked)
    best = best._replace(acceptable=best.acceptable & ~adrift & ~signs.ray)
    progress = _progress(watch, method, state, now, best.acceptable, asked)
    stuck = progress.stall != RUNNING

    # Far out, the allowance for rounding could hide a real violation.
    feasible = signs.feasible | ((now.feasibility_error <= 1) & (now.length < xp.eps(c) ** -0.5))
    halved = new.accepted & (new.primal < signs.violation / 2)
    # Once nonlinear rows have been left, the way back may be barred.
    lacking = ~feasible | (asked.curved & (now.feasibility_error > 1))
    stubborn = lacking & ~halved & (c > STUBBORN * signs.penalty)
    escaping &= ~signs.ray

    passes = (now.error <= asked.factor) & ~adrift & ~signs.ray
    passes |= (stuck | asked.overdue) & best.acceptable
    finding = flow.first(
        (signs.ray & feasible, Cause.UNBOUNDED),
        (passes, Finding.STATIONARY),
        (asked.halt != RUNNING, asked.halt),
        (escaping, Finding.MAY_BE_UNBOUNDED),
        (stubborn | (stuck & lacking), Finding.MAY_BE_INFEASIBLE),
        (asked.overdue & new.accepted & ~stuck & ~signs.ray, Finding.SLOW),
        otherwise=progress.stall,
    )
    signs = Signs(
        feasible,
        signs.ray,
        violation=xp.where(halved, new.primal, signs.violation),
        penalty=xp.where(halved | stubborn, c, signs.penalty),
        far=xp.where(escaping | far, xp.maximum(2 * now.length, signs.far), signs.far),
        low=xp.where(escaping, xp.minimum(4 * now.value, signs.low), signs.low),
        # It never rises: far out, rounding inflates the residual, and its noise would then pass.
        ceiling=xp.minimum(signs.ceiling, xp.where(adrift, now.slope / ARRIVED, np.inf)),
        move=now.x - watch.last.x,
        residual=xp.where(new.moved | at_start, now.slope, signs.residual),
    )
    return Watch(now, best, progress, signs), finding
