"""Primal-dual barrier steps, by the predictor and corrector of Mehrotra (1992).

Each entry of v has an inner point v̂ with two slacks s and two multipliers z, and s∘z is to be μ.
For an interval s = (v̂ − lower, upper − v̂) and y = z₂ − z₁. For weight·|v|, v̂ = s₁ − s₂ and
z = weight ∓ y. Either way the slacks drop out of the Newton equations, and leave dv̂ = C·dy + b.
For x, v̂ is x itself, so f is evaluated only within its bounds. The cones leave equations of the
same form; see `cone_barrier`.
"""

import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._interior import cone_barrier, nonconvex_cones
from jaspal._interior.cone_barrier import Pairs, Scalings
from jaspal._interior.metric import Metric
from jaspal._interior.newton_system import Equations, Step, System
from jaspal._problem.intervals import Intervals

BOUNDARY = 0.99  # the fraction-to-the-boundary parameter, far from a solution
MAX_PUSH = 0.4  # the limit on the large bound push with cones, as a fraction of an interval's width
MAX_RAISED_MU = 0.005  # the most that μ is raised to, over the objective scale
NEGLIGIBLE = 0.65  # a scaled slack below this power of ε is too small for any tolerance to see


class Iterate(NamedTuple):
    """A barrier iterate, or a step from one. A missing slack is 1, and its multiplier 0."""

    inner: Array  # v̂
    y: Array
    s: Array  # (2, N): the slacks of the lower and the upper bounds
    z: Array  # (2, N): the multipliers of the slacks
    pairs: Pairs = ()  # the slacks and the multipliers of the cones


class Target(NamedTuple):
    """What a step aims at."""

    change: Array  # the change of s∘z
    scalings: Scalings | None  # those of the cones at the iterate
    cones: list[Array]  # see `Scaling.target`


def start(
    terms: Intervals, v: Array, y: Array, metric: Metric, bound_push: Array, mu: Array
) -> Iterate:
    """The first barrier iterate: v, pushed inside its bounds.

    The push is the fraction `bound_push` of an entry's size, or of the width of its bounds if that
    is less. The push sets μ, unless a positive `mu` is given. An entry with a large multiplier y
    stays as near to its bound as μ allows. The entries of v in cones must lie in them.
    """
    lower, upper = terms.lower, terms.upper
    bound_push = xp.where(
        mu > 0, xp.minimum(xp.sqrt(mu / (2 * metric.objective_scale)), bound_push), bound_push
    )
    mu = xp.where(mu > 0, mu, 2 * bound_push * bound_push * metric.objective_scale) * metric.weights
    push = xp.fmin(bound_push * xp.minimum(metric.sizes, upper - lower), mu / abs(y))
    push = push if terms.cones is None else xp.minimum(push, MAX_PUSH * (upper - lower))
    inner = terms.with_sums(xp.clip(v, lower + push, upper - push))
    distances = xp.rows(inner - lower, upper - inner)
    distances = xp.where(
        distances > 1e3 * xp.eps(v) * abs(inner)[None],
        distances,
        xp.maximum(distances, push[None] / 2),
    )
    s = xp.where(terms.has_slack, distances, 1)
    z = xp.where(terms.has_slack, mu[None] / s, 0)
    if terms.weight is not None:
        s = terms.by_kind(s, xp.maximum(xp.rows(v, -v), 0) + push[None])
        z = terms.by_kind(z, xp.rows(terms.weight, terms.weight))
    first = Iterate(inner, xp.where(terms.fixed, y, z[1] - z[0]), s, z)
    if terms.cones is None:
        return first
    pairs = cone_barrier.start(terms.cones, v, y, bound_push * metric.sizes, mu)
    return Iterate(*cone_barrier.written(terms.cones, pairs, inner, first.y), s, z, pairs)


def with_raised_multipliers(
    terms: Intervals, at: Iterate, gradient: Array, curvature: Array, sizes: Array
) -> Iterate:
    """Raise z to match a gradient that grows toward a nearby bound, as that of √x does.

    The z of a Newton step lags behind such a gradient, and the curvature of the barrier would then
    not outweigh the negative curvature of f.
    """
    outward = xp.rows(gradient, -gradient)
    steep = (-curvature[None] * at.s > outward / 20) & (at.s < sizes[None] / 2) & (outward > at.z)
    steep = terms.by_kind(steep & terms.has_slack, xp.full_like(steep, False))
    z = xp.where(steep, outward, at.z)
    return at._replace(y=xp.where(steep[0] | steep[1], z[1] - z[0], at.y), z=z)


def scalings_at(terms: Intervals, at: Iterate) -> Scalings | None:
    return None if terms.cones is None else Scalings.at(terms.cones, at.pairs)


