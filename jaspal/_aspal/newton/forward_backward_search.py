"""The line search of a Newton step when ψ_n is not polyhedral.

Each trial is a prox-gradient step from x + t·d, with the gradient there taken from the Hessian. So
it lies in the domain, yields its own residual, and tends to a first-order step as t falls.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import subproblem
from jaspal._aspal.subproblem import Iterate, Point, Subproblem
from jaspal._backend import flow, xp

TRIALS = 6


class _Search(NamedTuple):
    t: Array
    done: Array
    state: Iterate


def search(
    sub: Subproblem, state: Iterate, d: Array, Hd: Array, budget: Array
) -> tuple[Iterate, Array]:
    """The iterate at the first trial that lowers ψ, and whether that trial took the full step."""
    at, L, last = state.point, state.L, xp.minimum(budget, state.trials + TRIALS)

    def trial(search: _Search) -> _Search:
        t, old = search.t, search.state
        forward = at.x + t * d - (at.gradient + t * Hd) / L
        x, value_n, carry = sub.prox(forward, 1 / L, old.carry)
        value_s, gradient, _ = sub.smooth(x)
        value, u, moved = value_s + value_n, gradient + L * (forward - x), x - sub.centre
        uu, mm, xx, before = xp.dots((u, u), (moved, moved), (x, x), (at.u, at.u))
        noise, finite = subproblem.value_noise(value, at.value, L, xx), xp.isfinite(value + uu)
        lower = finite & (value < at.value + xp.where(uu < before, noise, -noise))
        new = old._replace(
            point=flow.choose(lower, Point(x, value, value_n, gradient, u), at),
            outcome=xp.where(lower, subproblem.outcome(sub, uu, mm, xx, L), old.outcome),
            trials=old.trials + 1,
            steps=old.steps + xp.count(lower),
            undefined=old.undefined | ~finite,
            carry=carry,
        )
        return _Search(xp.where(lower, t, t / 4), lower, new)

    start = _Search(xp.like(1, L), ~(xp.matmul(at.u, d) < 0), state)
    end = flow.loop(lambda s: ~s.done & (s.state.trials < last), trial, start)
    return end.state, end.t == 1
