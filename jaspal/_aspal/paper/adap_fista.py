"""ADAP-FISTA: Appendix A of Sujanani and Monteiro, with the constants of their Section 4.

The letters are the paper's: y is the iterate, x the auxiliary sequence, x̃ (`xt`) their mix,
and A and τ (`tau`) the sums of the weights a. Where the published runs differ from the text,
this follows the runs.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import subproblem
from jaspal._aspal.subproblem import FAILED, RUNNING, Carries, Iterate, Point, Subproblem
from jaspal._backend import flow, xp

SIGMA = 0.1
MU = 0.25
CHI = 0.5005
CHI_OF_FAILURE = 0.001  # the text has CHI here too
BETA = 1.25


class Memory(NamedTuple):
    x: Array
    A: Array
    tau: Array


def remember(point: Point) -> Memory:
    return Memory(point.x, xp.like(0, point.x), xp.like(1, point.x))


def begin(point: Point, L: Array, carry: Carries = ()) -> Iterate:
    return Iterate(point, L, RUNNING, xp.ZERO, xp.ZERO, xp.NO, remember(point), carry)


def step(sub: Subproblem, state: Iterate) -> Iterate:
    x, A, tau = state.memory
    y, L = state.point.x, state.L

    # Step 2: a trial point, and the line search. The text has L − μ for L in a and s.
    a = (tau + xp.sqrt(tau**2 + 4 * tau * A * L)) / (2 * L)
    xt = y + a / (A + a) * (x - y)
    value_t, gradient_t, _ = sub.smooth(xt)
    forward = xt - gradient_t / L
    new, value_n, carry = sub.prox(forward, 1 / L, state.carry)
    value_s, gradient, parts = sub.smooth(new)

    d, moved, u = new - xt, new - sub.centre, gradient + L * (forward - new)
    dd, slope, curvature, uu, mm, yy = xp.dots(
        (d, d), (gradient_t, d), (gradient - gradient_t, d), (u, u), (moved, moved), (new, new)
    )
    # The paper compares values. Where they agree to √ε their difference is mostly rounding
    # and L would grow without end, so the gradients give the curvature instead.
    close = abs(value_s - value_t) <= xp.eps(L) ** 0.5 * abs(value_t)
    close |= L * dd <= subproblem.value_noise(value_s, value_t, L, yy)
    excess = xp.where(close, curvature / 2, value_s - value_t - slope)
    finite = xp.isfinite(value_s + uu)
    accepted = (excess <= (1 - CHI) * L / 2 * dd) & finite

    # Step 3.
    s = L * a
    memory = Memory((MU * a * new + tau * x + s * d) / (tau + a * MU), A + a, tau + a * MU)

    # Steps 4 and 5: the failure test, then the relative-error test. The failure test allows
    # for rounding in d, which A would otherwise magnify into a false failure.
    failed = mm < CHI_OF_FAILURE * memory.A * L * (dd - xp.eps(L) ** 2 * yy)
    outcome = xp.where(failed, FAILED, subproblem.outcome(sub, uu, mm, yy, L))

    point = Point(new, value_s + value_n, value_n, gradient, u, parts)
    taken = state._replace(point=point, outcome=outcome, steps=state.steps + 1, memory=memory)
    rejected = state._replace(
        point=flow.choose(finite, point, state.point),  # the text keeps y
        L=BETA * L,
        undefined=state.undefined | ~finite,
        outcome=xp.where(xp.isfinite(L * L), RUNNING, FAILED),
        # If x̃ has left the domain of f, no L brings it back: the momentum is dropped.
        memory=flow.choose(xp.isfinite(value_t + slope), state.memory, remember(state.point)),
    )
    return flow.choose(accepted, taken, rejected)._replace(trials=state.trials + 1, carry=carry)
