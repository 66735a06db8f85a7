"""The tolerances of a solve, and the limits that both methods derive from them."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaspal._backend import xp
from jaspal._core.options import number

DEFAULT_TOL = {4: 1e-4, 8: 1e-7}  # the default `tol` for float32 and float64, by item size
# A relative change counts as zero below this fraction of the tolerance, so that it uses up little
# of the tolerance, or below this multiple of ε, where it cannot be told from rounding error.
NEGLIGIBLE_PART_OF_TOL, NEGLIGIBLE_ROUNDOFF = 1e-3, 10
# The rounding error of a constraint's value, and of a sum of many terms such as an entry of the
# stationarity residual, in ε times the magnitude of the terms. With less, a solve may stall on
# roundoff. With more, a real residual may pass.
CONSTRAINT_ROUNDING, ROUNDING = 4, 100
ACCEPTABLE_FACTOR = 3  # by which the acceptable limit loosens the change of x that counts as zero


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
    """The typical magnitude of a variable, in the user's units, if nothing else sets one.

    ε^⅓ is small beside an ordinary variable, and keeps the limits of the tests positive at x = 0.
    """
    return float(xp.eps(x) ** (1 / 3))


def negligible_fraction(tol: Tolerances) -> Array:
    """The fraction of a magnitude, such as ‖x‖, that counts as zero beside it. At most tol."""
    return xp.minimum(
        xp.maximum(
            NEGLIGIBLE_PART_OF_TOL * tol.relative, NEGLIGIBLE_ROUNDOFF * xp.eps(tol.relative)
        ),
        tol.relative,
    )


def feasibility_limit(
    tol: Tolerances, values: Array, length: Array, norms: Array, scaled: Array, terms: Array
) -> Array:
    """The violation that the relative test allows each constraint.

    The limit is the fraction tol of the constraint's value and of its size, plus the rounding error
    of its `terms`. The size is the norm of its gradient times the `length` of x, counted up to 1.
    The size is at most that in the `scaled` variables, or a variable in tiny units would loosen it.
    """
    size = xp.minimum(xp.clip(length, default_magnitude(values), 1) * norms, scaled)
    rounding = xp.minimum(CONSTRAINT_ROUNDING * xp.eps(values), tol.relative)
    return tol.relative * (abs(values) + size) + rounding * terms


def stationarity_limits(
    tol: Tolerances, free: Array, active: Array, terms: Array, curvature: Array, change: Array
) -> tuple[Array, Array]:
    """The target for the stationarity residual, and the looser limit for an acceptable point.

    The target is the fraction tol of the gradient on the `free` variables, plus the rounding error
    of all the `terms` of the residual, plus the effect of a relative `change` of x that counts as
    zero. `curvature` is |∇²f|·|x|. The looser limit also counts the gradient that `active` bounds
    balance. The arguments may be norms, or vectors with an entry for each variable.
    """
    rounding = xp.minimum(ROUNDING * xp.eps(terms), tol.relative)
    target = tol.relative * free + rounding * terms + change * curvature
    zero = negligible_fraction(tol)
    more_change = xp.minimum((ACCEPTABLE_FACTOR - 1) * zero, tol.relative - zero)
    return target, target + tol.relative * active + more_change * curvature
