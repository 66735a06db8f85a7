"""A proximal Newton direction (Lee, Sun and Saunders, 2014), for a Hessian in its `eigenbasis`.

Such a Hessian is dense, so its restriction to the free variables of an l1 term or a box has no
cheap inverse, and an exact step on one active set soon reaches another bound. But the whole
Hessian, with any shift, has a cheap inverse. So ADMM minimises the quadratic model plus h, without
evaluating f.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._aspal.newton.eigenbasis import Hessian
from jaspal._backend import flow, xp

SWEEPS = 200  # the most ADMM iterations
FORCING = 0.03  # the fraction of the step by which the two ADMM iterates may differ at the end
RELAXATION = 1.6  # the over-relaxation of ADMM
MISFIT = 0.05  # with a larger `Hessian.misfit` no step is made, since first-order steps do better


class _Sweep(NamedTuple):
    y: Array
    s: Array  # the subgradient at y
    gap: Array  # the squared ADMM residuals divided by the squared length of the step
    sweeps: Array


def direction(
    H: Hessian, prox: Callable[[Array, Array], Array], x: Array, gradient: Array, s: Array
) -> tuple[Array, Array]:
    """The direction from x, and the number of ADMM iterations. `s` is a subgradient of h at x."""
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
