"""The test of the residuals, which a point must pass before it is examined.

Each scale is measured at the point under test, so a far start loosens nothing, and each
is proportional to f or to its row of A, so their units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaspal._base import flow, xp
from jaspal._method.options import number
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Form
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import Scaling

DEFAULT_TOL = {4: 1e-4, 8: 1e-7}  # by the bytes of a number
CLOSE = 30  # times the tolerance, the part of a variable by which a Newton step may move it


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


def relative_only(tol: Tolerances) -> Tolerances:
    none = xp.like(-1, tol.relative)
    return Tolerances(tol.relative, none, none)


def ratio(residual: Array, limit: Array) -> Array:
    """residual / limit, with 0/0 = 0 and NaN = ∞: at most 1 passes."""
    return xp.where(residual == 0, 0, xp.fmin(residual / limit, np.inf))


def feasibility_error(tol: Tolerances, scaling: Scaling, x: Array, Ax: Array, r: Array) -> Array:
    """The violation r over its limit. The relative test judges each row on its own."""
    absolute = ratio(xp.norm(r), tol.feasibility)
    if flow.surely(tol.feasibility >= 0):
        return absolute
    least, rounding = xp.eps(r) ** (1 / 3), xp.minimum(4 * xp.eps(r), tol.relative)
    length, scaled_length = xp.norms(x, scaling.from_user(x))
    size = (tol.relative * xp.clip(length, least, 1) + rounding * length) * scaling.row_norms
    if scaling.scale is not None:  # or a variable in tiny units would excuse its rows
        size = xp.minimum(
            size, tol.relative * xp.maximum(scaled_length, least) / xp.sqrt(scaling.weights)
        )
    errors = ratio(abs(r), tol.relative * abs(Ax) + size)
    return xp.where(tol.feasibility < 0, xp.largest(errors), absolute)


def fine(tol: Tolerances) -> Array:
    """The part of ‖x‖ that counts as nothing beside it."""
    return xp.minimum(xp.maximum(1e-3 * tol.relative, 10 * xp.eps(tol.relative)), tol.relative)


class Limits(NamedTuple):
    """Bounds on ‖w‖, from the tightest. Each is a pair: in the user's and the scaled variables."""

    aim: Array
    settle: Array  # for a solve that can get no further
    passing: Array  # tol·(‖∇f‖ + ‖∇²f·x‖), for `check`


def sizes(model: Model, *gradients: Array) -> Array:
    """For each, the pair of norms that `Limits` bound."""
    scaled = map(model.scaling.to_user, gradients)
    return xp.norms(*gradients, *scaled).reshape(2, -1).T


def probes(problem: Problem) -> int:
    """The gradients that the relative test evaluates."""
    f = problem.f
    return 1 if isinstance(f, Form) else int(np.clip(f.function.program.degree - 1, 0, 2))


def _bend(model: Model, x: Array, gradient: Array, at_least: Array) -> Array:
    """How fast ∇f changes as each entry of x changes in proportion."""
    if not (count := probes(model.problem)):
        return xp.zeros((2,), x)
    direction = xp.scatter(x) * x

    def secant(delta: Array) -> Array:
        moved = model.problem.f.value_and_gradient(x + delta * direction)[1]
        return sizes(model, xp.finite_part(moved - gradient))[0] / delta

    # A kink would inflate a short secant, and a steep wall nearby a long one.
    deltas = xp.maximum(at_least, np.array([xp.eps(x) ** 0.5, 0.02], x.dtype))
    return secant(deltas[1]) if count == 1 else xp.minimum(*flow.each(secant, deltas))


def stationarity_limits(
    tol: Tolerances, model: Model, x: Array, p: Array, gradient: Array, s: Array
) -> Limits:
    """The limits at x, where `s` is the subgradient of h within the residual."""

    def relative() -> Limits:
        h, eps, small = model.problem.h, xp.eps(x), fine(tol)
        terms = abs(gradient) if h.is_set else abs(gradient) + abs(s)
        if not model.problem.S.is_set:  # the forces of penalties may cancel among themselves
            terms += abs(model.problem.A.pull(x, xp.scatter(p) * p))
        whole, moving = sizes(model, terms, xp.where(h.free(x), terms, 0) if h.separable else terms)

        # At a solution where x and ∇f vanish nothing has a size, so a fixed tiny distance
        # serves. It is probed at full length, which a singular gradient does not survive.
        tiny = tol.relative * eps**0.5 / xp.maximum(xp.norm(x), eps**2)
        bend = _bend(model, x, gradient, tiny)

        rounding = xp.minimum(100 * eps, tol.relative) * whole
        aim = tol.relative * moving + rounding + (small + tiny / 2) * bend
        settle = tol.relative * whole + xp.minimum(3 * small, tol.relative) * bend
        return Limits(aim, xp.maximum(aim, settle), xp.maximum(aim, tol.relative * (whole + bend)))

    absolute = xp.stack([tol.stationarity, xp.like(np.inf, x)])
    return flow.cond(tol.stationarity < 0, relative, lambda: Limits(*[absolute] * 3))


def headway(problem: Problem, eps: float) -> float:
    """The part of its value that f must lose, for that to count. Steps creep along a kink."""
    return float(max(eps**0.5, 1e-4 if problem.kinks else 0))
