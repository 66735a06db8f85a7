"""How the examinations of a solve have gone, and what is asked of it next."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.examination import Report
from jaspal._verdict.status import Cause, Finding

NEVER = xp.count(2**30)
GRACE = 2000  # first-order steps that a solve may always spend on getting closer
LENIENT, HOPELESS = 2, 4  # legs in a row without progress
LEGS = 200


class Standing(NamedTuple):
    rigour: Array  # the part of their limits that the residuals must reach
    error: Array  # the least of an examination
    value: Array  # the least at the end of a leg
    saddle: Array  # the value at the last
    doubts: Array  # legs in a row that have lowered neither
    tired: Array  # the effort from which an examination is lenient
    legs: Array
    wary: Array  # a step below the rounding error of w has proved real


def begin(x: Array) -> Standing:
    inf = xp.like(np.inf, x)
    return Standing(xp.like(1, x), inf, inf, inf, xp.ZERO, NEVER, xp.ZERO, xp.NO)


def is_lenient(standing: Standing, effort: Array) -> Array:
    return (standing.doubts >= LENIENT) | (effort >= standing.tired)


def review(
    old: Standing, finding: Array, point: Candidate, report: Report, effort: Array, rescales: bool
) -> tuple[Standing, Array]:
    """After a leg that ended on this finding: a `Cause`, ONWARD or the same finding.

    `rescales` says that a new leg may see the problem in other units.
    """
    examined, eps = finding == Finding.STATIONARY, xp.eps(point.x)
    margin = eps**0.5 * abs(point.value)
    saddle = examined & report.saddle & (point.value < old.saddle - margin)
    doubted = examined & ~report.close
    stalled = (finding == Cause.STALLED) & (rescales | (report.x != point.x).any())
    progress = (point.value < old.value - margin) | (doubted & (report.error < old.error / 2))
    doubts = xp.where(progress, xp.ZERO, old.doubts + xp.count(doubted | stalled))
    over = (doubts >= xp.where(stalled, 1, xp.count(HOPELESS))) | (old.legs >= LEGS)
    finding = flow.first(
        (examined & report.cut_short & ~doubted & ~saddle, Cause.TIME_LIMIT),
        (doubted & over, Cause.IMPRECISE),
        (doubted | ((saddle | stalled) & ~over) | (finding == Finding.SLOW), Finding.ONWARD),
        (examined, Cause.SOLVED),
        otherwise=finding,
    )
    reached = xp.minimum(old.rigour, xp.maximum(point.error, eps))
    rigour = xp.where(doubted, reached / xp.clip(3 * report.error, 10, 1e4), old.rigour)
    tired = xp.minimum(old.tired, xp.where(doubted, xp.minimum(effort, 2**28) * 2 + GRACE, NEVER))
    error = xp.where(doubted, xp.fmin(old.error, report.error), old.error)
    value, wary = xp.fmin(old.value, point.value), old.wary | report.faint
    new = Standing(rigour, error, value, old.saddle, doubts, tired, old.legs + 1, wary)
    afresh = begin(point.x)._replace(saddle=point.value, legs=new.legs)
    return flow.choose(saddle, afresh, new), finding
