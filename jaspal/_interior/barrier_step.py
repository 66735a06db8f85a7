"""A barrier iteration: its step length, its progress, and signs that there is no solution.

The barrier's error is the larger of the scaled violation and the relative duality gap plus
predicted gain. A kink is a point where abs, max, min or a norm is not differentiable. The
thresholds below come from experience.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._core import failure
from jaspal._interior import active_set, barrier, certificates, line_search, nonconvex_cones
from jaspal._interior.direction import Direction
from jaspal._interior.evaluation import Evaluation
from jaspal._interior.newton_system import MAX_RADIUS, Lengths
from jaspal._interior.phases import Events
from jaspal._interior.state import LARGE_BOUND_PUSH, ON_BARRIER, ConeProgress, Progress, State
from jaspal._problem import linearisation

FEW_IDLE_STEPS = 4  # idle steps that make a stall if the error is below √ε or the steps are tiny
NEARLY_FEASIBLE = 1e-2  # in a QP, a lower value is progress only below this scaled violation
TINY_STEP = 0.01  # a step length below which the line search has all but failed
TINY_STEP_COST, NO_STEP_COST = 3, 5  # such steps count as this many idle ones
# A step that the bounds cut to this length is blocked. With cones and a scaled violation above
# FAR_VIOLATION, the barrier then starts again farther inside.
BLOCKED_STEP, FAR_VIOLATION = 0.2, 1e-3
MAX_INFEASIBLE_PUSH = 0.25  # with cones, the largest bound push that the violation at a start sets
CLOSED_GAP = 0.1  # times tol and the value, a duality gap that is negligible
KINK_RADIUS = 0.1  # a radius below which the iterates are taken to be following a kink

# Signs of infeasibility only start a restoration, so a false alarm costs time and one restart.
CLEAR_VIOLATION = 1e-4  # the scaled violation above which a stall is such a sign
LARGE_MULTIPLIERS = 1e4  # times the gradient of f, which together with tiny steps is a stall
DIVERGED_MULTIPLIERS_POWER = -0.45  # of ε: multipliers over the gradient, with short steps
HEAVY_MULTIPLIERS_POWER = -0.3  # of ε: multipliers over the objective scale
FAR_SEPARATION = 100  # typical magnitudes of x within which no feasible point lies
HIGH_ROUNDOFF = 0.1  # the roundoff of the multipliers, over the tolerance

# A problem counts as unbounded only if f still falls almost linearly at a huge feasible x.
RAY_STEP = 0.3  # the least move of x, in its typical magnitudes
RAY_CURVATURE = 0.01  # the largest curvature along the step, over the descent
RAY_DECREASE = 1e3  # the least fall of the value below 0, over the magnitude of the first value
RAY_VIOLATION = 1e-6  # the largest scaled violation

# The iterates have diverged if x has grown by this factor along flat directions, and the roundoff
# of f exceeds this part of its value.
DIVERGED_DRIFT, DIVERGED_ROUNDOFF = 10, 0.1


def enter(here: Evaluation, state: State) -> State:
    """Switch to barrier steps. The first time in a phase, start them from the phase's start."""
    progress, (v, y) = state.progress, here.barrier_origin

    def start() -> barrier.Iterate:
        push = state.memory.bound_push
        if here.terms.cones is not None:  # as far inside the cones as the start is infeasible
            push = xp.maximum(
                push, xp.fmin(xp.largest(here.outside / here.metric.sizes), MAX_INFEASIBLE_PUSH)
            )
        return barrier.start(here.terms, v, y, here.metric, push, state.memory.mu)

    at = flow.cheap_cond(progress.before_barrier, start, lambda: state.interior)
    return state._replace(
        interior=at, progress=progress._replace(steps=ON_BARRIER, before_barrier=xp.NO)
    )


def is_stalled(idle_steps: Array, error: Array) -> Array:
    return (idle_steps > failure.MAX_IDLE) | (
        (idle_steps > FEW_IDLE_STEPS) & (error < xp.eps(error) ** 0.5)
    )


