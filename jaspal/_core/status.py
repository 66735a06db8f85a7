"""Why a solve ended, and what the user can do next.

A kink is a point where abs, max, min or a norm is not differentiable.
"""

import enum

from jaspal._backend import xp
from jaspal._tracing import kinks

NOT_LINEAR = (
    "`A` must be linear, but this function is affine or nonlinear. Pass a constant apart: "
    "for M @ x - b = 0, write `A=lambda x: M @ x, b=b`. Or use "
    "`constraints=jaspal.Constraint(function)`, which takes any smooth function."
)


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` says more.

    Attributes:
        SOLVED: the point passes the test for success.
        INFEASIBLE: no point meets the constraints. With a nonlinear constraint or a nonconvex h,
            the finding is only local.
        UNBOUNDED: the objective is unbounded below on the feasible set.
        MAX_ITERATIONS: the solve reached `max_iterations`.
        TIME_LIMIT: the solve reached `time_limit`.
        STALLED: the iterates made no progress or diverged, or the precision is too low.
        NOT_FINITE: the data, a function or a derivative is NaN or infinite, or a traced argument
            is invalid.
        STOPPED: the callback or Ctrl-C stopped the solve.
    """

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    TIME_LIMIT = 4
    STALLED = 5
    NOT_FINITE = 6
    STOPPED = 7


class Cause(enum.IntEnum):
    """A finer reason than the `Status`, which is its tens digit. `MESSAGES` explains each."""

    SOLVED = 0
    INFEASIBLE = 10
    EMPTY_SET = 11
    LOCALLY_INFEASIBLE = 12
    TRACE_TOO_SMALL = 13
    UNBOUNDED = 20
    MAX_ITERATIONS = 30
    TIME_LIMIT = 40
    STALLED = 50
    DIVERGED = 51
    IMPRECISE = 52
    # A stall on a problem with kinks: IMPRECISE plus the bit mask of the kinds of kink.
    ABS, MAX, ABS_MAX, NORM, ABS_NORM, MAX_NORM, ABS_MAX_NORM = range(53, 60)
    BAD_START = 60
    BAD_TERM = 61
    BAD_ROWS = 62
    BAD_VALUE = 63
    BAD_GRADIENT = 64
    NOT_LINEAR = 65
    NO_FINITE_STEP = 66
    STOPPED = 70
    INTERRUPTED = 71
    RUNNING = 72


RUNNING = xp.count(Cause.RUNNING)


class Event(enum.IntEnum):
    """What AS-PAL's termination test may report in place of a `Cause`, for a driver to act on."""

    MAY_BE_UNBOUNDED = 80
    MAY_BE_INFEASIBLE = 81
    RAY = 82  # a ray of unbounded descent was found, but no feasible point is known yet
    STATIONARY = 84  # the residuals pass, and the second-order check is still to be made
    SLOW = 85  # so much work has been done that the scaling may be out of date
    RESTART = 86  # AS-PAL is to start a new run
    # Minimising the violation found a point that satisfies nonlinear constraints which AS-PAL could
    # not.
    FEASIBLE_ELSEWHERE = 87
    NO_BETTER = 88  # a trial run from a neighbouring support does not beat the best point so far


_RESUME = "Pass this solution as `warm_start` to go on."

_SMOOTH_FORMS = {
    kinks.ABS: (
        "for `abs`, write `Penalty(g, prox.L1(weight))` or `Constraint(g, prox.L1Ball(radius))`"
    ),
    kinks.MAX: (
        "for `max`, `min`, `clip`, `relu`, `sort` or `where`, add a variable t and a "
        "`Constraint` that keeps it above each piece, or write max(g, 0) as g/2 and "
        "`Penalty(g, prox.L1(0.5))`"
    ),
    kinks.NORM: (
        "for a `norm` or `sqrt`, write `Penalty(g, prox.GroupL1(weight))`, which sums the norms "
        "along the last axis, `prox.NuclearNorm` for singular values, `prox.L1` for the `abs` of "
        "complex numbers, or `Constraint(g, prox.L2Ball(radius))`"
    ),
}


def _on_a_kink(kinds: int) -> str:
    """The message for a stall, where `kinds` is the bit mask of the kinds of kink."""
    forms = "; ".join(form for kind, form in _SMOOTH_FORMS.items() if kinds & kind)
    return (
        "Progress stalled short of the tolerance; x is the best point. f or a constraint has a "
        "kink, and the solution may lie on it. With g(x) the argument of the kink, a term says the "
        f"same exactly: {forms}. If x is on no kink, loosen the tolerance."
    )


MESSAGES = {
    **{Cause(Cause.IMPRECISE + kinds): _on_a_kink(kinds) for kinds in range(1, 8)},
    Cause.SOLVED: "Both residuals are within tolerance: x is a feasible stationary point.",
    Cause.INFEASIBLE: (
        "The problem is infeasible: no point in the domain of h meets the constraints. x is the "
        "point of least violation; the large entries of `multipliers` mark the constraints in "
        "conflict."
    ),
    Cause.LOCALLY_INFEASIBLE: (
        "No feasible point was found: x is a local minimum of the violation, and the large entries "
        "of the multipliers mark the constraints in conflict. The constraints are nonlinear or h "
        "is nonconvex, so this result is only local, and another start may succeed."
    ),
    Cause.TRACE_TOO_SMALL: (
        "The semidefinite program is infeasible: no matrix within the bound `trace` meets the "
        "rows, as the multipliers prove. The trace bound is too small, or else the rows conflict."
    ),
    Cause.EMPTY_SET: (
        "A set in `h` or `within` is empty. Look for crossed bounds, a negative radius, total "
        "or trace, or a k larger than the Fantope."
    ),
    Cause.UNBOUNDED: (
        "The objective is unbounded below: it keeps falling at feasible points very far away. "
        "Check the sign of f, or add the missing bound or constraint."
    ),
    Cause.MAX_ITERATIONS: f"The budget `max_iterations` ran out; x is the best point. {_RESUME}",
    Cause.TIME_LIMIT: f"The `time_limit` ran out; x is the best point. {_RESUME}",
    Cause.STALLED: (
        "Progress stalled short of the tolerance; x is the best point. The tolerance may be "
        "below what this precision can reach: loosen it. Otherwise check that f is smooth, that "
        "its gradient is right, and that the constraints are not almost inconsistent."
    ),
    Cause.DIVERGED: (
        "The iterates grow without limit, so there may be no minimiser. Add a bound on x or a "
        "regulariser."
    ),
    Cause.IMPRECISE: (
        "The residuals are small, but a Newton step shows that x is not yet close to the answer, "
        "and this precision gets no closer. The problem is badly conditioned: centre the columns "
        "of its data."
    ),
    Cause.BAD_START: "The start `x0` (or `warm_start`) is NaN or infinite. Give a finite start.",
    Cause.BAD_TERM: (
        "A number in `b`, `within` or `h` is NaN or invalid, such as an infinite b or a negative "
        "weight. Check the data."
    ),
    Cause.BAD_ROWS: (
        "`A`, or the function of a constraint or penalty, holds or returns NaN or infinite values, "
        "or its derivative does at the start and beside it. Check the data, or start elsewhere."
    ),
    Cause.BAD_VALUE: (
        "f is NaN or infinite at the start. Check its data, or start where f is finite."
    ),
    Cause.BAD_GRADIENT: (
        "The gradient of f is NaN or infinite at the start and beside it. Start elsewhere, or look "
        "for a `jnp.where` whose other branch has no derivative, or the norm of a constant zero."
    ),
    Cause.NOT_LINEAR: NOT_LINEAR,
    Cause.NO_FINITE_STEP: (
        "f or its gradient is NaN or infinite at every step from x, however short. Describe the "
        "domain of f with `h`, and check a prox of your own. If entries of x are tiny under a "
        "logarithm, give them a small positive lower bound. If x makes a `norm` "
        "zero, write that as `Penalty(g, prox.GroupL1(weight))`."
    ),
    Cause.STOPPED: f"The callback stopped the solve; x is the best point. {_RESUME}",
    Cause.INTERRUPTED: f"The solve was interrupted; x is the best point. {_RESUME}",
    Cause.RUNNING: "The solve is still running; this is its current point.",
}

_USE_FLOAT64 = (
    " This solve was in float32, and float64 may resolve it: call "
    "jax.config.update('jax_enable_x64', True), and if you pass an `x0`, make it float64."
)


def message(cause: Cause, in_float32: bool) -> str:
    """The message for a cause. If rounding may be to blame, a float32 solve is told of float64."""
    may_be_rounding = cause // 10 == Status.STALLED or cause == Cause.NO_FINITE_STEP
    return MESSAGES[cause] + (_USE_FLOAT64 if in_float32 and may_be_rounding else "")