def inverse_sigma(
    terms: Intervals, at: Iterate, scalings: Scalings | None, unit_curvature: Array
) -> Array:
    """C, the inverse of IPOPT's Σ = Z/S, kept finite and positive."""
    ratio, tiny = at.z / at.s, xp.eps(unit_curvature) ** 2
    C = 1 / (ratio[0] + ratio[1] + tiny * unit_curvature)
    if terms.weight is not None:
        C = terms.by_kind(C, 1 / ratio[0] + 1 / ratio[1])
    C = xp.where(terms.fixed, tiny / unit_curvature, C)
    if scalings is None:
        return C
    return xp.clip(
        scalings.inverse_sigma(C), tiny / unit_curvature, float(np.finfo(C.dtype).max) / 100
    )


def right_side(terms: Intervals, at: Iterate, equations: Equations, target: Target) -> Array:
    """The right side b of the Newton system."""
    change, scalings, of_cones = target
    over_s = change / at.s
    b = equations.C * (over_s[0] - over_s[1])
    if terms.weight is not None:
        over_z = change / at.z
        b = terms.by_kind(b, over_z[0] - over_z[1])
    return (b if scalings is None else scalings.right_side(b, of_cones)) - equations.primal


def move(
    terms: Intervals, at: Iterate, system: System, b: Array, target: Target, step: Step
) -> Iterate:
    """Recover the steps of the inner point, the slacks and their multipliers from a Newton step."""
    (C, _, primal, *_), (dv, dy), n = system.equations, step, system.n
    change, scalings, of_cones = target
    # There are two formulas for dv̂, and each is accurate where the other suffers cancellation.
    tight = C[n:] * system.metric.unit_curvature[n:] < 1
    rows = xp.where(tight, C[n:] * dy[n:] + b[n:], dv[n:] - system.dual_regularisation * dy[n:])
    inner = xp.where(terms.fixed, 0, xp.concatenate([dv[:n], rows]) + primal)
    pairs: Pairs = ()
    if scalings is not None:
        inner, dy, pairs = scalings.steps(of_cones, inner, dy)
    ds = xp.where(terms.has_slack, xp.rows(inner, -inner), 0)
    dz = (change - at.z * ds) / at.s
    if terms.weight is not None:
        dz = terms.by_kind(dz, xp.rows(-dy, dy))
        ds = terms.by_kind(ds, (change - at.s * dz) / at.z)
    return Iterate(inner, dy, ds, dz, pairs)


def longest(
    at: Iterate, along: Iterate, scalings: Scalings | None, fraction: Array | float
) -> tuple[Array, Array]:
    """The primal and the dual step that go this fraction of the way to the boundary, or 1.

    With cones the two steps are equal, since their scaling treats s and z alike.
    """
    tiny = np.finfo(at.z.dtype).tiny
    primal, dual = xp.maxima(-along.s / at.s, -along.z / (at.z + tiny))
    if scalings is not None:
        primal = dual = xp.maximum(xp.maximum(primal, dual), scalings.inverse_length(along.pairs))
    return fraction / xp.maximum(primal, fraction), fraction / xp.maximum(dual, fraction)


class Prediction(NamedTuple):
    """What the predictor tells the corrector."""

    target: Target  # that of the corrector
    dx: Array  # the predictor's scaled step in x
    mu: Array
    gap: Array  # the current ⟨s, z⟩, with each independent part in its own objective scale
    raised: Array  # μ is higher than the mean of s∘z
    side: Array  # the active set that the iterates tend to


