"""The line search of a Newton step.

The step is bent back onto the domain by the prox, and a bisection along that path stops just
past the kinks, so that the next face includes them. A shifted direction may be lengthened.

If ψ is undefined on the boundary, as with x·log x, the path is drawn back toward its start:
an entry that would land on its bound shrinks tenfold, and the others go most of their way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method.inner import subproblem
from jaspal._method.inner.newton import Direction, Faces
from jaspal._method.inner.subproblem import Iterate, Point, Subproblem

TRIALS = 30
RETREAT = 0.1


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
    free, s = faces.free(at.x), optax.tree.sub(at.u, at.gradient)
    slope, dd, ss, xx = _tree.dots((at.u, d), (d, d), (s, s), (at.x, at.x))
    # From x + step·s the prox returns x, and it stops an entry that reaches a kink of ψ_n. A
    # shift as long as the move costs no digits, except those of tiny entries at a wall.
    pull = jnp.where(walled, 0, jnp.sqrt(dd / jnp.where(ss > 0, ss, 1)))
    # Those entries also make L huge, though they add next to nothing to the rounding error.
    L = jnp.where(walled, jnp.fmin(state.L, along.curvature), state.L)
    last = jnp.minimum(budget, state.trials + TRIALS)

    def trial(search: _Search) -> _Search:
        t, best = search.t, search.state
        target = jax.tree.map(lambda x, d, s: x + t * d + t * pull * s, at.x, d, s)
        x = jax.tree.map(
            lambda free, x, start: jnp.where(free, x + search.retreat * (start - x), start),
            *(free, sub.prox(target, t * pull)[0], at.x),
        )
        (value_s, gradient), value_n = sub.smooth(x), faces.nonsmooth(x)
        value = value_s + value_n
        u = optax.tree.add(gradient, faces.subgradient(x, optax.tree.scale(-1, gradient)))
        moved = optax.tree.sub(x, sub.centre)
        rate, uu, mm = _tree.dots((u, faces.free_part(x, d)), (u, u), (moved, moved))

        noise = subproblem.value_noise(value, best.point.value, L, xx)
        finite = jnp.isfinite(value + uu)
        lower = finite & (value <= best.point.value + noise)
        lower &= (value < best.point.value - noise) | (rate <= -slope)
        steep = rate < 0.1 * slope
        best = best._replace(
            point=_tree.where(lower, Point(x, value, value_n, gradient, u), best.point),
            outcome=jnp.where(lower, subproblem.outcome(sub, uu, mm, xx, L), best.outcome),
            trials=best.trials + 1,
            steps=best.steps + lower.astype(jnp.int32),
            undefined=best.undefined | ~finite,
        )

        again = ~finite & (search.retreat == 0)
        low = jnp.where(lower & steep, t, search.low)
        high = jnp.where((lower & steep) | again, search.high, t)
        onward = jnp.where(low > 0, jnp.minimum((low + high) / 2, 4 * low), high / 3)
        retreat = jnp.where(finite, search.retreat, RETREAT)
        done = lower & (~steep | ((t == 1) & ~shifted))
        return _Search(jnp.where(again, t, onward), low, high, retreat, done, best)

    one = jnp.ones_like(slope)
    start = _Search(one, 0 * one, jnp.inf * one, 0 * one, ~(slope < 0), state)
    end = lax.while_loop(lambda s: ~s.done & (s.state.trials < last), trial, start)

    x, u = end.state.point.x, end.state.point.u
    same_face = jnp.all(_tree.ravel(free)[0] == _tree.ravel(faces.free(x))[0])
    left, whole = _tree.dots((faces.free_part(x, u), u), (u, u))
    return end.state, same_face & (end.high >= 1) & ~(walled & (left > whole / 2))
