"""The test for success. `docs/statuses.md` states it for users.

Each scale is measured at the point under test, so a far start loosens nothing, and each
is proportional to f or to its row of A, so their units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaspal._base import flow, xp
from jaspal._method.options import number
from jaspal._problem.problem import Problem

DEFAULT_TOL = {4: 1e-4, 8: 1e-7}  # by the bytes of a number
PROBES = 2  # gradients that the relative test evaluates


class Tolerances(NamedTuple):
    """An absolute tolerance that is negative was not given."""

    relative: Array
    stationarity: Array
    feasibility: Array


def given(
    tol: ArrayLike | None,
    stationarity: ArrayLike | None,
    feasibility: ArrayLike | None,
    to: DTypeLike,
) -> Tolerances:
    def checked(value: ArrayLike | None, name: str, default: float) -> Array:
        return xp.cast(default if value is None else number(value, name, inclusive=True), to)

    return Tolerances(
        checked(tol, "tol", DEFAULT_TOL[np.dtype(to).itemsize]),
        checked(stationarity, "stationarity_tol", -1),
        checked(feasibility, "feasibility_tol", -1),
    )


def ratio(residual: Array, limit: Array) -> Array:
    """residual / limit, with 0/0 = 0 and NaN = ∞: at most 1 passes."""
    return xp.where(residual == 0, 0, xp.fmin(residual / limit, np.inf))


def feasibility_error(
    tol: Tolerances, row_norms: Array, length: Array, Ax: Array, r: Array
) -> Array:
    """The violation r over its limit, given ‖x‖. The relative test judges each row on its own."""
    absolute = ratio(xp.norm(r), tol.feasibility)
    if flow.surely(tol.feasibility >= 0):
        return absolute
    per_norm = tol.relative * xp.clip(length, xp.eps(r) ** (1 / 3), 1)
    per_norm += xp.minimum(4 * xp.eps(r), tol.relative) * length
    errors = ratio(abs(r), tol.relative * abs(Ax) + per_norm * row_norms)
    return xp.where(tol.feasibility < 0, xp.largest(errors), absolute)


def _bend(problem: Problem, x: Array, gradient: Array, at_least: Array) -> tuple[Array, Array]:
    """How fast ∇f changes as each entry of x changes in proportion, and that weighted by x."""
    direction = xp.scatter(x) * x

    def secant(delta: Array) -> Array:
        change = xp.finite_part(problem.f.value_and_gradient(x + delta * direction)[1] - gradient)
        return xp.norms(change, change * x) / delta

    # A kink would inflate a short secant, and a steep wall nearby a long one.
    short, long = flow.each(
        secant, xp.maximum(at_least, np.array([xp.eps(x) ** 0.5, 0.02], x.dtype))
    )
    plain, weighted = xp.minimum(short, long)
    return plain, weighted


class Limits(NamedTuple):
    """Bounds on ‖w‖, from the tightest.

    The loosest can pass a poor point when the Hessian is badly conditioned, or when the
    gradient is large only where a bound absorbs it. So the solver holds itself to more.
    """

    aim: Array
    settle: Array  # for a solve that can get no further
    passing: Array  # tol·(‖∇f‖ + ‖∇²f·x‖), for `check`


def stationarity_limits(
    tol: Tolerances, problem: Problem, x: Array, gradient: Array, s: Array, w: Array
) -> Limits:
    """The limits at x, where `s` is the subgradient of h within the residual w."""

    def relative() -> Limits:
        h, eps = problem.h, xp.eps(x)
        terms = abs(gradient) if h.is_set else abs(gradient) + abs(s)
        active = h.tangent(x, terms) if h.separable else terms
        vectors = terms, active, x, w, terms * x, w * x
        whole, moving, length, size, weighted_whole, weighted_size = xp.norms(*vectors)

        # At a solution where x and ∇f vanish nothing has a size, so a fixed tiny distance
        # serves. It is probed at full length, which a singular gradient does not survive.
        tiny = tol.relative * eps**0.5 / xp.maximum(length, eps**2)
        bend, weighted_bend = _bend(problem, x, gradient, tiny)

        fine = xp.minimum(xp.maximum(1e-3 * tol.relative, 10 * eps), tol.relative)
        rounding = xp.minimum(100 * eps, tol.relative) * whole
        aim = tol.relative * moving + rounding + (fine + tiny / 2) * bend
        settle = tol.relative * whole + xp.minimum(3 * fine, tol.relative) * bend
        limits = aim, settle, tol.relative * (whole + bend)

        # A variable in huge units has a tiny gradient, which hides in a norm. So w∘x, which
        # has no such units, must pass a looser test of the same form.
        allowed = tol.relative * weighted_whole + (tol.relative + tiny) * weighted_bend
        allowed = 100 * allowed + rounding * length
        cap = xp.where(weighted_size > allowed, size * (allowed / weighted_size), np.inf)
        return Limits(*(xp.minimum(xp.maximum(aim, limit), cap) for limit in limits))

    return flow.cond(tol.stationarity < 0, relative, lambda: Limits(*[tol.stationarity] * 3))
