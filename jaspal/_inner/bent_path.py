"""The line search of a Newton step.

The step is bent back onto the domain by the prox, and a bisection along that path stops just
past the kinks, so that the next face includes them. A shifted direction may be lengthened.

If ψ is undefined on the boundary, as with x·log x, the path is drawn back toward its start:
an entry that would land on its bound shrinks tenfold, and the others go most of their way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._inner import subproblem
from jaspal._inner.subproblem import Iterate, Point, Subproblem
from jaspal._linear.system import Direction

TRIALS = 30
RETREAT = 0.1


class Faces(NamedTuple):
    """What is known of a polyhedral ψ_n."""

    free: Callable[[Array], Array]  # the entries that can move on the face that holds a point
    subgradient: Callable[[Array, Array], Array]  # at a point, near a target
    value: Callable[[Array], Array]


class _Search(NamedTuple):
    t: Array
    low: Array  # the path still falls steeply here
    high: Array  # and has risen here
    retreat: Array  # 0, or RETREAT once a trial was undefined
    done: Array
    state: Iterate  # at the best point of the path


def search(
    sub: Subproblem, faces: Faces, state: Iterate, along: Direction, walled: Array, budget: Array
) -> tuple[Iterate, Array]:
    """The iterate at a near minimum of ψ along the path, within `budget` trials in all.

    Also whether that step left nothing to gain on its face. `walled` says that the iterate is
    close to where ψ is undefined.
    """
    at, d, shifted = state.point, along.d, along.shift > 0
    free, s = faces.free(at.x), at.u - at.gradient
    slope, dd, ss, xx = xp.dots((at.u, d), (d, d), (s, s), (at.x, at.x))
    # From x + step·s the prox returns x, and it stops an entry that reaches a kink of ψ_n. A
    # shift as long as the move costs no digits, except those of tiny entries at a wall.
    pull = xp.where(walled, 0, xp.sqrt(dd / xp.positive_or_one(ss)))
    # Those entries also make L huge, though they add next to nothing to the rounding error.
    L = xp.where(walled, xp.fmin(state.L, along.curvature), state.L)
    last = xp.minimum(budget, state.trials + TRIALS)

    def trial(search: _Search) -> _Search:
        t, best = search.t, search.state
        x = sub.prox(at.x + t * d + t * pull * s, t * pull, state.carry)[0]
        x = xp.where(free, x + search.retreat * (at.x - x), at.x)
        (value_s, gradient, parts), value_n = sub.smooth(x), faces.value(x)
        value, moved = value_s + value_n, x - sub.centre
        u = gradient + faces.subgradient(x, -gradient)
        rate, uu, mm = xp.dots((u, xp.where(faces.free(x), d, 0)), (u, u), (moved, moved))

        noise = subproblem.value_noise(value, best.point.value, L, xx)
        finite = xp.isfinite(value + uu)
        lower = finite & (value <= best.point.value + noise)
        lower &= (value < best.point.value - noise) | (rate <= -slope)
        steep = rate < 0.1 * slope
        best = best._replace(
            point=flow.choose(lower, Point(x, value, value_n, gradient, u, parts), best.point),
            outcome=xp.where(lower, subproblem.outcome(sub, uu, mm, xx, L), best.outcome),
            trials=best.trials + 1,
            steps=best.steps + xp.count(lower),
            undefined=best.undefined | ~finite,
        )

        again = ~finite & (search.retreat == 0)
        low = xp.where(lower & steep, t, search.low)
        high = xp.where((lower & steep) | again, search.high, t)
        onward = xp.where(low > 0, xp.minimum((low + high) / 2, 4 * low), high * (1 / 3))
        retreat = xp.where(finite, search.retreat, RETREAT)
        done = lower & (~steep | ((t == 1) & ~shifted))
        return _Search(xp.where(again, t, onward), low, high, retreat, done, best)

    zero = xp.like(0, slope)
    start = _Search(zero + 1, zero, zero + np.inf, zero, ~(slope < 0), state)
    end = flow.loop(lambda s: ~s.done & (s.state.trials < last), trial, start)

    u, now_free = end.state.point.u, faces.free(end.state.point.x)
    changed = xp.like(free != now_free, u)
    left, whole, changes = xp.dots((xp.where(now_free, u, 0), u), (u, u), (changed, changed))
    return end.state, (changes == 0) & (end.high >= 1) & ~(walled & (left > whole / 2))
