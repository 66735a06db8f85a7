"""FISTA with restarts, a falling L and one gradient per trial: the default inner solver.

It departs from ADAP-FISTA in three ways, none of which changes the relative-error test.

- The gradient at the extrapolated point is extrapolated from the last two. That is exact
  for a quadratic, halves the cost, and evaluates f only inside the domain of h. The
  residual u is exact regardless, since any prox yields a subgradient at its output.
- Steps have full length 1/L, and L falls while the curvature allows.
- Descent replaces the failure test. A trial that rises is rejected and restarts the momentum,
  and a solve fails if it moves far along negative curvature, or can take no step. A monotone method
  solves most nonconvex subproblems, so negative curvature alone is no reason to fail.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import subproblem
from jaspal._aspal.subproblem import (
    AT_ROUNDING,
    FAILED,
    RUNNING,
    Iterate,
    Point,
    Solver,
    Subproblem,
)
from jaspal._backend import flow, xp

SIGMA = 0.45  # σ of the relative-error test
MIN_L_FACTOR = 0.98  # an accepted step lowers L to no less than this fraction
FAR_MOVE = 100  # a move of this many times √(1 + ‖z‖²) along negative curvature fails the solve


class Memory(NamedTuple):
    """The state of FISTA. It holds differences: a compiled loop would copy an old iterate twice."""

    move: Array  # the change of x in the last trial
    change: Array  # the change of the gradient in the last trial
    run: Array  # the steps since the momentum was last restarted
    reach: Array  # the squared distance from the centre beyond which the solve may fail
    least: Array  # the least ‖u‖² so far
    idle: Array  # the trials since ‖u‖ or ψ last fell


def remember(point: Point) -> Memory:
    zero, reach = xp.like(0, point.x), FAR_MOVE**2 * (1 + xp.matmul(point.x, point.x))
    return Memory(0 * point.x, 0 * point.x, zero, reach, zero + np.inf, zero)


def after_jump(sub: Subproblem, state: Iterate, concave: Array) -> Iterate:
    """Update the state after a Newton step: drop the momentum, and apply the failure test."""
    memory, move = Memory(*state.memory), state.point.x - sub.centre
    outcome = xp.where(concave & (xp.matmul(move, move) > memory.reach), FAILED, state.outcome)
    return state._replace(outcome=outcome, memory=memory._replace(run=xp.like(0, state.L)))


def momentum(memory: Memory) -> Array:
    return memory.run / (memory.run + 1.5)


def step(sub: Subproblem, state: Iterate) -> Iterate:
    """One trial: a prox-gradient step from the extrapolated point, and a new estimate of L."""
    old, memory, L = state.point, Memory(*state.memory), state.L
    beta = momentum(memory)
    xt = old.x + xp.where(beta > 0, beta * memory.move, 0)
    gradient_t = old.gradient + xp.where(beta > 0, beta * memory.change, 0)
    forward = xt - gradient_t / L
    new, value_n, carry = sub.prox(forward, 1 / L, state.carry)
    value_s, gradient, parts = sub.smooth(new)
    value = value_s + value_n

    d, moved, u = new - xt, new - sub.centre, gradient + L * (forward - new)
    move, change, d = xp.together(new - old.x, gradient - old.gradient, d)
    dd, curvature, uu, mm, yy = xp.dots(
        (d, d), (gradient - gradient_t, d), (u, u), (moved, moved), (new, new)
    )
    noise = subproblem.value_noise(value, old.value, L, yy)
    # An old point of infinite value is only a place to project from, and has no gradient.
    known = old.value < np.inf
    curvature = xp.where(known, curvature, 0)
    dd += xp.eps(L) ** 2 * yy + np.finfo(L.dtype).tiny
    finite = xp.isfinite(value + uu)
    accepted = finite & (value <= old.value + noise) & (curvature <= 2 * L * dd)

    # With momentum a rejection may be the momentum's fault, so L rises less.
    no_momentum = memory.run == 0
    highest = xp.where(no_momentum, 10 * L, 2 * L)
    lowest = xp.where(accepted, MIN_L_FACTOR * L, xp.where(no_momentum, 2 * L, L))
    new_L = xp.where(finite, xp.clip(1.1 * curvature / dd, lowest, highest), 2 * lowest)

    improved = accepted & ((uu < 0.9 * memory.least) | sub.is_gain(value, old.value, noise))
    idle = xp.where(improved, 0, memory.idle + 1)
    stuck = idle > 50 + xp.minimum(2 * xp.sqrt(L), 500)
    outcome = subproblem.outcome(sub, uu, mm, yy, L)
    outcome = flow.first(
        (accepted & (mm > memory.reach) & (curvature < 0), FAILED),
        (accepted & (outcome != RUNNING), outcome),
        (stuck, xp.where(state.steps > 0, AT_ROUNDING, FAILED)),
        otherwise=RUNNING,
    )
    memory = memory._replace(
        move=move,
        change=change,
        run=xp.where(accepted & known, memory.run + 1, 0),
        least=xp.where(improved, xp.minimum(uu, memory.least), memory.least),
        idle=idle,
    )
    point = flow.choose(accepted, Point(new, value, value_n, gradient, u, parts), old)
    steps, undefined = state.steps + xp.count(accepted), state.undefined | ~finite
    trials, flags = state.trials + 1, (state.exact, state.ending)
    return Iterate(point, new_L, outcome, trials, steps, undefined, memory, carry, *flags)


SOLVER = Solver(remember, step, SIGMA, gradients_per_trial=1)
