"""FISTA with restarts, which minimises the violation of the constraints for `diagnosis`.

A certificate needs the least violation down to its rounding error, which this monotone method
reaches steadily. The gradient at the extrapolated point is extrapolated from the last two, so a
trial needs one gradient, and evaluates the constraints only inside the domain of h.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.subproblem import value_noise
from jaspal._backend import flow, xp

MIN_L_FACTOR = 0.98  # an accepted step lowers L to no less than this fraction
MIN_L = (
    1e-3  # the rows are normalised, so a smaller curvature would only give needlessly long steps
)


class Objective(NamedTuple):
    value_and_gradient: Callable[[Array], tuple[Array, Array]]
    project: Callable[[Array], Array]


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    u: Array  # the gradient plus the normal that the projection yielded


class Iterate(NamedTuple):
    point: Point
    L: Array  # the estimate of the curvature
    trials: Array
    has_moved: Array  # a trial has been accepted
    move: Array  # the change of x in the last trial
    change: Array  # the change of the gradient in the last trial
    run: Array  # the steps since the momentum was last restarted


def begin(x: Array) -> Iterate:
    """An iterate with an infinite value and no gradient, so that the first trial projects x."""
    zero, zeros = xp.like(0, x), xp.full_like(x, 0)
    point = Point(x, zero + np.inf, zeros, zeros)
    return Iterate(point, zero + 1, xp.ZERO, xp.NO, zeros, zeros, zero)


def step(objective: Objective, state: Iterate) -> Iterate:
    """One trial: a projected gradient step from the extrapolated point, and a new estimate of L."""
    old, L, beta = state.point, state.L, state.run / (state.run + 1.5)
    xt = old.x + xp.where(beta > 0, beta * state.move, 0)
    gradient_t = old.gradient + xp.where(beta > 0, beta * state.change, 0)
    forward = xt - gradient_t / L
    new = objective.project(forward)
    value, gradient = objective.value_and_gradient(new)

    u = gradient + L * (forward - new)
    move, change, d = xp.together(new - old.x, gradient - old.gradient, new - xt)
    dd, curvature, uu, yy = xp.dots((d, d), (gradient - gradient_t, d), (u, u), (new, new))
    curvature = xp.where(state.has_moved, curvature, 0)
    dd += xp.eps(L) ** 2 * yy + np.finfo(L.dtype).tiny
    finite, noise = xp.isfinite(value + uu), value_noise(value, old.value, L, yy)
    accepted = finite & (value <= old.value + noise) & (curvature <= 2 * L * dd)

    # With momentum a rejection may be the momentum's fault, so L rises less.
    no_momentum = state.run == 0
    highest = xp.where(no_momentum, 10 * L, 2 * L)
    lowest = xp.where(accepted, MIN_L_FACTOR * L, xp.where(no_momentum, 2 * L, L))
    L = xp.where(finite, xp.clip(1.1 * curvature / dd, lowest, highest), 2 * lowest)
    return Iterate(
        flow.choose(accepted, Point(new, value, gradient, u), old),
        xp.maximum(L, MIN_L),
        state.trials + 1,
        state.has_moved | accepted,
        move,
        change,
        xp.where(accepted & state.has_moved, state.run + 1, 0),
    )
