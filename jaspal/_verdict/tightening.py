"""How much smaller the residuals must become after a point has failed its examination."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.examination import Report
from jaspal._verdict.status import Cause, Finding

NEVER = xp.count(2**30)
GRACE = 2000  # first-order steps that a solve may always spend on getting closer
LENIENT, HOPELESS = 2, 4  # restarts in a row without progress
RESTARTS = 200


class Tightening(NamedTuple):
    factor: Array  # the part of their limits that the residuals must reach
    error: Array  # the least of an examination
    value: Array  # the least at a restart
    saddle: Array  # the value at the last
    idle: Array  # restarts in a row that have lowered neither
    lenient_from: Array  # this effort on, an examination is lenient
    restarts: Array
    faint: Array  # a step below the rounding error of w has proved real


def begin(x: Array) -> Tightening:
    inf = xp.like(np.inf, x)
    return Tightening(xp.like(1, x), inf, inf, inf, xp.ZERO, NEVER, xp.ZERO, xp.NO)


def is_lenient(past: Tightening, effort: Array) -> Array:
    return (past.idle >= LENIENT) | (effort >= past.lenient_from)


def review(
    old: Tightening,
    finding: Array,
    point: Candidate,
    report: Report,
    effort: Array,
    rescales: bool,
    headway: Array,
) -> tuple[Tightening, Array]:
    """After a run that ended on this finding: a `Cause`, RESTART or the same finding.

    `rescales` says that the next run may see the problem in other units.
    """
    examined, eps = finding == Finding.STATIONARY, xp.eps(point.x)
    margin = eps**0.5 * abs(point.value)
    saddle = examined & report.saddle & (point.value < old.saddle - margin)
    failed, moved = examined & ~report.close, finding == Finding.FEASIBLE_ELSEWHERE
    stalled = (finding == Cause.STALLED) & (rescales | (report.x != point.x).any())
    margin = xp.where(stalled, headway * abs(point.value), margin)
    progress = (point.value < old.value - margin) | (failed & (report.error < old.error / 2))
    idle = xp.where(progress, xp.ZERO, old.idle + xp.count(failed | stalled | moved))
    over = (idle >= xp.where(stalled, 1, xp.count(HOPELESS))) | (old.restarts >= RESTARTS)
    again = failed | ((saddle | stalled | moved) & ~over) | (finding == Finding.SLOW)
    finding = flow.first(
        (examined & report.cut_short & ~failed & ~saddle, Cause.TIME_LIMIT),
        (failed & over, Cause.IMPRECISE),
        (again, Finding.RESTART),
        (examined, Cause.SOLVED),
        (moved, Cause.STALLED),
        otherwise=finding,
    )
    reached = xp.minimum(old.factor, xp.maximum(point.error, eps))
    factor = xp.where(failed, reached / xp.clip(3 * report.error, 10, 1e4), old.factor)
    limit = xp.where(failed, xp.minimum(effort, 2**28) * 2 + GRACE, NEVER)
    error = xp.where(failed, xp.fmin(old.error, report.error), old.error)
    value, limit = xp.fmin(old.value, point.value), xp.minimum(old.lenient_from, limit)
    restarts, faint = old.restarts + 1, old.faint | report.faint
    new = Tightening(factor, error, value, old.saddle, idle, limit, restarts, faint)
    afresh = begin(point.x)._replace(saddle=point.value, restarts=restarts)
    return flow.choose(saddle, afresh, new), finding
