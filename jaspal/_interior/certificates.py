"""Signs that a problem has no solution, read from the iterates and steps of a barrier."""

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._interior import cone_barrier
from jaspal._interior.barrier import Iterate
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices

# The margins by which a ray must stand out from roundoff. Wider margins miss more unbounded
# problems, and narrower ones call more bounded problems unbounded.
NEGLIGIBLE_POWER = 0.75  # of ε: an entry of the direction below this relative size counts as 0
SLOPE_MARGIN = 30  # times its roundoff, the least descent
LINEAR_MARGIN = 10  # times √ε of its terms, the least descent of the linear term alone
FLAT_MARGIN = 2  # times its roundoff, the largest curvature that counts as 0
CONCAVE_MARGIN = 100  # times its roundoff, the least negative curvature


def separation(terms: Intervals, at: Iterate, v: Array, dual_term: Array, sizes: Array) -> Array:
    """A lower bound on the scaled distance to any point that meets the linearised constraints.

    If y is normal to the intervals at v̂, a feasible x′ has ⟨g, x − x′⟩ ≥ ⟨y, v − v̂⟩, where g is
    `dual_term`, the gradient of ⟨y, v⟩. The distance is in the maximum norm.
    """
    y = at.y
    bound = xp.where(y > 0, terms.upper, terms.lower)
    gaps = xp.where(abs(bound) < np.inf, y * (v - bound), 0)
    gap, dual_norm = xp.totals(gaps, abs(dual_term) * sizes[: len(dual_term)])
    if (cones := terms.cones) is not None:
        # A multiplier inside the dual cone is not normal at v̂, and falls short by ⟨s, z⟩.
        parts = cones.parts(y * (v - at.inner)), cone_barrier.products(cones, at.pairs)
        for group, violation, product in zip(cones.groups, *parts, strict=True):
            gap += (group.masked(violation.sum(0)) - product).sum() if group.cone.is_set else 0
    return gap / dual_norm


def is_ray(
    terms: Intervals, local: Matrices, x: Array, gradient: Array, c: Array, d: Array, sizes: Array
) -> Array:
    """Whether a QP with the linear term c falls without limit along d or −d, up to rounding."""
    eps, n = xp.eps(d), len(d)
    sizes, least = sizes[:n], eps**NEGLIGIBLE_POWER

    def blocked(dv: Array) -> Array:
        return abs(xp.where(dv > 0, terms.upper[: len(dv)], terms.lower[: len(dv)])) < np.inf

    # At a huge x the gradient is mostly roundoff, so the step may point backward along the ray.
    d = xp.where(xp.minimum(*xp.totals(gradient * d, c * d)) > 0, -d, d)
    d = xp.where(blocked(d) | (abs(d) / sizes < least * xp.largest(d / sizes)), 0, d)
    dv, Hd, Hd_terms = local.pushforward(d), local.hessian_product(d), local.abs_H(abs(d))
    violates = blocked(dv) & (abs(dv) > least * local.abs_pushforward(d))
    violations, curvature, size, slope, noise, cost = xp.totals(
        xp.like(violates, d),
        d * Hd,
        abs(d) * Hd_terms,
        gradient * d,
        abs(x) * Hd_terms + abs(gradient * d),
        d[:0] if terms.weight is None else terms.weight * abs(dv),
    )
    if (cones := terms.cones) is not None:
        cleaned = xp.where(abs(dv) > least * cones.equalised(local.abs_pushforward(d)), dv, 0)
        for group, part in zip(cones.groups, cones.parts(cleaned), strict=True):
            violations += group.masked(xp.like(~group.cone.recedes(part), d)).sum()
        cost += cones.value(dv)
    falls = slope + cost < -SLOPE_MARGIN * eps * noise
    # Where H·d vanishes, the linear term alone decides, since it has no roundoff from a huge x.
    Hd_norm, Hd_terms_norm = xp.totals(abs(Hd) * sizes, Hd_terms * sizes)
    linear_slope, linear_terms = xp.totals(c * d, abs(c * d))
    linear_term_falls = linear_slope + cost < -LINEAR_MARGIN * eps**0.5 * linear_terms
    falls |= linear_term_falls & (Hd_norm <= eps**0.5 * Hd_terms_norm)
    is_flat = curvature <= FLAT_MARGIN * eps * size
    is_concave = curvature < -CONCAVE_MARGIN * eps * size
    return (violations == 0) & ((is_flat & falls) | is_concave)
