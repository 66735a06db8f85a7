"""Primal-dual barrier steps, by the predictor and corrector of Mehrotra (1992).

Each entry of v has an inner point v̂ with two slacks s and two multipliers z, and s∘z is to be μ.
For an interval s = (v̂ − lower, upper − v̂) and y = z₂ − z₁. For weight·|v|, v̂ = s₁ − s₂ and
z = weight ∓ y. Either way the slacks drop out of the Newton equations, and leave dv̂ = C·dy + b.
For x, v̂ is x itself, so f is evaluated only within its bounds.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._inner.newton_system import Equations, Step, System
from jaspal._problem.intervals import Intervals
from jaspal._problem.metric import Metric

BOUNDARY = 0.99  # the fraction to it, far from a solution
HIGHEST = 0.005  # the most that μ is raised to, in the unit of the objective


class Iterate(NamedTuple):
    """Also a move. A slack that an entry lacks is 1, and its multiplier 0."""

    inner: Array  # v̂
    y: Array
    s: Array
    z: Array


def start(
    terms: Intervals, v: Array, y: Array, metric: Metric, inside: Array, mu: Array
) -> Iterate:
    """At v, but `inside` the bounds by this part of its size, or of the room between them.

    That sets μ, unless it is given. An entry that y presses on its bound stays as near as μ allows.
    """
    lower, upper = terms.lower, terms.upper
    inside = xp.where(mu > 0, xp.minimum(xp.sqrt(mu / (2 * metric.unit)), inside), inside)
    mu = xp.where(mu > 0, mu, 2 * inside * inside * metric.unit)
    room = xp.fmin(inside * xp.minimum(metric.sizes, upper - lower), mu / abs(y))
    inner = terms.with_sums(xp.clip(v, lower + room, upper - room))
    apart = xp.rows(inner - lower, upper - inner)
    apart = xp.where(
        apart > 1e3 * xp.eps(v) * abs(inner)[None], apart, xp.maximum(apart, room[None] / 2)
    )
    s = xp.where(terms.paired, apart, 1)
    z = xp.where(terms.paired, mu / s, 0)
    if terms.weight is not None:
        s = terms.either(s, xp.maximum(xp.rows(v, -v), 0) + room[None])
        z = terms.either(z, xp.rows(terms.weight, terms.weight))
    return Iterate(inner, xp.where(terms.fixed, y, z[1] - z[0]), s, z)


def following(terms: Intervals, at: Iterate, force: Array, bend: Array, sizes: Array) -> Iterate:
    """With z raised to a force that grows toward a nearby bound, as that of a concave root does.

    A step's z lags behind such a force, and the barrier would then not outweigh its curvature.
    """
    outward = xp.rows(force, -force)
    steep = (-bend[None] * at.s > outward / 20) & (at.s < sizes[None] / 2) & (outward > at.z)
    steep = terms.either(steep & terms.paired, xp.full_like(steep, False))
    z = xp.where(steep, outward, at.z)
    return at._replace(y=xp.where(steep[0] | steep[1], z[1] - z[0], at.y), z=z)


def compliance(terms: Intervals, at: Iterate, stiffness: Array) -> Array:
    """C, kept finite and positive."""
    ratio, tiny = at.z / at.s, xp.eps(stiffness) ** 2
    C = 1 / (ratio[0] + ratio[1] + tiny * stiffness)
    if terms.weight is not None:
        C = terms.either(C, 1 / ratio[0] + 1 / ratio[1])
    return xp.where(terms.fixed, tiny / stiffness, C)


def right_side(terms: Intervals, at: Iterate, equations: Equations, change: Array) -> Array:
    """b, for a step that changes s∘z by so much."""
    pushes = change / at.s
    b = equations.C * (pushes[0] - pushes[1])
    if terms.weight is not None:
        pulls = change / at.z
        b = terms.either(b, pulls[0] - pulls[1])
    return b - equations.primal


def move(
    terms: Intervals, at: Iterate, system: System, b: Array, change: Array, step: Step
) -> Iterate:
    (C, _, primal, _), (dv, dy), n = system.equations, step, system.n
    # dv̂ has two forms. Each loses its digits where the other keeps them.
    tight = C[n:] * system.metric.stiffness[n:] < 1
    rows = xp.where(tight, C[n:] * dy[n:] + b[n:], dv[n:] - system.giving * dy[n:])
    inner = xp.where(terms.fixed, 0, xp.concatenate([dv[:n], rows]) + primal)
    ds = xp.where(terms.paired, xp.rows(inner, -inner), 0)
    dz = (change - at.z * ds) / at.s
    if terms.weight is not None:
        dz = terms.either(dz, xp.rows(-dy, dy))
        ds = terms.either(ds, (change - at.s * dz) / at.z)
    return Iterate(inner, dy, ds, dz)


def longest(at: Iterate, along: Iterate, fraction: Array | float) -> tuple[Array, Array]:
    """The primal and the dual step that go this fraction of the way to the boundary, or 1."""
    tiny = np.finfo(at.z.dtype).tiny
    primal, dual = xp.maxima(-along.s / at.s, -along.z / (at.z + tiny))
    return fraction / xp.maximum(primal, fraction), fraction / xp.maximum(dual, fraction)


class Aim(NamedTuple):
    """What the predictor tells the corrector."""

    change: Array  # of s∘z
    dx: Array  # its move, in the sizes of x
    mu: Array
    gap: Array  # ⟨s, z⟩ now
    raised: Array  # μ is higher than that
    side: Array  # the face that the iterates tend to


def predict(
    terms: Intervals, at: Iterate, system: System, ceiling: Array, curved: bool, plain: Array
) -> Aim:
    """μ is raised to at most this part of HIGHEST. The problem is `curved` unless it is a QP.

    The corrector need not descend, so a `plain` step leaves it out.
    """
    products, metric, n = at.s * at.z, system.metric, system.n
    b = right_side(terms, at, system.equations, -products)
    trial = move(terms, at, system, b, -products, system.rough(b))
    primal, dual = longest(at, trial, 1.0)
    dx = trial.inner[:n] / metric.sizes[:n]
    length, gap, after, count, slope = xp.reductions(
        (abs(dx),),
        (
            products,
            (at.s + primal * trial.s) * (at.z + dual * trial.z),
            xp.like(terms.paired, dx),
            system.equations.dual * trial.inner[:n],
        ),
    )
    count, shifted = xp.maximum(count, 1), system.is_shifted
    mu = gap / count * xp.minimum(after / xp.positive_or_one(gap), 1) ** 3

    # Only on a convex QP does the predictor show how far μ may fall. Elsewhere it must keep up with
    # the residuals, and with what the step would gain, or the iterates jam against the bounds.
    lag = xp.where(shifted, 0.2, xp.like(0.05 * curved, mu))
    lagging = xp.minimum(
        lag * gap / count, xp.maximum(system.violation, system.slope) * metric.unit / 100
    )
    gain = (
        xp.where(shifted, 1, xp.like(0.1 * curved, mu)) * abs(slope) / xp.maximum(length, 1) / count
    )
    mu = xp.maximum(xp.maximum(mu, lagging), xp.minimum(gain, HIGHEST * ceiling * metric.unit))
    trust = xp.where(shifted, primal * dual, xp.minimum(3 * xp.minimum(primal, dual), 1))
    trust = xp.where(plain, 0, trust)
    change = xp.where(terms.paired, mu - products - trust * trial.s * trial.z, 0)

    return Aim(change, dx, mu, gap, mu > gap / count, _indicated(terms, at, trial))


def _indicated(terms: Intervals, at: Iterate, trial: Iterate) -> Array:
    """Tapia's indicator: a step to μ = 0 removes a slack that tends to 0, and keeps any other."""
    first, second = trial.s / at.s
    side = xp.where(xp.minimum(first, second) < -0.4, xp.sign(first - second), 0)
    if terms.weight is None:
        return side
    return terms.either(side, xp.where(xp.maximum(first, second) < -0.4, 0, xp.sign(at.inner)))


def advanced(
    terms: Intervals, at: Iterate, along: Iterate, t: Array, dual: Array, free: Array
) -> Iterate:
    """By steps of t for v̂ and s, `dual` for z, and `free` for the multipliers of equalities."""
    inner = terms.with_sums(terms.clip(at.inner + t * along.inner))
    s, z = at.s + t * along.s, at.z + dual * along.z
    # A slack keeps the digits that v̂ lacks beside a bound, but must not drift from it elsewhere.
    apart = xp.rows(inner - terms.lower, terms.upper - inner)
    s = xp.where((apart < np.inf) & (apart > 1e3 * xp.eps(s) * abs(inner)[None]), apart, s)
    y = xp.where(terms.fixed, at.y + free * along.y, z[1] - z[0])
    if terms.weight is not None:
        y, inner = terms.either(y, y / 2), terms.either(inner, s[0] - s[1])
    return Iterate(inner, y, s, z)
