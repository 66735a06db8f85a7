"""What follows a round that has not succeeded: new columns, tighter targets or more iterations."""

import math
from typing import NamedTuple

from jaspal._core.status import Status
from jaspal.models._factored.relaxation import Point, Relaxation, Targets

# The first round solves to this relative accuracy, which is enough to show that a rank is too low.
FIRST_ACCURACY = 1e-3
# It gets this many iterations, since a solve at too low a rank may never end. A round that uses up
# its iterations, and is not followed by a higher rank, doubles them.
FIRST_ITERATIONS = 500
# A target whose error is above its limit falls by a factor between these two. Between them, the
# factor aims for an error of AIM times the limit.
LEAST_TIGHTENING, MOST_TIGHTENING, AIM = 2, 50, 0.6
# The shares of the limit on the gap that are left to `Targets.margin` and to `Point.correction`.
MARGIN_SHARE, CORRECTION_SHARE = 0.4, 0.5
# If rounding errors alone fill the limit on the gap, the rounds aim this share above those errors.
ROUNDING_SHARE = 0.25
# Near a solution the deficit is a few times the residual ‖SY‖/‖Y‖. The rank is taken to be too low
# if the deficit is at least this many times the residual.
DEFICIT_RATIO = 5
# A short column that has not converged adds only its length times the deficit to ‖SY‖, so a small
# residual may hide it. The rank stays while that product, for the shortest column, is below this
# fraction of ‖SY‖.
DETECTABLE_SHARE = 0.3
# Spare columns find the least eigenvectors by themselves, unless they are so short that the deficit
# is this many times the residual. They are then replaced.
RENEWAL_RATIO = 30
# After new columns are added, the target for the residual is at most this fraction of the deficit.
# With a looser one, the solve could end before those columns have grown.
RESIDUAL_PER_DEFICIT = 0.03
# Each rank needs a compilation, so the rank grows by a factor, and by at least MIN_NEW_COLUMNS. The
# factor is larger if the relative gap or violation is above FAR_FROM_SOLVED.
GROWTH, FAST_GROWTH, MIN_NEW_COLUMNS, FAR_FROM_SOLVED = 1.5, 2, 4, 0.1


class Findings(NamedTuple):
    """What a round has found."""

    status: Status  # that of its solve
    point: Point
    rank: int
    spare: int  # see `columns.spare`
    least_singular_value: float  # see `columns.least_singular_value`
    residual: float  # ‖SY‖/‖Y‖
    violation: float  # ‖r‖
    deficit: float  # ⟨S, X⟩/tr X minus the least eigenvalue of S, which is 0 at a solution
    allowance: float  # see `Spectrum.allowance`
    gap: float
    gap_limit: float


class Step(NamedTuple):
    """The settings of a round."""

    rank: int
    targets: Targets
    iterations: int
    renews_columns: bool  # the spare columns and any further ones are to be eigenvectors
    keeps_multipliers: bool


def first(relaxation: Relaxation, rank: int, trace: float, tol: float, is_warm: bool) -> Step:
    """The first round, from a factor with this rank and this squared norm."""
    accuracy = tol if is_warm else max(FIRST_ACCURACY, tol)
    residual = accuracy * (relaxation.cost_norm or 1 / trace)
    targets = Targets(residual, accuracy * relaxation.rhs_norm, trace, 0)
    return Step(rank, targets, FIRST_ITERATIONS, False, is_warm)


def _tightened(target: float, reached: float, error: float) -> float:
    """The next target, after one whose result `reached` has left this error over its limit."""
    factor = min(max(error / AIM, LEAST_TIGHTENING), MOST_TIGHTENING) if error > 1 else 1
    return min(target, reached or target) / factor


def quotient(error: float, limit: float) -> float:
    """error / limit, where 0/0 gives 0 and NaN gives ∞."""
    return 0 if error == 0 else error / limit if limit > 0 and error > 0 else math.inf


def _allowed_error(found: Findings) -> float:
    """The error in the least eigenvalue that the gap allows, beyond the rounding errors."""
    in_all = found.gap_limit / found.point.trace
    return max(in_all - found.allowance, ROUNDING_SHARE * found.allowance)


def _tighter_targets(old: Targets, found: Findings, trace_bound: float, tol: float) -> Targets:
    point, limit = found.point, found.gap_limit
    of_rows = max(
        quotient(point.infeasibility, tol),
        quotient(abs(point.correction), CORRECTION_SHARE * limit),
    )
    # The margin absorbs a part of the deficit. The rest counts in the gap, times the trace bound.
    share = MARGIN_SHARE + (1 - MARGIN_SHARE) * point.trace / trace_bound
    of_slack = quotient(max(found.deficit, 0), share * _allowed_error(found))
    if of_rows <= 1:  # the open gap can then only come from the slack
        of_slack = max(of_slack, LEAST_TIGHTENING * AIM)
    return old._replace(
        residual=_tightened(old.residual, found.residual, of_slack),
        violation=_tightened(old.violation, found.violation, of_rows),
    )


def following(relaxation: Relaxation, old: Step, found: Findings, tol: float) -> Step:
    """The round after one with these findings."""
    point, status = found.point, found.status
    margin = found.allowance + MARGIN_SHARE * _allowed_error(found)
    targets = old.targets._replace(trace=point.trace, margin=margin)
    ratio = quotient(found.deficit, found.residual) if found.deficit > margin else 0
    is_saddle = ratio > DEFICIT_RATIO and ratio * found.least_singular_value > DETECTABLE_SHARE
    # A factor with too few columns may have no feasible point, and then no stationary one.
    is_stuck = status == Status.INFEASIBLE or (
        status != Status.SOLVED and point.infeasibility > max(FIRST_ACCURACY, tol)
    )
    if (is_saddle or is_stuck) and not found.spare and found.rank < relaxation.max_rank:
        is_far = max(quotient(found.gap, abs(point.value)), point.infeasibility) > FAR_FROM_SOLVED
        rank = math.ceil((FAST_GROWTH if is_far else GROWTH) * found.rank)
        rank = min(max(rank, found.rank + MIN_NEW_COLUMNS), relaxation.max_rank)
        if not is_stuck:
            targets = targets._replace(
                residual=min(targets.residual, RESIDUAL_PER_DEFICIT * found.deficit)
            )
        return Step(rank, targets, old.iterations, True, not is_stuck)
    iterations = old.iterations * (2 if status == Status.MAX_ITERATIONS else 1)
    if status in (Status.SOLVED, Status.STALLED):
        targets = _tighter_targets(targets, found, relaxation.trace, tol)
    is_infeasible = status == Status.INFEASIBLE
    renews = found.spare > 0 and (ratio > RENEWAL_RATIO or is_infeasible)
    return Step(found.rank, targets, iterations, renews, not is_infeasible)
