"""Signs that a problem has no solution, read from the iterates and steps of a barrier."""

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices


def separation(terms: Intervals, v: Array, y: Array, pull: Array, sizes: Array) -> Array:
    """How far away the multipliers put every feasible point of the linearised rows.

    If y is normal to the intervals at v̂, a feasible x′ has ⟨pull, x − x′⟩ ≥ ⟨y, v − v̂⟩, where
    `pull` is the gradient of ⟨y, v⟩. The distance is that of some entry of x, in its size.
    """
    claimed = xp.where(y > 0, terms.upper, terms.lower)
    gaps = xp.where(abs(claimed) < np.inf, y * (v - claimed), 0)
    gap, force = xp.totals(gaps, abs(pull) * sizes[: len(pull)])
    return gap / force


def is_ray(
    terms: Intervals, local: Matrices, x: Array, gradient: Array, c: Array, d: Array, sizes: Array
) -> Array:
    """Whether a QP with the linear term c falls without limit along d, up to rounding."""
    eps, n = xp.eps(d), len(d)
    sizes, least = sizes[:n], eps**0.75

    def blocked(dv: Array) -> Array:
        return abs(xp.where(dv > 0, terms.upper[: len(dv)], terms.lower[: len(dv)])) < np.inf

    d = xp.where(blocked(d) | (abs(d) / sizes < least * xp.largest(d / sizes)), 0, d)
    dv, bent, bends = local.push(d), local.bend(d), local.H_sizes(abs(d))
    leaks = blocked(dv) & (abs(dv) > least * local.blur(d))
    linear = c * d
    leak, curvature, size, slope, noise, turn, whole, cost, own, terms_of_own = xp.totals(
        xp.like(leaks, d),
        d * bent,
        abs(d) * bends,
        gradient * d,
        abs(x) * bends + abs(gradient * d),
        abs(bent) * sizes,
        bends * sizes,
        d[:0] if terms.weight is None else terms.weight * abs(dv),
        linear,
        abs(linear),
    )
    falls = slope + cost < -30 * eps * noise
    # Far out the gradient is mostly rounding. Where H·d vanishes, its linear part decides.
    falls |= (own + cost < -10 * eps**0.5 * terms_of_own) & (turn <= eps**0.5 * whole)
    return (leak == 0) & (((curvature <= 2 * eps * size) & falls) | (curvature < -100 * eps * size))
