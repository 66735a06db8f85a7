"""A pass inside the bounds: the length of its step, its progress, and signs of no solution."""

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.interior.direction import Direction
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._drivers.interior.phases import Events
from jaspal._drivers.interior.state import ON_BARRIER, State
from jaspal._inner import active_set, barrier, line_search
from jaspal._inner.newton_system import REACH, Lengths
from jaspal._problem import linearisation
from jaspal._verdict import certificates, tolerances

IDLE = 50  # steps without progress


def enter(here: Evaluation, state: State) -> State:
    """From the opening of the phase, if the barrier has not begun."""
    course, (v, y) = state.course, here.opened

    def start() -> barrier.Iterate:
        known = state.findings
        return barrier.start(here.terms, v, y, here.metric, known.inside, known.mu)

    at = flow.either(course.fresh, start, lambda: state.interior)
    return state._replace(interior=at, course=course._replace(steps=ON_BARRIER, fresh=xp.NO))


def is_spent(idle: Array, error: Array) -> Array:
    return (idle > IDLE) | ((idle > 4) & (error < xp.eps(error) ** 0.5))


def step(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    (newton, lengths, _, b, concave, aim, _), at, course = direction, state.interior, state.course
    assert aim is not None
    eps = xp.eps(here.x)
    task, terms, system, metric, n = here.task, here.terms, here.system, here.metric, here.n
    along, (value, worth) = barrier.move(terms, at, system, b, aim.change, newton), here.objective
    violation = xp.maximum(system.violation - 10 * eps, 0)
    scale = worth + xp.where(here.optimising, 1e-4 * metric.unit, eps * eps)
    error = xp.maximum(violation, (aim.gap + lengths.gain) / scale)

    fraction = xp.maximum(barrier.BOUNDARY, 1 - xp.maximum(error, 1e-4))
    longest, dual = barrier.longest(at, along, fraction)
    usable = system.inverse.definite & xp.isfinite(lengths.gain + lengths.square + longest + dual)
    curved, sizes = here.is_curved, metric.sizes[:n]
    rounding = metric.rounding(xp.minimum(abs(here.x), sizes) if curved else here.x)
    if curved:
        # Where the model is not convex, it says nothing of a step longer than x.
        longest = xp.where(system.is_shifted, xp.minimum(longest, 0.9 / lengths.primal), longest)
        penalties = xp.where(usable, xp.maximum(2 * abs(along.y), state.penalties / 4), 0)
        merit = line_search.Merit(terms, system, aim.mu, penalties, here.weight)
        blur, held = xp.totals(
            ((penalties + abs(at.y)) * metric.scales.scales)[n:], newton.dv[:n] ** 2 * system.D
        )
        noise = 10 * (eps * (worth + blur * metric.length) + rounding)

        def evaluate(t: Array) -> linearisation.Values:
            x = terms.with_sums(terms.clip(here.x + t * newton.dv[:n]))
            return linearisation.values(task.problem, terms, x)

        first = xp.where(usable & ~here.on_face, longest, 0)
        t, _, trials, undefined = line_search.search(
            merit, at, along, here.values, evaluate, first, lengths.curvature + held, noise
        )
    else:
        t, trials, undefined, penalties = (
            xp.where(usable, longest, 0),
            xp.ZERO,
            xp.NO,
            state.penalties,
        )
    moved, reach = t > 0, t * lengths.primal
    new = flow.either(
        moved,
        lambda: barrier.advanced(terms, at, along, t, dual, t if curved else dual),
        lambda: at,
    )
    radius = state.controls.radius
    shrunk = xp.maximum(xp.clip(2 * xp.finite_part(reach), radius / 100, radius), 1e-6)
    radius = xp.where(t < longest, shrunk, xp.minimum(10 * radius, REACH))

    # Along a kink the model holds ever less far, and the error falls with the steps alone.
    creeps = radius < 0.1 if task.problem.kinks else xp.NO
    size = xp.where(creeps, abs(value), xp.minimum(abs(value), worth))
    margin = tolerances.headway(task.problem, eps) * size + 10 * rounding
    records = (
        error < 0.7 * course.error,
        (violation < 0.7 * course.violation) & (violation > eps**0.5),
    )
    lower = (value < course.value - margin) & ((violation < 1e-2) | curved)
    cost = flow.first((~moved | creeps, 5), ((t < 0.01) & curved, 3), otherwise=1)
    idle = xp.where((records[0] & ~creeps) | records[1] | lower, xp.ZERO, course.idle + cost)
    spent = is_spent(idle, error)
    close = (error <= course.threshold) & (system.inverse.shift <= 1e-3) & (lengths.primal < 1)
    ready = (close & moved) | spent

    # A shift for the curvature of narrow entries would stop the rest, so the two move in turn.
    holds = here.narrow.any() & ((reach > 3) | (system.is_shifted & ~course.holds))
    course = course._replace(
        steps=xp.where(ready, xp.ZERO, ON_BARRIER),
        threshold=xp.where(ready, xp.fmin(course.threshold, error) / 100, course.threshold),
        length=xp.like(np.inf, t),
        holds=holds,
        idle=idle,
        error=xp.where(records[0], error, course.error),
        violation=xp.where(records[1], violation, course.violation),
        value=xp.where(records[1], value, xp.where(lower, value, course.value)),
        undefined=undefined,
        plain=(t < longest / 1000) & curved,
        exact=xp.where(course.exact, ~system.is_shifted, ~(t * lengths.gain > value / 20)),
        ceiling=course.ceiling * xp.where(aim.raised & (longest > 0.05), 0.8, xp.like(1, t)),
        drift=course.drift * xp.where(direction.straight & (reach > 1), 1 + reach, 1),
    )

    def onto_face() -> active_set.Iterate:
        side = xp.where(state.shunned == 0, aim.side, 0)
        return active_set.onto(terms, new.inner[:n], new.y, side)

    face = flow.either(ready, onto_face, lambda: state.face._replace(side=aim.side))
    controls = state.controls._replace(
        radius=radius, shift=xp.where(holds, 0, xp.finite_part(concave.shift))
    )
    state = state._replace(
        interior=new,
        face=face,
        controls=controls,
        penalties=penalties,
        course=course,
        evaluations=state.evaluations + trials,
    )
    jammed = spent | (
        (t < 0.01)
        & (idle > 4)
        & (metric.dual_unit > 1e4 * metric.slope)
        & (not task.problem.A.is_affine)
    )
    blocked = (xp.minimum(longest, dual) < 0.2) & (lengths.primal > 3) & usable & ~system.is_shifted
    wrong_size = blocked & (state.passes < 3) & (not curved)  # of the start
    # A value that has fallen to 0 is rounding too, but its fall is not.
    seen = xp.maximum(abs(value), abs(state.findings.first_value))
    events = Events.none(here.x)._replace(
        suspect=_seems_infeasible(here, (jammed & (violation > 1e-4)) | _swells(here, t)),
        ray=usable & _falls_far_away(here, lengths, reach, violation),
        moves=wrong_size,
        further=terms.with_sums(terms.clip(here.x + newton.dv[:n])),
        drowned=(course.drift > 10) & (rounding > 0.1 * seen),
    )
    return state, events


def _swells(here: Evaluation, t: Array) -> Array:
    """Far from nonlinear rows the multipliers and the Hessian can drive each other up."""
    if here.task.problem.A.is_affine:
        return xp.NO
    forces = xp.largest((here.y * here.metric.sizes)[here.n :])
    return (t < 0.5) & (forces > xp.eps(t) ** -0.45 * xp.positive_or_one(here.metric.slope))


def _seems_infeasible(here: Evaluation, jammed: Array) -> Array:
    metric, pull = here.metric, here.system.equations.dual - here.gradient

    def far() -> Array:
        distance = certificates.separation(here.terms, here.v, here.y, pull, metric.sizes)
        heavy = metric.dual_unit > xp.eps(pull) ** -0.3 * metric.unit
        return (distance > 100) | (heavy & (distance > 1)) | (here.noise > 0.1)

    # Once nonlinear rows have been left, the way back may be barred.
    doubted = ~here.state.findings.feasible | (not here.task.problem.A.is_affine)
    return jammed | flow.either(doubted, far, lambda: xp.NO)


def _falls_far_away(here: Evaluation, lengths: Lengths, reach: Array, violation: Array) -> Array:
    far = here.metric.extent > (1e14 if xp.eps(reach) < 1e-10 else 1e9)
    falls = (reach > 0.3) & (lengths.descent < 0) & (lengths.curvature < -0.01 * lengths.descent)
    low = here.value < -1e3 * abs(here.state.findings.first_value)
    return far & falls & low & (here.is_feasible | (violation < 1e-6))
