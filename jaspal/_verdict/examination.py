"""Whether a point whose residuals pass is close to a local minimum.

Small residuals prove little: the stiffest direction, or one that the constraints forbid, sets their
limit for all the others. So the point is examined in two stages.

- STEP asks that the Newton step along the constraints be short in every variable. Bounds and rows
  whose multipliers that step reverses are let go, those that it runs into at once are held, and it
  is taken again.
- BEND looks for a concave direction, on a face that includes the bounds and rows which hold with
  next to no force. If it crosses some of them, they are held again and the search is repeated.

Either may find a better point, which counts only if f itself confirms it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._inner.newton import Plan
from jaspal._linear import eigenbasis
from jaspal._method.state import State
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Form
from jaspal._verdict import better, faces, neighbourhood, probe, tolerances
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.neighbourhood import Face, Neighbourhood
from jaspal._verdict.probe import Question
from jaspal._verdict.tolerances import CLOSE, Tolerances

STEP, BEND, DONE = map(xp.count, range(3))
FACES = 4  # visited in a stage, at most
SHORTEST = 64  # a step below the rounding error of w is tried down to one part in this many
FAR = 1e6  # a length of x that may lie along a ray
DEAR = 100_000  # entries of a matrix under a spectral term
FEW = 200  # variables, with which a thorough search costs next to nothing


class Brief(NamedTuple):
    wanted: Array
    effort: Array  # of the solve so far, in first-order steps
    most: Array  # products that there is time for
    penalty: Array  # the method's last
    bends: Array = xp.NO  # BEND is wanted too
    lenient: Array = xp.NO  # the method can do little more, so a step that gains little passes
    thorough: Array = xp.NO  # a step below the rounding error of w counts, however little it gains
    faint: Array = xp.NO  # and even if rounding keeps f from confirming it
    first: Array = xp.NO  # no point has failed yet, so the penalty has not been put to the test


class Report(NamedTuple):
    close: Array
    error: Array  # the step over its limit
    saddle: Array
    faint: Array  # f has confirmed a step that lay below the rounding error of w
    x: Array  # a better point, or the same
    p: Array
    products: Array  # with the Hessian
    cut_short: Array  # by `Brief.most`


class _Visit(NamedTuple):
    stage: Array
    visited: Array
    face: Face
    direct: Array
    report: Report


def _error(near: Neighbourhood, tol: Tolerances, d: Array, r: Array) -> Array:
    """The root mean square of the step over its limit in each variable, or the violation's."""
    scaling, nothing = near.model.scaling, tol.relative**2 * xp.eps(d) ** 0.5
    limit = CLOSE * tol.relative * abs(near.z) + scaling.from_user(nothing + 0 * d)
    limit += tolerances.fine(tol) * near.size / xp.sqrt(near.stiffness)
    violated = tolerances.ratio(xp.largest(xp.sqrt(scaling.weights) * r), xp.norm(limit))
    return xp.maximum(xp.norm(tolerances.ratio(abs(d), limit)) / len(d) ** 0.5, violated)


def _stays(near: Neighbourhood, before: Array, after: Array) -> Array:
    """Whether a step leaves most of a violation. Then the feasible set may be any distance away."""
    weights = near.model.scaling.weights
    old, new = xp.dots((before, weights * before), (after, weights * after))
    return (new > 0.8 * old) & (old > (100 * xp.eps(old) * xp.norm(near.z)) ** 2)


def is_near(tol: Tolerances, error: Array) -> Array:
    """Whether the step is within √tol."""
    return error * CLOSE * xp.sqrt(tol.relative) <= 1


def _tolerable_gain(near: Neighbourhood, tol: Tolerances) -> Array:
    """tol of the value. A constant in f must not inflate that."""
    worth = xp.minimum(abs(near.value), xp.matmul(abs(near.at.gradient), abs(near.at.x)))
    gain = tol.relative * (worth + 100 * tol.relative * abs(near.value))
    # Where terms of size² cancel, the value is no surer than this. Far along a ray they seem to.
    f, rounding = near.model.problem.f, xp.eps(gain) * near.size * near.size
    if isinstance(f, Form):
        linear = abs(xp.matmul(f.c, near.at.x))
        return xp.maximum(gain, xp.where(linear > 0, xp.minimum(rounding, linear / 100), rounding))
    cancels = (abs(near.value) <= rounding) & (xp.norm(near.at.x) < FAR) & (xp.eps(gain) < 1e-10)
    return xp.where(cancels, rounding, gain)


def _is_drowned(near: Neighbourhood) -> Array:
    """Whether the rounding of xᵀQx exceeds a linear term, so that a ray looks like a minimum."""
    if not isinstance(f := near.model.problem.f, Form) or near.model.problem.h.is_bounded:
        return xp.NO
    (cx, cc, xx), eps = xp.dots((f.c, near.at.x), (f.c, f.c), (near.at.x, near.at.x)), xp.eps(f.c)
    return (cx * cx > eps * cc * xx) & (eps * near.size * near.size > abs(cx) + abs(near.value))


def wants_bend(model: Model, state: State) -> Array:
    """Not on a linear program, nor where a few decompositions would cost much of the solve."""
    problem = model.problem
    if problem.is_linear:
        return xp.NO
    if problem.h.decomposes and problem.variables.size > DEAR:
        return (state.counts.outer == 0) | (state.counts.iterations > 200)
    return xp.YES


