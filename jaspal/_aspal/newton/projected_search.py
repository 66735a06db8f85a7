"""The projected line search of a Newton step, when ψ_n is polyhedral.

The prox projects each trial point on the domain, so the path is piecewise linear. A bisection along
the path stops just past its breakpoints, so that the bounds reached there join the active set. A
direction that needed an inertia correction may also be lengthened.

If ψ is undefined on the boundary, as with x·log x, each trial point is moved back toward the start:
the distance of an entry that would reach its bound shrinks tenfold, and the other entries go most
of their way. So an entry under a logarithm can reach sizes that a projection would round to zero.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import subproblem
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.system import Direction
from jaspal._aspal.subproblem import Iterate, Point, Subproblem
from jaspal._backend import flow, xp

TRIALS = 30  # the most evaluations in one line search
RETREAT = 0.1  # the fraction by which a trial is moved back from a boundary where ψ is undefined


class _Search(NamedTuple):
    t: Array
    low: Array  # a step length at which ψ still falls steeply
    high: Array  # a step length that is too long
    retreat: Array  # 0, or RETREAT once a trial was undefined
    done: Array
    state: Iterate  # the iterate at the best point so far


def search(
    sub: Subproblem,
    model: Model,
    lam: Array,
    state: Iterate,
    along: Direction,
    near_domain_boundary: Array,
    budget: Array,
) -> tuple[Iterate, Array]:
    """The iterate at an approximate minimum of ψ along the path, within `budget` trials in all.

    The second result says that the step has minimised ψ on its active set. `near_domain_boundary`
    says that the iterate is close to where ψ is undefined.
    """
    at, d, shifted = state.point, along.d, along.shift > 0
    h, scaling = model.problem.h, model.scaling
    free, s = h.free(scaling.to_user(at.x)), at.u - at.gradient
    slope, dd, ss, xx = xp.dots((at.u, d), (d, d), (s, s), (at.x, at.x))
    # The prox maps x + step·s back to x, and it stops an entry that reaches a kink of ψ_n (a point
    # where ψ_n is not differentiable). An offset step·s as long as the move loses no digits, except
    # those of tiny entries near a singular bound, so there the offset is 0.
    prox_step = xp.where(near_domain_boundary, 0, xp.sqrt(dd / xp.positive_or_one(ss)))
    # Tiny entries near a singular bound also make L huge, though they add next to nothing to the
    # rounding error.
    L = xp.where(near_domain_boundary, xp.fmin(state.L, along.curvature), state.L)
    last = xp.minimum(budget, state.trials + TRIALS)

    def trial(search: _Search) -> _Search:
        t, best = search.t, search.state
        x = sub.prox(at.x + t * d + t * prox_step * s, t * prox_step, state.carry)[0]
        x = xp.where(free, x + search.retreat * (at.x - x), at.x)
        (value_s, gradient, _), value_n = sub.smooth(x), lam * h.value(scaling.to_user(x))
        value, moved = value_s + value_n, x - sub.centre
        u = gradient + lam * model.subgradient(x, -gradient * (1 / lam))
        along_path = xp.where(h.free(scaling.to_user(x)), d, 0)
        rate, uu, mm = xp.dots((u, along_path), (u, u), (moved, moved))

        noise = subproblem.value_noise(value, best.point.value, L, xx)
        finite = xp.isfinite(value + uu)
        lower = finite & (value <= best.point.value + noise)
        lower &= (value < best.point.value - noise) | (rate <= -slope)
        steep = rate < 0.1 * slope
        best = best._replace(
            point=flow.choose(lower, Point(x, value, value_n, gradient, u), best.point),
            outcome=xp.where(lower, subproblem.outcome(sub, uu, mm, xx, L), best.outcome),
            trials=best.trials + 1,
            steps=best.steps + xp.count(lower),
            undefined=best.undefined | ~finite,
        )

        again = ~finite & (search.retreat == 0)
        low = xp.where(lower & steep, t, search.low)
        high = xp.where((lower & steep) | again, search.high, t)
        next_t = xp.where(low > 0, xp.minimum((low + high) / 2, 4 * low), high * (1 / 3))
        retreat = xp.where(finite, search.retreat, RETREAT)
        done = lower & (~steep | ((t == 1) & ~shifted))
        return _Search(xp.where(again, t, next_t), low, high, retreat, done, best)

    zero = xp.like(0, slope)
    start = _Search(zero + 1, zero, zero + np.inf, zero, ~(slope < 0), state)
    end = flow.loop(lambda s: ~s.done & (s.state.trials < last), trial, start)

    u, now_free = end.state.point.u, h.free(scaling.to_user(end.state.point.x))
    changed = xp.like(free != now_free, u)
    left, whole, changes = xp.dots((xp.where(now_free, u, 0), u), (u, u), (changed, changed))
    return end.state, (changes == 0) & (end.high >= 1) & ~(
        near_domain_boundary & (left > whole / 2)
    )
