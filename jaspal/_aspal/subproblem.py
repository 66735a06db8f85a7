"""The problem that an inner solver is given, and the state that it returns.

Minimise ψ = ψ_s + ψ_n from the centre z, until a point y and a residual
u ∈ ∇ψ_s(y) + ∂ψ_n(y) pass the relative-error test ‖u‖ ≤ σ‖y − z‖.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._backend import flow, xp
from jaspal.prox._term import Carry

# The outcomes of an inner solve. AT_ROUNDING means that roundoff prevents further progress, and
# FAILED that the solve met strong nonconvexity or could take no step.
RUNNING, SOLVED, AT_ROUNDING, FAILED, UNSTARTED = map(xp.count, range(5))

Carries: TypeAlias = tuple[Carry, ...]


class Subproblem(NamedTuple):
    """The functions and the stopping rule that an inner solver needs."""

    # Returns ψ_s, ∇ψ_s and `Point.parts`.
    smooth: Callable[[Array], tuple[Array, Array, tuple[Array, ...]]]
    # Returns the prox of step·ψ_n, the value of ψ_n there, and the new carry.
    prox: Callable[[Array, Array, Carries], tuple[Array, Array, Carries]]
    centre: Array
    sigma: float
    negligible: Array | float = 0.0  # a residual this small counts as zero
    # A relative decrease of ψ per trial that is too small to count; steps along a kink of f (a
    # point where f is not differentiable) can make such decreases without end.
    min_decrease: float = 0.0

    def is_gain(self, new: Array, old: Array, noise: Array, trials: Array | int = 1) -> Array:
        """Whether ψ has fallen by more than roundoff, and by enough for this many trials."""
        if not self.min_decrease:
            return new < old - noise
        return new < old - (noise + xp.like(trials, new) * self.min_decrease * abs(new))


class Point(NamedTuple):
    """A point with the value, gradient and residual of the subproblem there."""

    x: Array
    value: Array  # ψ
    nonsmooth: Array  # ψ_n
    gradient: Array  # ∇ψ_s
    u: Array  # the residual, in ∇ψ_s + ∂ψ_n
    parts: tuple[Array, ...] = ()  # what the caller would otherwise have to evaluate again


class Iterate(NamedTuple):
    """The state of an inner solve."""

    point: Point
    L: Array  # the estimate of the curvature of ψ_s
    outcome: Array
    trials: Array  # prox evaluations
    steps: Array  # accepted trials
    undefined: Array  # a trial met NaN or infinity
    memory: tuple[Array, ...]  # the solver's own state, such as its momentum
    carry: Carries  # what the prox keeps from one call to the next
    exact: Array = xp.YES  # the residual u of the point comes from an exact prox
    # An inexact prox would have ended the solve, so the next prox must be exact.
    ending: Array = xp.NO


class Solver(NamedTuple):
    """A first-order method. One `step` is one trial of its line search."""

    # Returns the solver's memory at the starting point.
    remember: Callable[[Point], tuple[Array, ...]]
    step: Callable[[Subproblem, Iterate], Iterate]
    sigma: float
    gradients_per_trial: int

    def begin(self, point: Point, L: Array, carry: Carries = ()) -> Iterate:
        return Iterate(point, L, RUNNING, xp.ZERO, xp.ZERO, xp.NO, self.remember(point), carry)


def value_noise(a: Array, b: Array, L: Array, xx: Array) -> Array:
    """A bound on the rounding error in the difference of two values of ψ; `xx` is ‖x‖².

    The term in L covers a value that is small because large terms cancel inside it.
    """
    return 8 * xp.eps(a) * (abs(a) + abs(b) + L * xx)


def outcome(sub: Subproblem, uu: Array, moved: Array, xx: Array, L: Array) -> Array:
    """The outcome of an inner solve so far, given the squares of ‖u‖, ‖y − z‖ and ‖y‖.

    A residual below ε·L‖y‖ comes from the rounding error of y itself, so no step can reduce it.
    """
    solved = (uu <= sub.sigma**2 * moved) | (uu <= sub.negligible * sub.negligible)
    rounding = xp.eps(uu) / 2 * L
    at_rounding = uu <= rounding * xx * rounding
    return flow.first((solved, SOLVED), (at_rounding, AT_ROUNDING), otherwise=RUNNING)