def _budget(near: Neighbourhood, brief: Brief, bending: Array) -> Array:
    """STEP may cost half of what the solve did, and BEND a twentieth."""
    n, h = len(near.z), near.model.problem.h
    share = 1 if h.polyhedral else 12 if h.decomposes else 2  # steps for a product
    share = max(share, 4) if eigenbasis.pays(near.model.problem) else share
    least = 2 * n + 10 if n <= FEW else 24 // share
    for_bend = xp.maximum(brief.effort // (20 * share), least)
    for_step = xp.maximum(brief.effort // (2 * share), 4 * least)
    return xp.minimum(xp.where(bending, for_bend, for_step), min(20 * n + 100, 2**30))


def examine(
    model: Model, tol: Tolerances, plan: Plan | None, point: Candidate, brief: Brief
) -> Report:
    solver = None if plan is None else plan.solver
    near, first = neighbourhood.about(model, point, solver is not None, brief.penalty)
    scaling, eps, open_sides = model.scaling, xp.eps(point.x), faces.sides(near, first)
    wide = faces.widened(first, open_sides)
    notable = tol.relative * abs(near.value) + (10 * eps * near.size) ** 2
    tolerable, drowned = _tolerable_gain(near, tol), _is_drowned(near) & ~brief.first

    def can_factorise(face: Face, effort: Array) -> Array:
        if plan is None or solver is None:
            return xp.NO
        count = face.free.sum(dtype=np.int32)
        cheap = plan.cost(count) <= xp.maximum(effort, 2 * plan.least_cost)
        return xp.YES if len(point.x) <= FEW // 2 else cheap & (count <= plan.capacity)

    def visit(now: _Visit) -> _Visit:
        face, bending, old = now.face, now.stage == BEND, now.report
        excused = xp.where(bending | (tol.feasibility >= 0), near.r, 0)
        w = near.gradient(near.multipliers(face, near.r - excused)) + face.s
        rhs = xp.where(
            bending, xp.scatter(near.z, 1) * xp.sqrt(near.stiffness), -scaling.to_user(w)
        )
        budget, left = _budget(near, brief, bending), brief.most - old.products
        direct = can_factorise(face, xp.where(now.direct, 2**30, brief.effort >> 4))
        least = xp.where(direct, 0, notable)
        asked = Question(rhs, bending, least, direct, xp.minimum(budget, left))
        found = probe.run(near, face, solver, asked)

        error = _error(near, tol, found.step, near.r - excused)
        excusable = is_near(tol, error) | ((found.gain <= tolerable) & xp.isfinite(error))
        excusable &= brief.lenient
        change = near.r - excused + near.curvature(face, 0 * error).rows(found.step)
        stays = _stays(near, near.r - excused, change) & brief.first
        long = ~bending & ((~(error <= 1) & ~excusable) | stays)
        again = ~bending & ~found.reached & ~direct & can_factorise(face, xp.count(2**30))
        # Below the rounding error of w, a step counts as far down its line as it is too long.
        faint = _error(near, tol, found.last, 0 * excused)
        least = xp.where(brief.thorough, 0, notable) + found.last_gain / xp.minimum(faint, SHORTEST)
        line = better.line(near, found, long, bending, least)
        y, t = better.follow(near, line, w, excused, ~again & (long | (line.gain > 0)))
        p, moved = near.multipliers(face, change), t != 0

        after = flow.choose(
            bending,
            faces.narrowed(near, face, open_sides, found.last),
            faces.blocked(near, faces.released(near, face, found.step, p), found.last / SHORTEST),
        )
        # Rounding may also have shortened it, unless it would remove most of what is left.
        share = found.last_gain / abs(near.value)
        feared = ~is_near(tol, faint) & (found.last_gain > notable)
        feared = brief.faint & line.faint & (feared | ((tol.relative < share) & (share < 0.1)))
        ends = (long | moved | ((feared | drowned) & ~bending)) & ~again
        repeats = ~ends & faces.differ(face, after) & (now.visited + 1 < FACES)
        repeats &= ~again & (~bending | (found.last_gain >= 0))
        # The factorisation for STEP may have shown already that the face is convex.
        convex = found.definite & ~faces.differ(face, wide)
        stage = flow.first(
            (again | repeats, now.stage),
            (ends | bending | ~brief.bends | convex, DONE),
            otherwise=BEND,
        )
        report = Report(
            close=bending | ~ends,
            error=xp.where(bending, old.error, xp.where(ends & ~long, faint, error)),
            saddle=bending & moved,
            faint=moved & line.faint,
            x=y,
            p=xp.where(long & (t == 1), p, near.p),
            products=old.products + found.products,
            cut_short=old.cut_short | ((found.products >= left) & ~found.reached),
        )
        face = flow.choose(stage != now.stage, wide, flow.choose(repeats, after, face))
        visited = xp.where(stage != now.stage, xp.ZERO, now.visited + xp.count(repeats))
        return _Visit(stage, visited, face, now.direct | again, report)

    stage = flow.first(
        (~brief.wanted, DONE), (tol.stationarity < 0, STEP), (brief.bends, BEND), otherwise=DONE
    )
    face = flow.choose(stage == BEND, wide, first)
    start = _Visit(stage, xp.ZERO, face, xp.NO, passed(point))
    return flow.loop(lambda now: now.stage != DONE, visit, start).report


def passed(point: Candidate) -> Report:
    return Report(
        xp.YES, xp.like(0, point.x), xp.NO, xp.NO, point.x, point.multipliers, xp.ZERO, xp.NO
    )
