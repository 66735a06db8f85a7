"""The test of the residuals in norm, from gradients alone and with no matrix.

Each scale is measured at the point under test, so a far start loosens nothing, and each
is proportional to f or to its row of A, so their units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._core import tolerances
from jaspal._core.tolerances import Tolerances, default_magnitude, negligible_fraction, ratio
from jaspal._problem.objectives import QuadraticForm
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import Scaling

LONG_SECANT = 0.02  # relative length of the long secant: enough to cross a kink, and still local


def feasibility_error(tol: Tolerances, scaling: Scaling, x: Array, Ax: Array, r: Array) -> Array:
    """The violation r divided by its limit. The relative test takes each constraint on its own."""
    absolute = ratio(xp.norm(r), tol.feasibility)
    if flow.is_known_true(tol.feasibility >= 0):
        return absolute
    length, scaled_length = xp.norms(x, scaling.from_user(x))
    norms, scaled = scaling.row_norms, xp.like(np.inf, x)
    if scaling.scale is not None:
        scaled = xp.maximum(scaled_length, default_magnitude(x)) / xp.sqrt(scaling.weights)
    terms = xp.minimum(length * norms, scaled)  # each is a bound on |A|·|x|
    errors = ratio(abs(r), tolerances.feasibility_limit(tol, Ax, length, norms, scaled, terms))
    return xp.where(tol.feasibility < 0, xp.largest(errors), absolute)


class Limits(NamedTuple):
    """Three limits on ‖w‖. Each is a pair: in the user's and in the scaled variables.

    Both of a pair must hold, so that a variable in large units cannot hide the other residuals.
    """

    target: Array  # the tightest limit, which a solve tries to reach
    acceptable: Array  # a looser limit, for a solve that can get no further
    passing: Array  # tol·(‖∇f‖ + ‖∇²f·x‖), the loosest limit, for `jaspal.check`


def sizes(scaling: Scaling, *gradients: Array) -> Array:
    """The norms of each vector in the user's and in the scaled variables, as in `Limits`."""
    scaled = map(scaling.to_user, gradients)
    return xp.norms(*gradients, *scaled).reshape(2, -1).T


def probes(problem: Problem) -> int:
    """The number of extra gradients that the relative test evaluates."""
    f = problem.f
    return 1 if isinstance(f, QuadraticForm) else int(np.clip(f.function.program.degree - 1, 0, 2))


def _gradient_change(
    problem: Problem, scaling: Scaling, x: Array, gradient: Array, at_least: Array
) -> Array:
    """An estimate of ‖∇²f·x‖: how fast ∇f changes as each entry of x changes in proportion.

    It comes from secants whose relative length is `at_least` or more.
    """
    if not (count := probes(problem)):
        return xp.zeros((2,), x)
    direction = xp.pseudorandom(x) * x
    if not problem.h.is_convex:  # on a sphere, an entry near 0 is no smaller a variable than others
        typical = problem.h.equalise_within_terms(abs(x))
        direction += xp.pseudorandom(x, 1) * xp.eps(x) ** 0.25 * typical

    def secant(delta: Array) -> Array:
        moved = problem.f.value_and_gradient(x + delta * direction)[1]
        return sizes(scaling, xp.finite_part(moved - gradient))[0] / delta

    # A kink (a point where f is not differentiable) would inflate a short secant, and a steep rise
    # of f nearby would inflate a long one. So the smaller estimate is used.
    deltas = xp.maximum(at_least, np.array([xp.eps(x) ** 0.5, LONG_SECANT], x.dtype))
    return secant(deltas[1]) if count == 1 else xp.minimum(*flow.each(secant, deltas))


def stationarity_limits(
    tol: Tolerances,
    problem: Problem,
    scaling: Scaling,
    x: Array,
    p: Array,
    gradient: Array,
    s: Array,
) -> Limits:
    """The limits at x, where `s` is the subgradient of h within the residual."""

    def relative() -> Limits:
        h, eps, small = problem.h, xp.eps(x), negligible_fraction(tol)
        terms = abs(gradient) if h.is_set else abs(gradient) + abs(s)
        # The gradients of the penalties may cancel each other, so they get random signs.
        if not problem.S.is_set:
            terms += abs(problem.A.pullback(x, xp.pseudorandom(p) * p))
        whole, moving = sizes(
            scaling, terms, xp.where(h.free(x), terms, 0) if h.separable else terms
        )

        # At a solution where x and ∇f vanish there is no magnitude to compare with, so a fixed tiny
        # distance serves. The secant spans that whole distance: a shorter one, extrapolated, would
        # give a huge limit where the gradient is singular.
        tiny = tol.relative * eps**0.5 / xp.maximum(xp.norm(x), eps**2)
        change = _gradient_change(problem, scaling, x, gradient, tiny)

        target, acceptable = tolerances.stationarity_limits(
            tol, moving, whole - moving, whole, change, small + tiny / 2
        )
        passing = xp.maximum(target, tol.relative * (whole + change))
        return Limits(target, xp.minimum(acceptable, passing), passing)

    absolute = xp.stack([tol.stationarity, xp.like(np.inf, x)])
    return flow.cond(tol.stationarity < 0, relative, lambda: Limits(*[absolute] * 3))
