"""When a subproblem ends, and how z, p, λ and c then change."""

import numpy as np
from jax import Array

from jaspal._aspal.default.state import Loop, Progress
from jaspal._aspal.default.trial import Trial
from jaspal._aspal.subproblem import AT_ROUNDING, FAILED, RUNNING, SOLVED
from jaspal._backend import flow, xp

SIGMA = 0.45  # σ of the relative-error test
# The multipliers may be updated before the relative-error test passes: after this many trials, once
# the decrease left to x is below this share of what the update gains. Waiting for the test costs
# several times the gradients, and updating sooner lets c grow without limit.
MIN_TRIALS, EARLY_UPDATE_SHARE = 10, 0.03
# They are not updated early where the residual is this many times its record. The line search has
# then accepted a step that overshoots in some variables, and the update would overshoot too.
MAX_RISE = 10
# One spectral step size underestimates the decrease that is left on a badly conditioned problem. So
# with such steps the residual must also have fallen to this fraction.
SPECTRAL_FALL = 0.1
FAR_MOVE = 100  # a move of this many times 1 + ‖z‖ ends the subproblem
# A far move is a failure if the violation has doubled, and exceeds this fraction of the move.
FAILING_VIOLATION = 0.01
# After this many trials without a record, roundoff or a kink is taken to be the cause. A long
# solve, whose problem is badly conditioned, gets up to ten times as many more.
MAX_IDLE_TRIALS = 50
LAM_GROWTH = 10  # the factor by which λ grows if the prox term is what keeps w large
# c grows if an update leaves more than this fraction of the violation, and doing so is cheap.
SLOW_FALL = 0.25
NO_FALL = 0.9  # above this fraction c grows whatever that costs
FAST_FALL = 0.05  # below this fraction c is larger than it need be
# c is also too large if the violation passes its test, and w is this many times its limit.
UNBALANCED = 10
SHRINKING = 0.5  # the factor for a c that is too large


def begin(x: Array) -> Progress:
    inf = xp.like(np.inf, x)
    return Progress(xp.ZERO, xp.ZERO, inf, inf, inf, inf, xp.NO, xp.NO)


def _is_far(loop: Loop, distance: Array) -> Array:
    return distance > FAR_MOVE * (1 + loop.centre_violation + loop.centre_length)


def fails(loop: Loop, trial: Trial) -> Array:
    """Whether a trial point shows that Φ falls without limit away from the feasible set."""
    violation, distance = trial.sizes.violation, trial.sizes.distance
    is_violated = (violation > 2 * loop.centre_violation) & (
        violation > FAILING_VIOLATION * distance
    )
    return _is_far(loop, distance) & is_violated


def outcome(loop: Loop, accepted: Array, failed: Array) -> Array:
    """How the subproblem ends after this pass, or RUNNING."""
    sizes, progress, predicted = loop.sizes, loop.progress, loop.search.predicted
    is_worth_updating = predicted <= EARLY_UPDATE_SHARE * loop.c * sizes.violation**2
    is_worth_updating &= sizes.residual <= MAX_RISE * progress.least
    is_worth_updating &= (
        ~loop.is_spectral | progress.by_newton | (sizes.residual <= SPECTRAL_FALL * progress.first)
    )
    # While the violation fails its test, a residual that passes may still be too large for the
    # update of the multipliers to be accurate.
    is_stationary = sizes.stationarity_error <= 1
    is_stationary &= is_worth_updating | (sizes.feasibility_error <= 1)
    solved = (sizes.u * loop.lam <= SIGMA * sizes.distance) | is_stationary
    is_worth_updating &= ((progress.trials >= MIN_TRIALS) | progress.by_newton) & (
        sizes.violation > 0
    )
    # A residual below ε‖x‖/θ comes from the rounding error of x itself.
    at_rounding = sizes.u * loop.search.theta <= xp.eps(predicted) / 2 * sizes.length
    patience = MAX_IDLE_TRIALS + xp.minimum(loop.counts.iterations >> 5, 10 * MAX_IDLE_TRIALS)
    # Each subproblem has a first-order trial, since a Newton step never leaves an active bound.
    may_end = accepted & (progress.trials > 0)
    return flow.first(
        (failed, FAILED),
        (may_end & (solved | is_worth_updating | _is_far(loop, sizes.distance)), SOLVED),
        (
            (may_end & at_rounding) | (progress.idle > patience),
            AT_ROUNDING,
        ),
        otherwise=RUNNING,
    )


