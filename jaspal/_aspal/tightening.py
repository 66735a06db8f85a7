"""The decision after a run: end the solve, or restart, perhaps with tighter residual limits.

A point whose residuals pass may still fail the second-order check. The next run must then reach
smaller residuals. The check becomes lenient if that keeps failing or takes too much work.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify.second_order import Report
from jaspal._backend import flow, xp
from jaspal._core.status import Cause, Event

NEVER = xp.count(2**30)  # an effort that no solve reaches
# These limits come from experience. Larger values solve more badly conditioned problems to full
# accuracy, and spend more work on those that the precision does not allow.
MIN_EXTRA_EFFORT = 2000  # first-order steps that may follow a failed check before it turns lenient
IDLE_BEFORE_LENIENT = 2  # restarts in a row without progress after which the check is lenient
MAX_IDLE_RESTARTS = 4  # restarts in a row without progress after which the solve ends
MAX_RESTARTS = 200  # the most restarts of a solve
# After a failed check the residual limits shrink by SAFETY times the ratio of the Newton step to
# its limit, but by a factor within this range.
SAFETY, MIN_TIGHTENING, MAX_TIGHTENING = 3, 10, 1e4
# On a degenerate problem each digit costs several times the last. So if the first check fails with
# a step of at most NARROW_MISS times its limit, the residual limits shrink only by NARROW_SAFETY
# times that ratio.
NARROW_MISS, NARROW_SAFETY = 3, 1.5


class Tightening(NamedTuple):
    """What the earlier runs of a solve and their second-order checks have shown."""

    factor: Array  # the fraction of their limits that the residuals must reach
    error: Array  # the least `Report.error` of a failed check
    value: Array  # the least objective value at a restart
    saddle: Array  # the objective value at the last saddle point
    idle: Array  # restarts in a row that have lowered neither `error` nor `value`
    lenient_from: Array  # the effort from which the check is lenient
    restarts: Array
    # f has confirmed a step that was below the rounding error of the residual.
    tiny_step_confirmed: Array
    checked_effort: Array  # the effort at the last check that moved the point


def begin(x: Array) -> Tightening:
    inf = xp.like(np.inf, x)
    return Tightening(xp.like(1, x), inf, inf, inf, xp.ZERO, NEVER, xp.ZERO, xp.NO, xp.ZERO)


def is_lenient(past: Tightening, effort: Array) -> Array:
    """Whether the second-order check should pass a step that predicts little decrease."""
    return (past.idle >= IDLE_BEFORE_LENIENT) | (effort >= past.lenient_from)


def _has_progressed(
    old: Tightening, point: Candidate, report: Report, failed: Array, margin: Array
) -> Array:
    """Whether the run lowered the objective by `margin`, or halved the error of a failed check."""
    return (point.value < old.value - margin) | (failed & (report.error < old.error / 2))


def _is_exhausted(old: Tightening, idle: Array, stalled: Array) -> Array:
    """Whether to give up restarting. After a stall, one restart without progress is enough."""
    return (idle >= xp.where(stalled, 1, xp.count(MAX_IDLE_RESTARTS))) | (
        old.restarts >= MAX_RESTARTS
    )


def _next_factor(
    old: Tightening, point: Candidate, report: Report, failed: Array, eps: float
) -> Array:
    """`Tightening.factor` for the next run: after a failed check, well below what was reached."""
    reached = xp.minimum(old.factor, xp.maximum(point.error, eps))
    is_narrow = (old.factor == 1) & (report.error > 1) & (report.error <= NARROW_MISS)
    usual = xp.clip(SAFETY * report.error, MIN_TIGHTENING, MAX_TIGHTENING)
    tighter = reached / xp.where(is_narrow, NARROW_SAFETY * report.error, usual)
    return xp.where(failed, tighter, old.factor)


def review(
    old: Tightening,
    event: Array,
    point: Candidate,
    report: Report,
    effort: Array,
    rescales: bool,
    least_decrease: Array,
) -> tuple[Tightening, Array]:
    """Decide what follows a run that ended with this event: a `Cause`, RESTART or the same event.

    `rescales` says that the next run may scale the problem differently. After an escape from a
    saddle point the tightening starts again from the beginning.
    """
    checked, eps = event == Event.STATIONARY, xp.eps(point.x)
    margin = eps**0.5 * abs(point.value)
    saddle = checked & report.saddle & (point.value < old.saddle - margin)
    failed, moved = checked & ~report.close, event == Event.FEASIBLE_ELSEWHERE
    stalled = (event == Cause.STALLED) & (rescales | report.moved)
    margin = xp.where(stalled, least_decrease * abs(point.value), margin)
    progress = _has_progressed(old, point, report, failed, margin)
    idle = xp.where(progress, xp.ZERO, old.idle + xp.count(failed | stalled | moved))
    exhausted = _is_exhausted(old, idle, stalled)
    again = failed | ((saddle | stalled | moved) & ~exhausted) | (event == Event.SLOW)
    event = flow.first(
        (checked & report.cut_short & ~failed & ~saddle, Cause.TIME_LIMIT),
        (failed & exhausted, Cause.IMPRECISE),
        (again, Event.RESTART),
        (checked, Cause.SOLVED),
        (moved, Cause.STALLED),
        otherwise=event,
    )
    factor = _next_factor(old, point, report, failed, eps)
    limit = xp.where(failed, xp.minimum(effort, 2**28) * 2 + MIN_EXTRA_EFFORT, NEVER)
    error = xp.where(failed, xp.fmin(old.error, report.error), old.error)
    value, limit = xp.fmin(old.value, point.value), xp.minimum(old.lenient_from, limit)
    restarts = old.restarts + 1
    tiny_step_confirmed = old.tiny_step_confirmed | report.tiny_step_confirmed
    checked_effort = xp.where(failed & report.moved, effort, old.checked_effort)
    new = Tightening(
        factor, error, value, old.saddle, idle, limit, restarts, tiny_step_confirmed, checked_effort
    )
    afresh = begin(point.x)._replace(saddle=point.value, restarts=restarts)
    return flow.choose(saddle, afresh, new), event