def predict(
    terms: Intervals,
    at: Iterate,
    scalings: Scalings | None,
    system: System,
    mu_cap: Array,
    is_non_qp: bool,
    skips_corrector: Array,
    is_nonconvex: Array,
) -> Prediction:
    """Take Mehrotra's predictor step, and choose μ and the target of the corrector.

    μ is raised to at most the fraction `mu_cap` of MAX_RAISED_MU. The corrector need not give
    descent, so `skips_corrector` leaves out its second-order term.
    """
    products, metric, n = at.s * at.z, system.metric, system.n
    of_cones = [] if scalings is None else [-pair.s for pair in at.pairs]
    target = Target(-products, scalings, of_cones)
    b = right_side(terms, at, system.equations, target)
    trial = move(terms, at, system, b, target, system.unrefined(b))
    primal, dual = longest(at, trial, scalings, 1.0)
    dx, weights = trial.inner[:n] / metric.sizes[:n], metric.weights[None]
    length, gap, after, count, share, weighted_gap, slope = xp.reductions(
        (abs(dx),),
        (
            products,
            (at.s + primal * trial.s) * (at.z + dual * trial.z),
            xp.like(terms.has_slack, dx),
            xp.like(terms.has_slack, dx) * weights,
            products / weights,
            system.equations.dual * trial.inner[:n] / metric.weights[:n],
        ),
    )
    if (cones := terms.cones) is not None:
        more = cone_barrier.sums(cones, at.pairs, metric.weights)
        gap, count, share, weighted_gap = map(operator.add, (gap, count, share, weighted_gap), more)
    count, shifted = xp.maximum(count, 1), system.is_shifted
    # The independent part with the largest objective scale sets μ. A smaller part that converges
    # more slowly must not raise μ.
    mean = gap / xp.positive_or_one(share)
    # With cones, even a short step from an infeasible iterate may make the gap vanish.
    remaining = xp.minimum(after / xp.positive_or_one(gap), 1) if cones is None else 1 - dual
    mu = mean * remaining**3

    # Only on a convex QP does the predictor show how far μ may fall. Elsewhere μ must not fall far
    # below the residuals or the predicted gain, or the iterates get stuck at the bounds.
    lag = xp.where(shifted, 0.2, xp.like(0.05 * is_non_qp, mu))
    lagging = xp.minimum(
        lag * mean, xp.maximum(system.violation, system.slope) * metric.objective_scale / 100
    )
    gain = (
        xp.where(shifted, 1, xp.like(0.1 * is_non_qp, mu))
        * abs(slope)
        / xp.maximum(length, 1)
        / count
    )
    mu = xp.maximum(
        xp.maximum(mu, lagging), xp.minimum(gain, MAX_RAISED_MU * mu_cap * metric.objective_scale)
    )
    if cones is not None:
        # Unless the problem is a QP, a large μ may carry x out of the basin in which it started.
        max_gap = MAX_RAISED_MU if is_non_qp else 1
        mu = xp.maximum(mu, nonconvex_cones.least_mu(system, mean, share, is_nonconvex, max_gap))
        skips_corrector |= shifted
    corrector_weight = xp.where(shifted, primal * dual, xp.minimum(3 * xp.minimum(primal, dual), 1))
    corrector_weight = xp.where(skips_corrector, 0, corrector_weight)
    change = xp.where(
        terms.has_slack, mu * weights - products - corrector_weight * trial.s * trial.z, 0
    )
    if scalings is not None:
        each_mu = cone_barrier.at_least_roundoff(scalings.cones, at.pairs, mu * metric.weights)
        of_cones = scalings.targets(each_mu)
        of_cones = scalings.corrected(of_cones, trial.pairs, corrector_weight)
    target = Target(change, scalings, of_cones)
    return Prediction(target, dx, mu, weighted_gap, mu > mean, _indicated(terms, at, trial, metric))


def _indicated(terms: Intervals, at: Iterate, trial: Iterate, metric: Metric) -> Array:
    """Estimate the active set by Tapia's indicator.

    A step to μ = 0 removes a slack that tends to 0, and keeps any other. Where constraints are
    nearly dependent, that step is too inaccurate to tell. So a slack also counts as 0 once it is
    negligible and, after scaling, smaller than its multiplier.
    """
    negligible = at.s < xp.eps(at.s) ** NEGLIGIBLE * metric.sizes[None]
    is_smaller, ratios = at.s * metric.unit_curvature[None] < at.z, trial.s / at.s
    if terms.cones is not None:  # there is no step once roundoff has put an iterate outside a cone
        negligible, ratios = negligible | xp.isnan(ratios), xp.finite_part(ratios)
    first, second = xp.where(negligible & is_smaller, -1, ratios)
    side = xp.where(xp.minimum(first, second) < -0.4, xp.sign(first - second), 0)
    if terms.cones is not None:  # a step to μ = 0 may also remove a slack whose multiplier is tiny
        side = xp.where(is_smaller.any(0), side, 0)
    if terms.weight is None:
        return side
    return terms.by_kind(side, xp.where(xp.maximum(first, second) < -0.4, 0, xp.sign(at.inner)))


def advanced(
    terms: Intervals, at: Iterate, along: Iterate, t: Array, dual: Array, free: Array
) -> Iterate:
    """The next iterate, with step lengths t for v̂ and s, and `dual` for z.

    `free` is the step length for the multipliers of equalities.
    """
    inner = terms.with_sums(terms.clip(at.inner + t * along.inner))
    s, z = at.s + t * along.s, at.z + dual * along.z
    # Near a bound the stored slack is more accurate than v̂ − bound. Elsewhere it is recomputed, so
    # that it does not drift from v̂.
    distances = xp.rows(inner - terms.lower, terms.upper - inner)
    s = xp.where(
        (distances < np.inf) & (distances > 1e3 * xp.eps(s) * abs(inner)[None]), distances, s
    )
    y = xp.where(terms.fixed, at.y + free * along.y, z[1] - z[0])
    if terms.weight is not None:
        y, inner = terms.by_kind(y, y / 2), terms.by_kind(inner, s[0] - s[1])
    if terms.cones is None:
        return Iterate(inner, y, s, z)
    pairs = cone_barrier.moved(at.pairs, along.pairs, t)
    return Iterate(*cone_barrier.written(terms.cones, pairs, inner, y), s, z, pairs)
