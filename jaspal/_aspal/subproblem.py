"""The problem that an inner solver is given, and the state that it returns.

Minimise ψ = ψ_s + ψ_n from the centre z, until a point y and a residual
u ∈ ∇ψ_s(y) + ∂ψ_n(y) pass the relative-error test ‖u‖ ≤ σ‖y − z‖.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._backend import flow, xp
from jaspal._core.solution import Steps
from jaspal.prox._term import Carry

# The outcomes of an inner solve. AT_ROUNDING means that roundoff prevents further progress, and
# FAILED that the solve met strong nonconvexity or could take no step.
RUNNING, SOLVED, AT_ROUNDING, FAILED, UNSTARTED = map(xp.count, range(5))

Carries: TypeAlias = tuple[Carry, ...]


class Centre(NamedTuple):
    """What defines a subproblem, besides the step sizes λ and c."""

    z: Array  # the prox centre, scaled
    p: Array  # the multipliers
    weight: Array  # the weight of f: 1, or 0 when only a feasible point is wanted


class Subproblem(NamedTuple):
    """The functions and the stopping rule that an inner solver needs."""

    # Returns ψ_s, ∇ψ_s and `Point.parts`.
    smooth: Callable[[Array], tuple[Array, Array, tuple[Array, ...]]]
    # Returns the prox of step·ψ_n, the value of ψ_n there, and the new carry.
    prox: Callable[[Array, Array, Carries], tuple[Array, Array, Carries]]
    centre: Array
    sigma: float
    negligible: Array | float = 0.0  # a residual this small counts as zero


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


def of(model: Model, centre: Centre, steps: Steps, sigma: float) -> Subproblem:
    """ψ_s = λ(L_c(·, p) − h) + ½‖· − z‖² and ψ_n = λh, in the scaled variables."""
    (f, _, A, *_), scaling, (lam, c, _) = model.problem, model.scaling, steps

    def smooth(y: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        x, move = scaling.to_user(y), y - centre.z
        value, gradient = f.value_and_gradient(x)
        added = model.augmentation(A(x), centre.p, c)
        psi = lam * (centre.weight * value + added.value) + xp.matmul(move, move) / 2
        slope = centre.weight * gradient + A.pullback(x, added.multipliers)
        return psi, move + lam * scaling.to_user(slope), (value, gradient)

    def prox(v: Array, step: Array, carry: Carries) -> tuple[Array, Array, Carries]:
        y, value, carry = model.prox(v, lam * step, carry)
        return y, lam * value, carry

    return Subproblem(smooth, prox, centre.z, sigma)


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
