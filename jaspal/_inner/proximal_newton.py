"""A proximal Newton direction (Lee, Sun and Saunders, 2014), for a Hessian in its `eigenbasis`.

Such a Hessian is dense in the entries, so no face of an l1 term or a box has a cheap inverse, and
an exact step on one face runs at once into the next. But the whole has one for any shift. So the
alternating direction method minimises the quadratic model with the term, and evaluates no f.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._linear.eigenbasis import Hessian

SWEEPS = 200
FORCING = 0.03  # the part of the step by which the two halves may differ
RELAXATION = 1.6
MISFIT = 0.05  # beyond, first-order steps do better with their momentum


class _Sweep(NamedTuple):
    y: Array
    s: Array  # the subgradient at y
    gap: Array  # over the step, both squared
    sweeps: Array


def direction(
    H: Hessian, prox: Callable[[Array, Array], Array], x: Array, gradient: Array, s: Array
) -> tuple[Array, Array]:
    """And the sweeps that it took. `s` is a subgradient at x."""
    rho = xp.exp2(xp.log2(H.even).mean())
    inverse = H.map(lambda sizes: 1 / (sizes + rho))

    def sweep(old: _Sweep) -> _Sweep:
        smooth = x + inverse(rho * (old.y - x) - gradient - old.s)
        forward = old.y + RELAXATION * (smooth - old.y) + old.s / rho
        y = prox(forward, 1 / rho)
        apart, moved, step = xp.dots(*((v, v) for v in (y - smooth, y - old.y, y - x)))
        return _Sweep(y, rho * (forward - y), (apart + moved) / step, old.sweeps + 1)

    start = _Sweep(x, s, xp.like(H.misfit < MISFIT, x), xp.ZERO)
    end = flow.loop(lambda now: (now.gap > FORCING**2) & (now.sweeps < SWEEPS), sweep, start)
    return end.y - x, end.sweeps