def step(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    """Take one barrier step, and switch to active-set steps if it is close or has stalled."""
    newton, lengths, _, b, eigenpair, prediction, _ = direction
    assert prediction is not None
    at, progress, eps = state.interior, state.progress, xp.eps(here.x)
    terms, system, metric, n = here.terms, here.system, here.metric, here.n
    along = barrier.move(terms, at, system, b, prediction.target, newton)
    value, value_terms = here.objective
    violation = xp.maximum(system.violation - 10 * eps, 0)
    scale = value_terms + xp.where(here.optimising, 1e-4 * metric.objective_scale, eps * eps)
    error = xp.maximum(violation, (prediction.gap + lengths.gain) / scale)

    fraction = xp.maximum(barrier.BOUNDARY, 1 - xp.maximum(error, 1e-4))
    if progress.with_cones:  # nearer to a curved boundary, the next steps would be short
        is_nonconvex = progress.with_cones.is_nonconvex | system.is_shifted
        fraction = xp.where(
            is_nonconvex, nonconvex_cones.BOUNDARY, xp.like(barrier.BOUNDARY, error)
        )
    longest, dual = barrier.longest(at, along, here.scalings, fraction)
    usable = system.inverse.definite & xp.isfinite(lengths.gain + lengths.square + longest + dual)
    is_non_qp, sizes = here.is_non_qp, metric.sizes[:n]
    rounding = metric.rounding(xp.minimum(abs(here.x), sizes) if is_non_qp else here.x)
    if is_non_qp:
        # Where the quadratic model is not convex, it says nothing of a step longer than x.
        longest = xp.where(system.is_shifted, xp.minimum(longest, 0.9 / lengths.primal), longest)
        found, penalties = _search(here, state, direction, along, usable, longest, rounding)
        t, _, trials, undefined = found
    else:
        t, trials, undefined = xp.where(usable, longest, 0), xp.ZERO, xp.NO
        penalties = state.penalties
    moved, x_move = t > 0, t * lengths.primal
    new = flow.cheap_cond(
        moved,
        lambda: barrier.advanced(
            terms, at, along, t, t if terms.cones else dual, t if is_non_qp else dual
        ),
        lambda: at,
    )
    radius = _next_radius(state.controls.radius, x_move, t, longest)

    fell, idle_steps = _measure_progress(
        here, progress, error, violation, rounding, radius, t, moved
    )
    if progress.with_cones:
        known = _with_cones(here, progress.with_cones, prediction.gap + lengths.gain, usable)
        progress = progress._replace(with_cones=known)
        # An iterate that roundoff has put outside a cone cannot move.
        idle_steps = xp.where(xp.isnan(longest), xp.count(failure.MAX_IDLE + 1), idle_steps)
    stalled = is_stalled(idle_steps, error)
    close = (error <= progress.threshold) & (system.inverse.shift <= 1e-3) & (lengths.primal < 1)
    switches = (close & moved) | stalled

    # An inertia correction for the curvature of narrow entries would stop the other entries from
    # moving, so the two groups move in turn.
    damps_narrow = here.narrow.any() & ((x_move > 3) | (system.is_shifted & ~progress.damps_narrow))
    progress = progress._replace(
        steps=xp.where(switches, xp.ZERO, ON_BARRIER),
        threshold=xp.where(switches, xp.fmin(progress.threshold, error) / 100, progress.threshold),
        length=xp.like(np.inf, t),
        damps_narrow=damps_narrow,
        idle_steps=idle_steps,
        error=xp.where(fell.error, error, progress.error),
        violation=xp.where(fell.violation, violation, progress.violation),
        value=xp.where(fell.violation, value, xp.where(fell.value, value, progress.value)),
        undefined=undefined,
        skips_corrector=(t < longest / 1000) & is_non_qp,
        # Slow Gauss-Newton steps suggest a nonzero residual, which needs Newton steps.
        exact=xp.where(progress.exact, ~system.is_shifted, ~(t * lengths.gain > value / 20)),
        mu_cap=progress.mu_cap * xp.where(prediction.raised & (longest > 0.05), 0.8, xp.like(1, t)),
        drift=progress.drift * xp.where(direction.is_flat & (x_move > 1), 1 + x_move, 1),
    )

    def onto_active_set() -> active_set.Iterate:
        side = xp.where(state.repelling_bounds == 0, prediction.side, 0)
        return active_set.onto(terms, new.inner[:n], new.y, side)

    active_iterate = flow.cheap_cond(
        switches, onto_active_set, lambda: state.active_iterate._replace(side=prediction.side)
    )
    controls = state.controls._replace(
        radius=radius, shift=xp.where(damps_narrow, 0, xp.finite_part(eigenpair.shift))
    )
    state = state._replace(
        interior=new,
        active_iterate=active_iterate,
        controls=controls,
        penalties=penalties,
        progress=progress,
        evaluations=state.evaluations + trials,
    )
    stuck = stalled | _takes_tiny_steps(here, t, idle_steps)
    blocked = (xp.minimum(longest, dual) < BLOCKED_STEP) & usable & ~system.is_shifted
    # If the bounds cut short a long early step of a QP, the start had the wrong magnitude.
    wrong_size = blocked & (lengths.primal > 3) & (state.iterations < 3) & (not is_non_qp)
    # A value that has fallen to 0 is below its roundoff too, but its decrease is not.
    largest_value = xp.maximum(abs(value), abs(state.memory.first_value))
    events = Events.none(here.x)._replace(
        may_be_infeasible=_seems_infeasible(
            here, (stuck & (violation > CLEAR_VIOLATION)) | _multipliers_diverge(here, t)
        ),
        ray=usable & _falls_far_away(here, lengths, x_move, violation),
        restart=wrong_size,
        restart_point=terms.with_sums(terms.clip(here.x + newton.dv[:n])),
        value_is_roundoff=(progress.drift > DIVERGED_DRIFT)
        & (rounding > DIVERGED_ROUNDOFF * largest_value),
    )
    if progress.with_cones:
        is_too_near = blocked & ~progress.with_cones.is_nonconvex & (not is_non_qp)
        events = events._replace(
            restart=is_too_near
            & (state.memory.bound_push < LARGE_BOUND_PUSH)
            & (violation > FAR_VIOLATION),
            restart_point=here.x,
            bound_push=xp.like(LARGE_BOUND_PUSH, t),
        )
    return state, events


def _with_cones(here: Evaluation, known: ConeProgress, gap: Array, usable: Array) -> ConeProgress:
    """The record after a step whose duality gap plus predicted gain is `gap`."""
    (value, value_terms), shifted = here.objective, here.system.is_shifted
    is_closed = gap <= CLOSED_GAP * here.tol.relative * xp.minimum(abs(value), value_terms)
    has_closed_gap = xp.where(usable, is_closed & ~shifted, known.has_closed_gap)
    return ConeProgress(known.is_nonconvex | shifted, has_closed_gap)


def _search(
    here: Evaluation,
    state: State,
    direction: Direction,
    along: barrier.Iterate,
    usable: Array,
    longest: Array,
    rounding: Array,
) -> tuple[line_search.Found, Array]:
    """The result of the line search, and the penalty weights of its merit function."""
    assert direction.prediction is not None
    terms, system, metric, n = here.terms, here.system, here.metric, here.n
    at, newton, (_, value_terms) = state.interior, direction.step, here.objective
    penalties = xp.where(usable, xp.maximum(2 * abs(along.y), state.penalties / 4), 0)
    merit = line_search.Merit(terms, system, direction.prediction.mu, penalties, here.weight)
    constraint_terms, diagonal_curvature = xp.totals(
        ((penalties + abs(at.y)) * metric.scales.scales * metric.lengths)[n:],
        newton.dv[:n] ** 2 * system.D,
    )
    noise = 10 * (xp.eps(here.x) * (value_terms + constraint_terms) + rounding)

    def evaluate(t: Array) -> linearisation.Values:
        dx = newton.dv[:n] if terms.copied is None else along.inner[:n]
        x = terms.with_sums(terms.clip(here.x + t * dx))
        return linearisation.values(here.task.problem, terms, x)

    first = xp.where(usable & ~here.on_active_set, longest, 0)
    curvature = direction.lengths.curvature + diagonal_curvature
    found = line_search.search(merit, at, along, here.values, evaluate, first, curvature, noise)
    return found, penalties


def _next_radius(radius: Array, x_move: Array, t: Array, longest: Array) -> Array:
    """Shrink the radius toward twice the move if the step was shortened, and else enlarge it."""
    shrunk = xp.maximum(xp.clip(2 * xp.finite_part(x_move), radius / 100, radius), 1e-6)
    return xp.where(t < longest, shrunk, xp.minimum(10 * radius, MAX_RADIUS))


class _Fell(NamedTuple):
    """Whether each measure of progress has fallen clearly below its record."""

    error: Array
    violation: Array
    value: Array


def _measure_progress(
    here: Evaluation,
    progress: Progress,
    error: Array,
    violation: Array,
    rounding: Array,
    radius: Array,
    t: Array,
    moved: Array,
) -> tuple[_Fell, Array]:
    """Which measures have fallen, and the new count of idle steps."""
    problem, eps, (value, value_terms) = here.task.problem, xp.eps(here.x), here.objective
    # Along a kink the quadratic model is valid over ever shorter steps. The error then falls only
    # because the steps shrink, which is no progress.
    on_kink = radius < KINK_RADIUS if problem.kinks else xp.NO
    size = xp.where(on_kink, abs(value), xp.minimum(abs(value), value_terms))
    margin = failure.least_decrease(problem, eps) * size + 10 * rounding
    fell = _Fell(
        error < failure.PROGRESS * progress.error,
        (violation < failure.PROGRESS * progress.violation) & (violation > eps**0.5),
        (value < progress.value - margin) & ((violation < NEARLY_FEASIBLE) | here.is_non_qp),
    )
    if here.terms.cones is not None:  # along a curved boundary, tiny gains may go on without end
        fell = fell._replace(value=fell.value & (t > TINY_STEP))
    cost = flow.first(
        (~moved | on_kink, NO_STEP_COST),
        ((t < TINY_STEP) & here.is_non_qp, TINY_STEP_COST),
        otherwise=1,
    )
    progressed = (fell.error & ~on_kink) | fell.violation | fell.value
    return fell, xp.where(progressed, xp.ZERO, progress.idle_steps + cost)


def _takes_tiny_steps(here: Evaluation, t: Array, idle_steps: Array) -> Array:
    """Whether steps are tiny and idle, with large multipliers on nonlinear constraints."""
    return (
        (t < TINY_STEP)
        & (idle_steps > FEW_IDLE_STEPS)
        & (here.metric.dual_scale > LARGE_MULTIPLIERS * here.metric.slope)
        & (not here.task.problem.A.is_affine)
    )


def _multipliers_diverge(here: Evaluation, t: Array) -> Array:
    """Whether the steps are short and the multipliers huge beside the gradient of f.

    Far from nonlinear constraints, the multipliers and the Hessian can drive each other up.
    """
    if here.task.problem.A.is_affine:
        return xp.NO
    largest_multiplier = xp.largest((here.y * here.metric.sizes)[here.n :])
    return (t < 0.5) & (
        largest_multiplier
        > xp.eps(t) ** DIVERGED_MULTIPLIERS_POWER * xp.positive_or_one(here.metric.slope)
    )


def _seems_infeasible(here: Evaluation, stuck: Array) -> Array:
    """Whether the steps are `stuck`, or the multipliers suggest that no feasible point is near."""
    metric, dual_term = here.metric, here.system.equations.dual - here.gradient

    def far() -> Array:
        distance = certificates.separation(
            here.terms, here.state.interior, here.v, dual_term, metric.sizes
        )
        heavy = (
            metric.dual_scale
            > xp.eps(dual_term) ** HEAVY_MULTIPLIERS_POWER * metric.objective_scale
        )
        return (
            (distance > FAR_SEPARATION)
            | (heavy & (distance > 1))
            | (here.multiplier_roundoff > HIGH_ROUNDOFF)
        )

    # With nonlinear constraints, an earlier feasible point may be out of reach from here.
    in_question = ~here.state.memory.feasible | (not here.task.problem.A.is_affine)
    return stuck | flow.cheap_cond(in_question, far, lambda: xp.NO)


def _falls_far_away(here: Evaluation, lengths: Lengths, x_move: Array, violation: Array) -> Array:
    """Whether f still falls almost linearly at a huge feasible x, so that it is unbounded."""
    far = here.metric.extent > failure.ray_length(x_move)
    falls = (
        (x_move > RAY_STEP)
        & (lengths.descent < 0)
        & (lengths.curvature < -RAY_CURVATURE * lengths.descent)
    )
    low = here.value < -RAY_DECREASE * abs(here.state.memory.first_value)
    return far & falls & low & (here.is_feasible | (violation < RAY_VIOLATION))