def _next_lam(loop: Loop) -> Array:
    """λ grows if the prox term has limited the move, and shortens after a failure."""
    sizes, lam = loop.sizes, loop.lam
    limits_move = (sizes.u * lam <= sizes.distance) & (sizes.stationarity_error > 1)
    shorter = xp.minimum(lam / 4, LAM_GROWTH / loop.search.lipschitz)
    return xp.where(loop.outcome == FAILED, shorter, xp.where(limits_move, LAM_GROWTH * lam, lam))


def _penalty_factor(loop: Loop) -> Array:
    """The factor for c. A larger c makes the violation fall faster, and a subproblem slower."""
    sizes, trials, one = loop.sizes, loop.progress.trials, xp.like(1, loop.c)
    left = sizes.violation / loop.centre_violation
    lags = sizes.feasibility_error > xp.maximum(sizes.stationarity_error, 1)
    if loop.held is not None:
        # With too small a c the iterates go round among supports, and the residual never falls. So
        # c follows the violation alone (De Marchi, Jia, Kanzow and Mehlitz, 2023).
        lags = sizes.feasibility_error > 1
    is_cheap = trials <= 2 * MIN_TRIALS
    grows = lags & (left > xp.where(is_cheap, SLOW_FALL, NO_FALL * one))
    # The rounding error of the multipliers grows with c, and may be what keeps w large.
    is_too_large = (loop.outcome == AT_ROUNDING) | (~is_cheap & (left < FAST_FALL))
    is_too_large |= (sizes.feasibility_error <= 1) & (sizes.stationarity_error > UNBALANCED)
    shrinks = is_too_large & ~lags & (sizes.stationarity_error > 1) & (sizes.violation > 0)
    shrinks &= loop.c > loop.least_c
    factor = xp.where(grows, xp.where(trials < MIN_TRIALS, 4, 2 * one), one)
    return xp.where(loop.outcome == FAILED, 4, xp.where(shrinks, SHRINKING, factor))


def apply(loop: Loop) -> Loop:
    """If the subproblem has ended, pose the next one. A failed one leaves z and p as they are."""
    ended, point, search = loop.outcome != RUNNING, loop.point, loop.search
    moves = ended & (loop.outcome != FAILED)
    z, p, violation, length = flow.choose(
        moves,
        (point.x, point.multipliers, loop.sizes.violation, loop.sizes.length),
        (loop.centre.z, loop.centre.p, loop.centre_violation, loop.centre_length),
    )
    lam = xp.where(ended, _next_lam(loop), loop.lam)
    c = xp.where(ended, loop.c * _penalty_factor(loop), loop.c) if len(p) else loop.c
    # The rows are normalised, so a rise of c adds about as much to the curvature.
    added = xp.maximum(c - loop.c, 0)
    search = search._replace(
        theta=xp.minimum(search.theta / (1 + search.theta * added), lam),
        lipschitz=search.lipschitz + added,
    )
    return loop._replace(
        centre=loop.centre._replace(z=z, p=p),
        lam=lam,
        c=c,
        centre_violation=violation,
        centre_length=length,
        search=search,
        progress=flow.choose(ended, begin(c), loop.progress),
        updates=loop.updates + xp.count(ended),
        outcome=RUNNING,
        must_reevaluate=loop.must_reevaluate | ended,
    )
