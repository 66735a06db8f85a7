"""The termination test of a run, and the indicators of infeasibility and unboundedness.

`review` is called whenever the variant says that the test is due. It keeps the best point, measures
progress, and ranks the reasons to stop. An indicator proves nothing: it starts a search in
`certify.diagnosis`. A kink is a point at which abs, max, min or a norm is not differentiable.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import candidate
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.proposal import Circumstances, Proposal
from jaspal._aspal.variant import State
from jaspal._backend import flow, xp
from jaspal._core import failure
from jaspal._core.failure import MAX_IDLE
from jaspal._core.status import RUNNING, Cause, Event
from jaspal._problem.objectives import Local

MAX_IDLE_IF_ACCEPTABLE = MAX_IDLE // 5  # the limit on idle iterations after an acceptable point
IDLE_COST_AT_KINK = MAX_IDLE // 4  # what an inner solve counts for if it is stuck and f has kinks

# For the indicators, a more sensitive value finds a ray or a certificate sooner, and wastes more
# searches on problems that have a solution.
RAY_GROWTH = 1e3  # the growth of ‖x‖ that suggests a ray; its square is that growth for −f
DIVERGENCE_MARGIN = 100  # the test for divergence applies from this factor below that norm
DIVERGENT_GROWTH = 1.5  # the growth of ‖x‖ in one iteration that counts as divergence
CONVERGING = 0.95  # a residual below this fraction of the last one suggests a distant solution
# After divergence, the residual must fall by this factor for a point to pass.
REDUCTION_AFTER_DIVERGENCE = 30
# A growth of c by this factor that does not halve the violation suggests infeasibility.
PENALTY_GROWTH = 300


class Progress(NamedTuple):
    """What the test for a stall remembers."""

    idle: Array  # termination tests since the error last fell
    record: Array  # the error when it last fell
    undefined: Array  # a trial has met NaN or infinity since the error last fell
    stall: Array  # the cause to end with unless a search finds a better one; RUNNING if not stalled


class Indicators(NamedTuple):
    """The indicators of infeasibility and of unboundedness."""

    feasible: Array  # a feasible point has been seen
    ray: Array  # a ray of descent has been found, so only a feasible point is still wanted
    violation: Array  # the violation when it last halved
    penalty: Array  # c when the violation last halved, or at the last search
    far: Array  # the value of ‖x‖ above which a search for a ray starts
    low: Array  # the objective value below which a search for a ray starts
    # A cap on the limit of the scaled stationarity residual, set once x has diverged.
    stationarity_cap: Array
    move: Array  # the last step of x
    residual: Array  # the scaled stationarity residual after the last step that moved x


class Monitor(NamedTuple):
    """What the termination test keeps from one application to the next."""

    last: Candidate
    best: Candidate
    progress: Progress
    indicators: Indicators


class Bar(NamedTuple):
    """A trial run of `neighbours.search` goes on only while it is below one of these limits."""

    value: Array  # ∞ if no feasible point is known
    feasibility: Array  # 0 if a feasible point is known


class StopSettings(NamedTuple):
    """The settings of the termination test for one run."""

    relative: Array  # the stationarity test is relative: no absolute tolerance was given
    # x is unbounded and the test is relative, so any point far along a ray would pass.
    may_diverge: Array
    nonconvex: Array  # the feasible set may not be convex
    factor: Array  # the fraction of their limits that the residuals must reach
    least_decrease: Array  # see `failure.least_decrease`
    has_kinks: Array  # a function has kinks, at which no gradient is small
    overdue: Array  # the run has used its share of the work
    halt: Array  # the cause to end with unless the residuals pass, or else RUNNING
    bar: Bar | None  # None if h is convex


def blank(x: Array, p: Array) -> Monitor:
    """The monitor before any point has been seen."""
    inf, nothing = xp.like(np.inf, x), candidate.blank(x, p)
    indicators = Indicators(xp.NO, xp.NO, inf, inf, inf, -inf, inf, x, inf)
    return Monitor(nothing, nothing, Progress(xp.ZERO, inf, xp.NO, RUNNING), indicators)


def enter(monitor: Monitor, at: Local, r: Array, p: Array, c: Array, afresh: Array) -> Monitor:
    """The monitor for a run that begins at this point, with the violation r and the penalty c.

    If `afresh`, λ and c have been chosen anew, and the indicators that depend on them are reset.
    """
    new, old, (length, slope) = blank(at.x, p), monitor.indicators, xp.norms(at.x, at.gradient)
    low = -(RAY_GROWTH**2) * (abs(at.value) + slope * (1 + length))
    far, low = flow.choose(old.far < np.inf, (old.far, old.low), (RAY_GROWTH * (1 + length), low))
    indicators = flow.choose(afresh, new.indicators._replace(penalty=c), old)
    feasible = old.feasible | ((r == 0).all() & failure.can_prove_feasibility(length))
    indicators = indicators._replace(feasible=feasible, ray=old.ray, far=far, low=low)
    return new._replace(indicators=indicators)


def _diverges(monitor: Monitor, now: Candidate) -> Array:
    """Whether x has grown a lot and f has fallen, while the residual has not halved.

    The limit on the residual grows with x, so far enough along a ray any point would pass.
    """
    old = monitor.last
    grown = (now.length > monitor.indicators.far / DIVERGENCE_MARGIN) & (
        now.length > DIVERGENT_GROWTH * old.length
    )
    return (
        grown
        & (now.scaled_stationarity > monitor.indicators.residual / 2)
        & (now.value < old.value)
    )


def _best(
    monitor: Monitor, state: State, now: Candidate, far: Array, settings: StopSettings
) -> Candidate:
    """The better of the new point and the best one so far, normally by their errors.

    The starting point is the best only until there is another, so that a resumed solve moves on.
    Once small residuals have failed the second-order check, a later acceptable point is preferred.
    Near a kink the residuals say nothing, so feasible points are ranked by their objective values.
    """
    better = ~(now.error > monitor.best.error)
    by_value = settings.has_kinks & (now.feasibility_error <= 1) & ~now.acceptable
    by_value &= monitor.best.feasibility_error <= 1
    better = xp.where(by_value, now.value <= monitor.best.value, better) | (state.counts.outer == 0)
    better |= now.acceptable & (settings.factor < 1)
    better = xp.where(now.acceptable == monitor.best.acceptable, better, now.acceptable)
    return flow.choose(better | (far & ~monitor.best.acceptable), now, monitor.best)


def _progress(
    monitor: Monitor,
    how: Circumstances,
    state: State,
    now: Candidate,
    acceptable: Array,
    settings: StopSettings,
) -> Progress:
    """Count the iterations without progress, and name the cause if the run has stalled."""
    old, eps = monitor.progress, xp.eps(now.x)
    gained = (now.error < failure.PROGRESS * old.record) & ~how.at_start
    still_improving = now.value < monitor.last.value - settings.least_decrease * abs(now.value)
    still_improving |= how.is_productive
    cost = xp.where(settings.has_kinks & how.stuck, xp.count(IDLE_COST_AT_KINK), 1)
    idle = xp.where(gained, xp.ZERO, old.idle + cost * xp.count(~still_improving))
    undefined = how.undefined | (old.undefined & ~gained)

    overflows = failure.overflows(now.length + state.steps.lam * state.steps.c)
    stalled = (idle > MAX_IDLE) | (acceptable & (idle > MAX_IDLE_IF_ACCEPTABLE)) | overflows
    diverged = monitor.indicators.ray | (
        now.scaled_stationarity > monitor.indicators.stationarity_cap
    )
    stall = flow.first(
        (~stalled, RUNNING),
        (diverged | (now.length > 1 / eps), Cause.DIVERGED),
        (undefined, Cause.NO_FINITE_STEP),
        otherwise=Cause.STALLED,
    )
    return Progress(idle, xp.where(gained, now.error, old.record), undefined, stall)


def _suggests_ray(
    indicators: Indicators, new: Proposal, now: Candidate, diverging: Array
) -> tuple[Array, Array]:
    """Whether the iterates suggest a ray of descent, and whether ‖x‖ has passed its threshold."""
    passes_by_divergence = diverging & (now.stationarity_error <= 1)
    # From a small start x may grow a lot toward a solution, but then the residual falls.
    far = new.how.accepted & (now.length > indicators.far)
    converging = now.scaled_stationarity < CONVERGING * indicators.residual
    return passes_by_divergence | (far & ~converging) | (
        new.how.accepted & (now.value < indicators.low)
    ), far


def _needs_feasible_point(feasible: Array, now: Candidate, settings: StopSettings) -> Array:
    """Whether feasibility is in doubt. `feasible` says that a feasible point has been seen.

    With nonconvex constraints an earlier feasible point may be out of reach from the current one.
    """
    return ~feasible | (settings.nonconvex & (now.feasibility_error > 1))


def _is_stationary(
    indicators: Indicators,
    now: Candidate,
    best: Candidate,
    diverging: Array,
    stalled: Array,
    settings: StopSettings,
) -> Array:
    """Whether the residuals pass, or the best point is acceptable and the run must end."""
    passes = (now.error <= settings.factor) & ~diverging & ~indicators.ray
    return passes | ((stalled | settings.overdue) & best.acceptable)


def _misses_bar(new: Proposal, now: Candidate, bar: Bar | None) -> Array:
    """Whether the point beats neither limit. Removing a violation r costs about ⟨p, r⟩."""
    if bar is None:
        return xp.NO
    is_lower = now.value + abs(xp.matmul(new.p, new.r)) < bar.value
    is_feasible = (now.feasibility_error <= 1) | (now.feasibility < bar.feasibility)
    return (bar.feasibility < np.inf) & ~xp.where(bar.value < np.inf, is_lower, is_feasible)


def review(
    monitor: Monitor,
    state: State,
    new: Proposal,
    now: Candidate,
    settings: StopSettings,
) -> tuple[Monitor, Array]:
    """Update the monitor, and return it with a `Cause`, an `Event` or RUNNING.

    `now` is the proposal `new`, scored against the tolerances.
    """
    indicators, c = monitor.indicators, state.steps.c
    diverging = settings.may_diverge & _diverges(monitor, now)
    maybe_unbounded, far = _suggests_ray(indicators, new, now, diverging)
    best = _best(monitor, state, now, maybe_unbounded | indicators.ray, settings)
    best = best._replace(acceptable=best.acceptable & ~diverging & ~indicators.ray)
    progress = _progress(monitor, new.how, state, now, best.acceptable, settings)
    stalled = progress.stall != RUNNING

    feasible = (now.feasibility_error <= 1) & failure.can_prove_feasibility(now.length)
    feasible |= indicators.feasible
    halved = new.how.accepted & (new.primal < indicators.violation / 2)
    needs_feasible = _needs_feasible_point(feasible, now, settings)
    penalty_fails = needs_feasible & ~halved & (c > PENALTY_GROWTH * indicators.penalty)
    maybe_unbounded &= ~indicators.ray

    passes = _is_stationary(indicators, now, best, diverging, stalled, settings)
    event = flow.first(
        (indicators.ray & feasible, Cause.UNBOUNDED),
        (_misses_bar(new, now, settings.bar) & ~indicators.ray, Event.NO_BETTER),
        (passes, Event.STATIONARY),
        (settings.halt != RUNNING, settings.halt),
        (maybe_unbounded, Event.MAY_BE_UNBOUNDED),
        (penalty_fails | (stalled & needs_feasible), Event.MAY_BE_INFEASIBLE),
        (settings.overdue & new.how.accepted & ~stalled & ~indicators.ray, Event.SLOW),
        otherwise=progress.stall,
    )
    indicators = Indicators(
        feasible,
        indicators.ray,
        violation=xp.where(halved, new.primal, indicators.violation),
        penalty=xp.where(halved | penalty_fails, c, indicators.penalty),
        far=xp.where(
            maybe_unbounded | far, xp.maximum(2 * now.length, indicators.far), indicators.far
        ),
        low=xp.where(maybe_unbounded, xp.minimum(4 * now.value, indicators.low), indicators.low),
        # The cap never rises. Far out, roundoff inflates the residual, and a cap computed from that
        # residual would let mere noise pass.
        stationarity_cap=xp.minimum(
            indicators.stationarity_cap,
            xp.where(diverging, now.scaled_stationarity / REDUCTION_AFTER_DIVERGENCE, np.inf),
        ),
        move=now.x - monitor.last.x,
        residual=xp.where(
            new.how.moved | new.how.at_start, now.scaled_stationarity, indicators.residual
        ),
    )
    return Monitor(now, best, progress, indicators), event
