"""The problem that an inner solver is given, and the state that it returns.

Minimise ψ = ψ_s + ψ_n from the centre z, until a point y and a residual
u ∈ ∇ψ_s(y) + ∂ψ_n(y) pass the relative-error test ‖u‖ ≤ σ‖y − z‖.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._base import flow, xp
from jaspal.prox._term import Carry

RUNNING, SOLVED, AT_ROUNDING, FAILED, UNSTARTED = map(xp.count, range(5))

Carries: TypeAlias = tuple[Carry, ...]


class Subproblem(NamedTuple):
    smooth: Callable[[Array], tuple[Array, Array, tuple[Array, ...]]]  # ψ_s, ∇ψ_s and their parts
    prox: Callable[[Array, Array, Carries], tuple[Array, Array, Carries]]  # of step·ψ_n, and ψ_n
    centre: Array
    sigma: float
    negligible: Array | float = 0.0  # a residual this small counts as zero
    creep: float = 0.0  # a trial that gains only this part of ψ may be creeping along a kink

    def is_gain(self, new: Array, old: Array, noise: Array, trials: Array | int = 1) -> Array:
        """Whether ψ has fallen by enough for the cost of so many trials."""
        return new < old - (noise + trials * self.creep * abs(new) if self.creep else noise)


class Point(NamedTuple):
    x: Array
    value: Array  # ψ
    nonsmooth: Array  # ψ_n
    gradient: Array  # of ψ_s
    u: Array
    parts: tuple[Array, ...] = ()  # what the caller would otherwise have to evaluate again


class Iterate(NamedTuple):
    point: Point
    L: Array  # the estimate of the curvature of ψ_s
    outcome: Array
    trials: Array  # prox evaluations
    steps: Array  # accepted trials
    undefined: Array  # a trial met NaN or infinity
    memory: tuple[Array, ...]  # what the solver keeps besides
    carry: Carries  # and what the prox keeps
    exact: Array = xp.YES  # the point's u is from an exact prox
    ending: Array = xp.NO  # or else it would have ended the solve


class Solver(NamedTuple):
    """A first-order method. One `step` is one trial of its line search."""

    remember: Callable[[Point], tuple[Array, ...]]  # its memory at the start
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
    """How a solve stands, given the squares of ‖u‖, ‖y − z‖ and ‖y‖.

    A residual below ε·L‖y‖ is the rounding error of y itself, so no step can reduce it.
    """
    solved = (uu <= sub.sigma**2 * moved) | (uu <= sub.negligible * sub.negligible)
    rounding = xp.eps(uu) / 2 * L
    at_rounding = uu <= rounding * xx * rounding
    return flow.first((solved, SOLVED), (at_rounding, AT_ROUNDING), otherwise=RUNNING)
