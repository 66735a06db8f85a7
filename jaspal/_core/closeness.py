"""What both methods ask of the Newton step at a solution, and of a step from a saddle point."""

from jax import Array

from jaspal._backend import xp
from jaspal._core.tolerances import Tolerances

# At a solution, a Newton step may change a variable by at most STEP_FACTOR·tol of its magnitude. A
# smaller factor gives a more accurate x, but rejects more solutions of ill-conditioned problems.
STEP_FACTOR = 30
# Beyond this size x may be diverging along a ray, so a value of f that is lost in rounding error is
# not taken as a sign of a minimum.
DIVERGENCE_SIZE = 1e6
FLAT_MINIMUM_DECREASE = 100  # times tol²·|f|, a decrease that is negligible where ∇f vanishes


def is_within_sqrt_tol(tol: Tolerances, error: Array) -> Array:
    """Whether a step that is `error` times its limit is within the relative tolerance √tol."""
    return error * STEP_FACTOR * xp.sqrt(tol.relative) <= 1


def tolerable_decrease(
    tol: Tolerances, value: Array, value_terms: Array, rounding: Array, cancels: Array, size: Array
) -> Array:
    """The decrease of f that a solution may leave: the fraction tol of the value of f.

    The value is capped by `value_terms`, which is |∇f|ᵀ|x|, so that a constant in f does not count.
    If the value `cancels` to its `rounding` error, the result is that error. Far along a ray, where
    x has a huge `size`, the value also seems to cancel. In float32 that begins too early to tell.
    """
    magnitude = xp.minimum(abs(value), value_terms)
    decrease = tol.relative * (magnitude + FLAT_MINIMUM_DECREASE * tol.relative * abs(value))
    return xp.where(cancels & (size < DIVERGENCE_SIZE) & xp.is_double(value), rounding, decrease)


def feasible_sign(*inward: Array) -> Array:
    """The sign, ±1, with which a direction of negative curvature crosses the bounds least.

    `inward` holds the move of each weakly active bound or constraint toward its feasible side. It
    may come in several vectors, since joining sharded vectors would gather them on each device.
    """
    total = sum(xp.totals(*(v * abs(v) for v in inward)))
    return xp.where(total < 0, -1, xp.like(1, inward[0]))
