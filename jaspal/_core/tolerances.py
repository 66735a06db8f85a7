"""The tolerances of a solve, and the limits that both methods derive from them."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaspal._backend import xp
from jaspal._core.options import number
from jaspal._problem.problem import Problem

DEFAULT_TOL = {4: 1e-4, 8: 1e-7}  # the default `tol` for float32 and float64, by item size
# At a solution, a Newton step may change a variable by at most STEP_FACTOR·tol of its magnitude. A
# smaller factor gives a more accurate x, but rejects more solutions of ill-conditioned problems.
STEP_FACTOR = 30
# Beyond this size x may be diverging along a ray, so a value of f that is lost in rounding error is
# not taken as a sign of a minimum.
DIVERGENCE_SIZE = 1e6
# A relative change counts as zero below this fraction of the tolerance, so that it uses up little
# of the tolerance, or below this multiple of ε, where it cannot be told from rounding error.
NEGLIGIBLE_PART_OF_TOL, NEGLIGIBLE_ROUNDOFF = 1e-3, 10
# The least relative decrease of f that counts as progress if a function has a kink (a point where
# abs, max, min or a norm is not differentiable). Steps along a kink can make tiny gains for a long
# time. A larger value reports that stall sooner, but may cut slow progress short.
LEAST_DECREASE_WITH_KINKS = 1e-4


class Tolerances(NamedTuple):
    """The relative tolerance and two absolute ones. An absolute one is negative if not given."""

    relative: Array
    stationarity: Array
    feasibility: Array


def given(
    tol: ArrayLike | None,
    stationarity: ArrayLike | None,
    feasibility: ArrayLike | None,
    to: DTypeLike,
) -> Tolerances:
    """The user's tolerances, checked, with their defaults, in the dtype `to`."""

    def checked(value: ArrayLike | None, name: str, default: float) -> Array:
        return xp.cast(default if value is None else number(value, name, inclusive=True), to)

    return Tolerances(
        checked(tol, "tol", DEFAULT_TOL[np.dtype(to).itemsize]),
        checked(stationarity, "stationarity_tol", -1),
        checked(feasibility, "feasibility_tol", -1),
    )


def relative_only(tol: Tolerances) -> Tolerances:
    """The tolerances without the absolute ones."""
    none = xp.like(-1, tol.relative)
    return Tolerances(tol.relative, none, none)


def ratio(residual: Array, limit: Array) -> Array:
    """residual / limit, where 0/0 gives 0 and NaN gives ∞. A ratio of at most 1 passes a test."""
    return xp.where(residual == 0, 0, xp.fmin(residual / limit, np.inf))


def default_magnitude(x: Array) -> float:
    """The typical magnitude of a variable, in the user's units, if nothing else sets one."""
    return float(xp.eps(x) ** (1 / 3))


def negligible_fraction(tol: Tolerances) -> Array:
    """The fraction of a magnitude, such as ‖x‖, that counts as zero beside it. At most tol."""
    return xp.minimum(
        xp.maximum(
            NEGLIGIBLE_PART_OF_TOL * tol.relative, NEGLIGIBLE_ROUNDOFF * xp.eps(tol.relative)
        ),
        tol.relative,
    )


def least_decrease(problem: Problem, eps: float) -> float:
    """The least relative decrease of f that counts as progress."""
    return float(max(eps**0.5, LEAST_DECREASE_WITH_KINKS if problem.kinks else 0))
