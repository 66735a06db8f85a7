"""What a model supplies to the rounds, and the limits on its duality gap."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from jaspal._backend.blas import Host
from jaspal._core.options import Options
from jaspal._core.solution import Solution
from jaspal.models._factored.spectrum import Operator

Precision: TypeAlias = np.dtype[np.floating[Any]]

# No relative gap can close at an optimum of 0. So a value counts as 0 if it is below both `tol` and
# a fraction of ‖C‖·tr X: this part of `tol`, or this multiple of ε if that is more.
ZERO_PART_OF_TOL, ZERO_ROUNDOFF = 1e-3, 100


class Dual(NamedTuple):
    """Multipliers y, with what their bound needs."""

    multipliers: Host
    value: float  # −⟨b, y⟩
    slack: Operator  # S = C + 𝒜*(y)


class Point(NamedTuple):
    """The measures of a factor Y and its multipliers, with the violation r = 𝒜(YYᵀ) − b."""

    value: float  # ⟨C, X⟩
    trace: float  # tr X, or the trace bound if X = 0 is feasible and so tr X gives no scale
    infeasibility: float  # r relative to its scale; the point is feasible if this is at most `tol`
    weighted_violation: float  # ⟨y, r⟩
    dual: Dual
    dual_without_cost: Dual | None  # the same multipliers for C = 0; None if r is always 0

    @property
    def correction(self) -> float:
        """An estimate of the most that the value changes if r is removed.

        To first order the change is ⟨y, r⟩. If no feasible X is positive definite, as with the row
        1ᵀX1 = 0, the optimum commonly varies as the root of r, and the change is twice as large.
        """
        return 2 * self.weighted_violation


class Targets(NamedTuple):
    """What one round asks of `solve`."""

    residual: float  # the limit on ‖SY‖/‖Y‖, which is in the units of an eigenvalue of S
    violation: float  # the limit on ‖r‖
    trace: float  # the expected tr X
    margin: float  # the amount by which the eigenvalues of S should be positive

    @property
    def stationarity(self) -> float:
        """The limit on the gradient of the Lagrangian, which is 2SY."""
        return 2 * self.residual * self.trace**0.5


class Controls(NamedTuple):
    """The arguments of `solve` that a round sets, apart from the problem and the tolerances."""

    max_iterations: int
    time_limit: float
    options: Options
    callback: Callable[[Solution], object] | None


class Relaxation(Protocol):
    """A semidefinite program, stated in the factor."""

    dtype: Precision  # the precision of the products with the slack
    trace: float  # the trace bound τ
    max_rank: int  # some solution has a lower rank, unless this is the order of X
    cost_norm: float  # an estimate of the spectral norm of C
    rhs_norm: float  # the scale of ‖r‖
    unit: float  # the factor that converts a value or a bound to the user's objective

    def solve(
        self, Y: Host, warm_start: Solution | None, targets: Targets, controls: Controls
    ) -> Solution:
        """Solve at the rank of Y, from Y and from the multipliers of `warm_start`."""

    def measure(self, solution: Solution) -> Point: ...

    def to_user(self, solution: Solution) -> Solution:
        """The solution in the user's units."""


def rank_limit(order: int, constraints: int) -> int:
    """One more than the largest r with r(r + 1)/2 ≤ `constraints`, and at most the order.

    Some solution has at most the rank r (Barvinok, 1995; Pataki, 1998).
    """
    return min(order, int(((8 * constraints + 1) ** 0.5 - 1) / 2) + 1)


def lower_bound(dual: Dual, trace: float, least_eigenvalue: float) -> float:
    """The bound on the optimum that follows from a lower bound on the slack's least eigenvalue."""
    return dual.value + trace * min(least_eigenvalue, 0)


def gap(point: Point, bound: float) -> float:
    """The width of the interval that holds the bound, the value and the corrected value."""
    return float(np.ptp([bound, point.value, point.value + point.correction]))


def gap_limit(relaxation: Relaxation, point: Point, tol: float) -> float:
    """The largest gap with which the point succeeds."""
    fraction = max(ZERO_PART_OF_TOL * tol, ZERO_ROUNDOFF * float(np.finfo(relaxation.dtype).eps))
    zero = min(tol, fraction * relaxation.cost_norm * point.trace)
    return zero if abs(point.value) <= zero else tol * abs(point.value)
