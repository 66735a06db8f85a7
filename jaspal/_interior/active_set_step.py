"""An active-set iteration: run the termination test, then step or return to the barrier.

A weakly active bound (one whose multiplier is zero) may hide a saddle point. So a point that passes
the termination test gets a second-order check, with such bounds dropped from the active set. Bounds
that a direction of negative curvature would cross are made active again, until the direction
crosses none or the curvature is no longer negative.

A derivative may be undefined at an active bound, as that of a root, a logarithm or a norm is at 0.
Such a singular bound is moved inward by a tiny offset, and the point is evaluated again. If f
decreases away from a singular bound, the bound is called repelling and the barrier never proposes
it as active again: the minimiser lies near the bound but strictly inside, and Newton steps can
approach it only from the interior.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._core import closeness, failure
from jaspal._core.status import RUNNING
from jaspal._interior import active_set, barrier_step, termination
from jaspal._interior.direction import Direction
from jaspal._interior.evaluation import Evaluation
from jaspal._interior.negative_curvature import SADDLE_STEP
from jaspal._interior.newton_system import Step
from jaspal._interior.optimality import Residuals
from jaspal._interior.phases import MAX_RESTARTS, Events
from jaspal._interior.state import RESTORE, WARM_BOUND_PUSH, State
from jaspal._problem import intervals
from jaspal._problem.objectives import QuadraticForm

MAX_FAILURES = 8  # failed runs of active-set steps after which a phase has stalled
MAX_STEPS = 50  # consecutive active-set steps, even if they keep shrinking
# A run of steps goes on while each step is shorter than this fraction of the one before it.
CONTRACTION = 0.8
# The first steps of a run need not shrink, since the active set may still be changing. A point with
# acceptable residuals is allowed more of them.
MIN_STEPS, MIN_STEPS_IF_ACCEPTABLE = 3, 8
MIN_STEPS_WITH_CONES = 1  # see `_prefers_barrier`
MAX_WARM_GROWTH = 5  # with cones, a warm start goes to the barrier if a step grows by this factor
GRACE = xp.count(8)  # extra idle barrier steps for a feasible problem with no acceptable point
MAX_SADDLE_CHECKS = 10  # iterations of the second-order check at one point
MAX_RETRIES = 5  # evaluations in a phase that are repeated because a derivative is undefined
NEAR = 30  # a Newton step within this multiple of its limit counts as nearly converged
# Failed runs after which an acceptable point is returned, if it is nearly converged or if it is
# not. More runs cost time, but may still reach the full tolerance.
FAILURES_IF_NEAR, FAILURES_IF_FAR = 2, 4
# A feasible point whose step is shorter than this, in typical magnitudes, competes for best point.
SHORT_STEP = 1e-3


def step(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    """One active-set iteration, or one iteration of a second-order check that is under way."""
    return flow.cheap_cond(
        state.progress.saddle_checks > 0,
        lambda: _check_saddle(here, state, direction),
        lambda: _test_and_step(here, state, direction),
    )


class _Tested(NamedTuple):
    """The result of the termination test, after the checks that may overrule it."""

    outcome: termination.Outcome
    testable: Array  # the point is finite, and is not the start of a restoration
    refused: Array  # see `_has_huge_multipliers`
    unproven: Array  # see `_feasibility_is_unproven`


def _test(
    here: Evaluation, state: State, direction: Direction, free: Array, dropped: Array
) -> tuple[State, _Tested]:
    """Run the termination test, and record in the state what later iterations need of it."""
    found, weight, progress, n = here.residuals, here.terms.slopes, state.progress, here.n
    trial = termination.Trial(
        here.x,
        here.gradient,
        here.first_gradient if here.is_non_qp else None,
        abs(here.gradient) + (0 if weight is None else weight[:n]),
        *here.objective,
        free=free,
        optimising=here.optimising,
        dx=direction.step.dv[:n],
        step_error=direction.step_error,
        dropped=dropped,
        previous_length=progress.length,
        terms=here.terms,
        has_closed_gap=here.has_closed_gap,
    )
    outcome = termination.check(here.tol, found, here.system, direction.lengths, trial)
    testable = (here.fault == RUNNING) & (here.optimising | ~here.at_phase_start)
    # The entries of a `Quadratic` are already rounded, so for it a direction whose curvature is at
    # the level of roundoff counts as flat, and not as imprecise.
    if not isinstance(here.task.problem.f, QuadraticForm):
        imprecise = outcome.imprecise & found.acceptable & here.optimising
        progress = progress._replace(imprecise=progress.imprecise | imprecise)
    solved, acceptable = (passes & testable & ~progress.imprecise for passes in outcome[:2])
    refused = _has_huge_multipliers(here, state, solved | acceptable)
    unproven = _feasibility_is_unproven(here, state, solved | acceptable)
    stands = ~refused & ~unproven
    outcome = outcome._replace(solved=solved & stands, acceptable=acceptable & stands)
    memory = state.memory._replace(refused_multipliers=state.memory.refused_multipliers | refused)
    tested = _Tested(outcome, testable, refused, unproven)
    return state._replace(memory=memory, progress=progress), tested


def _test_and_step(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    """Run the termination test, and choose the next iterate in case the solve goes on."""
    terms, found, system, at = here.pinned, here.residuals, here.system, here.active_iterate
    newton, lengths = system.without_frames(direction.step), direction.lengths
    current = terms.active_set(at.side)
    dropped = active_set.to_drop(terms, current, at.y + newton.dy, here.metric)
    if terms.cones is not None:
        dropped |= here.decomposition.to_drop(direction.step.dy)
    dropped &= ~here.has_zero_gradient
    state, tested = _test(here, state, direction, ~current.active, dropped)
    (outcome, testable, refused, unproven), progress = tested, state.progress
    solved, acceptable, finite = outcome.solved, outcome.acceptable, here.fault == RUNNING
    weak = (here.strongly_active != at.side) & ~terms.fixed
    checks_saddle = solved & here.optimising & weak.any() & (not here.task.problem.is_linear)

    length = xp.maximum(lengths.primal, system.violation)
    min_steps = xp.where(found.acceptable, xp.count(MIN_STEPS_IF_ACCEPTABLE), xp.count(MIN_STEPS))
    is_impatient = _prefers_barrier(here, state)
    min_steps = flow.choose(is_impatient, xp.count(MIN_STEPS_WITH_CONES), min_steps)
    goes_on = _may_continue(here, state, newton, length, min_steps, finite, testable)
    if terms.cones is not None:  # a drop shows that the barrier's estimate was wrong
        goes_on &= ~(is_impatient & here.follows_barrier & dropped.any())
        goes_on &= ~(progress.before_barrier & (length > MAX_WARM_GROWTH * progress.length))
    failures = progress.failures + xp.count(~goes_on & ~progress.before_barrier)
    stalled = _has_stalled(state, acceptable, failures)
    distance = xp.where(outcome.reliable, outcome.distance, xp.maximum(outcome.distance, NEAR))
    stalled |= _stops_at_acceptable(state, found, acceptable, distance, failures, min_steps)

    retries = xp.NO
    if here.has_singular_points:
        state, repelled = _with_singular_bounds(here, state, dropped)
        retries = ~finite & ~repelled & (progress.retries < MAX_RETRIES) & ~here.at_phase_start
        goes_on &= ~repelled

    def take_step() -> State:
        repelling = state.repelling_bounds if here.has_singular_points else None
        new = active_set.advanced(terms, at, here.v, newton, dropped, repelling)
        new = new._replace(y=xp.where(here.has_zero_gradient, 0, new.y))
        return state._replace(
            active_iterate=flow.choose(checks_saddle, at._replace(side=here.strongly_active), new),
            interior=state.interior._replace(
                inner=here.barrier_origin[0], y=here.barrier_origin[1]
            ),
            progress=progress._replace(
                steps=progress.steps + 1,
                length=length,
                saddle_checks=xp.count(checks_saddle),
            ),
        )

    def return_to_barrier() -> State:
        return barrier_step.enter(
            here, state._replace(progress=progress._replace(failures=failures))
        )

    def retry_nearby() -> State:
        x = here.x + intervals.bound_offset(here.x) * xp.sign(xp.pseudorandom(here.x, 9))
        offset = here.task.terms.weighted(here.weight).with_bounds_offset(state.singular_bounds)
        last = state.active_iterate
        return state._replace(
            active_iterate=active_set.onto(offset, x, last.y, last.side),
            progress=progress._replace(retries=progress.retries + 1),
        )

    proof = failure.proves_infeasibility(
        found.separation, found.stationarity_error <= 1, found.acceptable
    )
    near = testable & (found.feasibility_error <= 1) & (length < SHORT_STEP)
    events = Events.none(here.x)._replace(
        solved=solved & ~checks_saddle,
        acceptable=acceptable | solved,
        distance=xp.where(solved, -1, xp.where(near | acceptable, distance, np.inf)),
        distance_unreliable=~outcome.reliable & ~solved,
        stalled=~goes_on & stalled & ~checks_saddle & ~retries,
        restart=refused,
        may_be_infeasible=unproven & (progress.steps >= 2),
        bound_push=xp.like(WARM_BOUND_PUSH, here.x),
        infeasible=(state.phase == RESTORE) & testable & system.inverse.definite & proof,
    )
    return flow.cheap_cond(
        retries,
        retry_nearby,
        lambda: flow.cheap_cond(goes_on | checks_saddle, take_step, return_to_barrier),
    ), events


def _has_huge_multipliers(here: Evaluation, state: State, passes: Array) -> Array:
    """Whether to refuse a point that `passes`, because of the size of its multipliers.

    The roundoff of huge multipliers that cancel can hide any gradient. A restart may find smaller
    multipliers, so the point is refused, but only once in a solve.
    """
    return (
        passes
        & here.optimising
        & (here.multiplier_roundoff > 1)
        & ~state.memory.refused_multipliers
    )


def _feasibility_is_unproven(here: Evaluation, state: State, passes: Array) -> Array:
    """Whether a point that `passes` meets affine constraints so narrowly that they may conflict.

    A restoration then decides, since a certificate of infeasibility outranks a narrow success.
    """
    unproven = passes & (here.optimising & ~(state.memory.feasible | here.is_feasible))
    return unproven & ((state.memory.restarts < MAX_RESTARTS) & here.task.problem.A.is_affine)


def _prefers_barrier(here: Evaluation, state: State) -> Array:
    """Whether to return to the barrier at the first sign of failure.

    With cones, steps that grow seldom recover before a few more barrier steps would have.
    """
    if here.terms.cones is None:
        return xp.NO
    progress = state.progress
    can_resume = ~barrier_step.is_stalled(progress.idle_steps, progress.error)
    return can_resume & ~progress.before_barrier & ~here.residuals.acceptable


def _may_continue(
    here: Evaluation,
    state: State,
    newton: Step,
    length: Array,
    min_steps: Array,
    finite: Array,
    testable: Array,
) -> Array:
    """Whether the run of active-set steps converges well enough to take a step of this length."""
    progress = state.progress
    goes_on = (length < CONTRACTION * progress.length) | (progress.steps < min_steps)
    if here.has_singular_points:
        goes_on |= active_set.nears_singular_bound(
            here.terms, here.v, newton, state.repelling_bounds
        )
    goes_on &= progress.steps < MAX_STEPS
    goes_on &= (
        here.system.inverse.definite
        & finite
        & xp.where(progress.before_barrier, length < np.inf, length < 1)
    )
    goes_on &= (here.residuals.acceptable & testable) | ~here.is_cold
    return goes_on


def _has_stalled(state: State, acceptable: Array, failures: Array) -> Array:
    """Whether the barrier steps have stopped making progress, or too many runs have failed."""
    idle_steps, error = state.progress.idle_steps, state.progress.error
    # Near the level of roundoff, barrier steps still improve their estimate of the active set,
    # though their error hardly falls.
    may_improve = state.memory.feasible & ~(acceptable | state.best.acceptable)
    grace = xp.where(may_improve & (idle_steps <= failure.MAX_IDLE), GRACE, xp.ZERO)
    return barrier_step.is_stalled(idle_steps - grace, error) | (failures >= MAX_FAILURES)


def _stops_at_acceptable(
    state: State,
    found: Residuals,
    acceptable: Array,
    distance: Array,
    failures: Array,
    min_steps: Array,
) -> Array:
    """Whether an acceptable point is known, and enough runs have failed to improve on it."""
    is_near = xp.minimum(state.best.distance, distance) < NEAR
    enough = xp.where(is_near, FAILURES_IF_NEAR, xp.count(FAILURES_IF_FAR))
    # After a long run with acceptable residuals only roundoff is left, so one failure is enough.
    enough = xp.where(found.acceptable & (state.progress.steps >= min_steps), 1, enough)
    return (acceptable | state.best.acceptable) & (failures >= enough)


def _with_singular_bounds(here: Evaluation, state: State, dropped: Array) -> tuple[State, Array]:
    """Record the active bounds at which the gradient is not finite, and those that repel.

    Also returns whether any bound that is active at x has been found to repel.
    """
    if flow.is_known_true((here.fault == RUNNING) & ~state.singular_bounds.any()):
        return state, xp.NO
    terms, gradient = here.terms, here.gradient + here.local.J.adjoint(0 * here.y[here.n :])
    side = xp.where(
        terms.fixed, 0, terms.by_kind(state.active_iterate.side, 0 * state.singular_bounds)
    )
    singular = xp.pad(xp.like(~xp.isfinite(gradient), gradient), len(side)) * side
    repelling = xp.where(dropped & (side == state.singular_bounds), side, 0)
    steep = (here.values.f == np.inf) & (xp.pad(here.gradient, len(side)) * side == np.inf)
    repelling = xp.where(here.fault == RUNNING, repelling, xp.where(steep, side, 0))
    return state._replace(
        singular_bounds=xp.where(singular == 0, state.singular_bounds, singular),
        repelling_bounds=xp.where(repelling == 0, state.repelling_bounds, repelling),
    ), repelling.any()


def _check_saddle(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    """One iteration of the second-order check, which looks for feasible negative curvature.

    Each active set gets two iterations, since the first only begins the inverse iteration for its
    direction. At a saddle point the phase restarts a short way along that direction.
    """
    terms = here.pinned
    found = direction.eigenpair
    progress = state.progress
    side = state.active_iterate.side
    sizes, decides = here.metric.sizes, progress.saddle_checks % 2 == 0
    dv = here.local.pushforward(found.u * sizes[: here.n])
    inward = active_set.inward_directions(terms, here.v, sizes, side) * dv / sizes
    sign = closeness.feasible_sign(inward)
    crossed, is_negative = sign * inward < -(xp.eps(dv) ** 0.5), found.curvature < 0
    new_side = xp.where(crossed & decides, terms.by_kind(xp.sign(sign * dv), 0 * side), side)
    saddle = decides & is_negative & ~crossed.any()
    over = (
        (here.system.inverse.shift == 0)
        | (decides & ~is_negative)
        | (progress.saddle_checks >= MAX_SADDLE_CHECKS)
    )
    events = Events.none(here.x)._replace(
        stalled=over | saddle,
        restart=saddle,
        restart_point=terms.with_sums(terms.clip(here.x + SADDLE_STEP * sign * dv[: here.n])),
        bound_push=xp.clip(-SADDLE_STEP * found.curvature / 100, xp.eps(dv) ** 0.75, 0.01),
    )
    return state._replace(
        active_iterate=state.active_iterate._replace(side=new_side),
        controls=state.controls._replace(shift=xp.where(decides, 0, found.shift)),
        progress=progress._replace(saddle_checks=progress.saddle_checks + 1),
    ), events
