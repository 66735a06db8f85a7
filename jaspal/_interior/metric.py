"""The typical magnitudes (sizes) of the entries of v, and the scale of the objective.

Both are read from the matrices at each iterate. Equilibration gives the relative scales of the
entries, and one common factor, the length, turns these scales into sizes.

A Newton step does not depend on units. Whatever does is measured in these sizes: the
regularisation, the inertia correction, the bound push and the norms of the residuals.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaspal._backend import flow, xp
from jaspal._problem import blocks, linearisation, ruiz
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices, Values
from jaspal._problem.problem import Problem

RUIZ_SWEEPS = ruiz.MAX_SWEEPS  # the most sweeps at the start of a phase; later iterates take one
EVEN = 0.25  # equilibration goes on while the least column norm is below this part of the largest
RESCALE_FACTOR = 8  # the factor by which the scales of a non-QP may be off before they change
SPREAD = 30  # the factor by which a first scale may differ from the one that its curvature asks for
PROBE = 0.01  # the fraction of its size by which x moves to measure a constraint's curvature
# A constraint's gradient counts as vanishing if its second-order change exceeds this multiple of
# its size.
CURVED = 100
TRUSTED = 0.01  # the longest move of x that a nonlinear constraint's violation is taken to imply
SMALL_ENTRY = 0.1  # a variable below this fraction of its size has the growth of its scale limited
OFFSET = 10  # the cap on the length, in multiples of the estimated distance to the solution
MAX_SIZE_OVER_WIDTH = 100  # the cap on a variable's size, over the width of its bounds
SHRINK = 0.3  # the least fraction of the length that one iteration keeps


class Scales(NamedTuple):
    """The relative scales of the entries of v. A constraint with a zero gradient has 0."""

    scales: Array
    norms: Array  # the largest entry of each row of (I; J), in the user's units
    curvatures: Array  # the largest entry of each row of the scaled H, padded


class Metric(NamedTuple):
    scales: Scales
    length: Array  # the common factor that turns scales into sizes
    least: Array  # a floor on the largest size, since x = 0 has no magnitude of its own
    vanishes: Array  # x is smaller than `least`
    sizes: Array  # the typical magnitude of each entry of v
    objective_scale: Array  # the change of the objective when x moves by its size
    dual_scale: Array  # the objective scale, or more if the multipliers have outgrown it
    slope: Array  # the first-order change of the objective when x moves by its size
    extent: Array  # the largest entry of x
    lengths: Array  # for each entry, the common factor of its part; see `parts`
    weights: Array  # for each entry, the objective scale of its part over `objective_scale`

    @property
    def unit_curvature(self) -> Array:
        """The curvature that counts as 1, for each entry."""
        return self.objective_scale * self.weights / self.sizes / self.sizes

    def rounding(self, x: Array) -> Array:
        """About ε·|x|ᵀ|H||x|, the error of a quadratic whose terms cancel."""
        n = len(x)
        return xp.eps(x) * xp.matmul(self.scales.curvatures[:n], (x / self.scales.scales[:n]) ** 2)


def blank(v: Array) -> Metric:
    """A placeholder with the shapes of a metric, for the state before the first iteration."""
    ones, one = xp.full_like(v, 1), xp.like(1, v)
    return Metric(Scales(ones, ones, ones), one, one, xp.NO, ones, one, one, one, one, ones, ones)


def _equilibrated(
    terms: Intervals,
    local: Matrices,
    d: Array,
    sweeps: Array,
    rows_count: bool,
    slopes: Array | None,
) -> Array:
    """Scales for x that even out the columns of H and of J, by Ruiz's iteration from d.

    Unless `rows_count` is set, J scales only the variables without curvature. The `slopes` of f
    scale the variables that appear in neither matrix.
    """
    jacobian_norms = ruiz.jacobian_norms(local.abs_J, terms.coupled)

    def combined(d: Array, curvature: Array) -> Array:
        column = jacobian_norms(d)
        column = xp.maximum(curvature, column if rows_count else xp.where(curvature > 0, 0, column))
        if slopes is None:
            return column
        return xp.where(column > 0, column, ruiz.over_largest(d * slopes))

    end = ruiz.equilibrate(local.abs_H, d, EVEN, combined, sweeps)
    return xp.where(end.uneven, end.after, end.before)


def _of(terms: Intervals, local: Matrices, d: Array) -> Scales:
    """The scales of all entries of v, given the scales d of x. A cone's entries share one."""
    rows, norms = (
        xp.concatenate([u, terms.coupled(local.abs_J.row_maxima(u))])
        for u in (d, xp.full_like(d, 1))
    )
    return Scales(rows, norms, xp.pad(local.weight * d * local.abs_H.row_maxima(d), len(rows)))


class DistanceHints(NamedTuple):
    """The data from which to estimate how far x has to move, wherever its origin is."""

    travel: Array  # x minus the starting point
    outside: Array  # the violation of each entry of v
    value: Array  # the objective
    width: Array  # the distance between the bounds of each variable
    labels: Array  # the independent part of each entry; see `parts`


def _max_length(scaled: Scales, gradient: Array, hints: DistanceHints) -> Array:
    """A cap on the length, since a large offset, like the position of a peak, is not a scale."""
    e, n = scaled.scales, len(gradient)
    travel, away, slope, curvature = xp.maxima(
        abs(hints.travel) / e[:n],
        xp.where(e > 0, abs(hints.outside) / e, 0),
        abs(gradient) * e[:n],
        scaled.curvatures,
    )
    ahead = xp.maximum(slope / curvature, xp.sqrt(abs(hints.value) / curvature))
    return xp.fmin(OFFSET * xp.maximum(xp.maximum(travel, away), ahead), np.inf)


def _longest(problem: Problem, at: Values, scaled: Scales, hints: DistanceHints) -> Array:
    """The common factor that x would have with these scales, for the part of each variable."""
    e, n = scaled.scales, len(at.gradient)
    lengths = xp.pad(abs(at.v[:n]), len(e))
    if not problem.A.is_affine:
        lengths = xp.maximum(lengths, _trusted(problem, scaled, abs(hints.outside)))
    lengths = xp.where(e > 0, lengths / e, 0)
    longest = flow.when(
        ~are_one_part(hints.labels),
        lambda _: xp.group_maxima(hints.labels, lengths[None])[0, :n],
        xp.broadcast_to(lengths.max(), (n,)),
    )
    return xp.minimum(longest, _max_length(scaled, at.gradient, hints))


def scales(
    problem: Problem,
    terms: Intervals,
    at: Values,
    local: Matrices,
    d: Array,
    sweeps: Array,
    hints: DistanceHints | None = None,
) -> tuple[Scales, Array]:
    """The scales of a non-QP, from the scales d of the last iterate, and `_max_length`."""
    x = abs(at.v[: len(d)])
    new = _equilibrated(terms, local, d, sweeps, not problem.A.is_affine, abs(at.gradient))
    longest = (
        (x / new).max() if hints is None else _longest(problem, at, _of(terms, local, new), hints)
    )
    new = ruiz.with_limited_growth(new, d, x, SMALL_ENTRY * longest)
    changes = (new / d).max() > RESCALE_FACTOR
    if hints is not None:
        # A coefficient that happens to be tiny must not make a variable far larger than its bounds.
        widest = xp.where(
            (hints.width > 0) & (longest > 0), MAX_SIZE_OVER_WIDTH * hints.width / longest, np.inf
        )
        new, changes = xp.minimum(new, widest), changes | ((d / widest).max() > RESCALE_FACTOR)
    found = _of(terms, local, xp.where(changes, new, d))
    return found, xp.like(np.inf, d) if hints is None else _max_length(found, at.gradient, hints)


def from_diagonal(local: Matrices) -> Array:
    """First scales, which bring each curvature within a factor of SPREAD² of their geometric mean.

    Ruiz's iteration stops at any scales with which the largest entry of each column is 1. So from
    the user's units it would never enlarge a variable in tiny units that dominates a row.
    """
    diagonal = local.abs_H.diagonal()
    octaves = xp.log2(xp.positive_or_one(diagonal))
    total, count = xp.totals(octaves, xp.like(diagonal > 0, diagonal))
    wanted = xp.where(diagonal > 0, (total / xp.maximum(count, 1) - octaves) / 2, 0)
    return xp.exp2(wanted - xp.clip(wanted, -math.log2(SPREAD), math.log2(SPREAD)))


def constant(
    problem: Problem, terms: Intervals, sparse: bool, sweeps: Array, like: Array
) -> tuple[Matrices, Scales] | None:
    """The matrices and scales of a QP, or None. A batch that shares them computes them once."""
    if not problem.is_quadratic:
        return None
    n, y = problem.variables.size, xp.zeros(terms.lower.shape, like)
    zero = y[:n]
    local = linearisation.matrices(problem, terms, sparse, zero, y, xp.like(1, y))
    first = xp.where(sweeps > 0, from_diagonal(local), 1)
    found = _of(terms, local, _equilibrated(terms, local, first, sweeps, True, None))
    # A variable that is in neither matrix has only its slope.
    d, slopes = found.scales[:n], abs(problem.f.value_and_gradient(zero)[1])
    alone = (found.curvatures[:n] == 0) & (local.abs_J.adjoint(found.norms[n:]) == 0)
    slope = ruiz.over_largest(d * slopes)
    d = xp.where(alone & (slope > 0) & (slope < EVEN) & (sweeps > 0), d / slope, d)
    return local, found._replace(scales=xp.concatenate([d, found.scales[n:]]))


def are_one_part(labels: Array) -> Array:
    """Whether all entries of v belong to one independent part; see `parts`."""
    return (labels == len(labels) - 1).all()


def _affine(problem: Problem, size: int) -> NDArray[np.bool_]:
    """Whether each entry of v is an affine function of x."""
    (m, n), flags = problem.A.shape, np.ones(size, bool)
    flags[n : n + m] = blocks.are_affine(problem.A)
    return flags


class Largest(NamedTuple):
    """What sets the length and the objective scale: for each entry, or the largest of several."""

    length: Array  # the length implied by a variable's magnitude or a constraint's violation
    slope: Array  # the scaled gradient of the objective
    curvature: Array
    widest: Array  # the scale of a variable
    narrowest: Array  # the inverse of the scale of a variable
    bound: Array  # the magnitude of a finite bound, in the scales


def _trusted(problem: Problem, scaled: Scales, outside: Array) -> Array:
    """The part of each violation that tells how far x has to go.

    The gradient of a nonlinear constraint may be tiny by chance, so its violation counts only up to
    a move of TRUSTED in the user's units. That gives a size to a start near 0, and leaves the sizes
    of other starts alone.
    """
    if problem.A.is_affine:
        return outside
    capped = xp.minimum(outside, TRUSTED * scaled.norms)
    return xp.where(_affine(problem, len(outside)), outside, capped)


def entries(problem: Problem, terms: Intervals, values: Values, scaled: Scales) -> Largest:
    """The quantities of `Largest` for each entry of v."""
    n, e, v = len(values.gradient), scaled.scales, values.v
    is_row, known = np.arange(len(v)) >= n, e > 0
    distance = xp.where(is_row, _trusted(problem, scaled, abs(v - terms.clip(v))), abs(v))
    slopes = xp.pad(abs(values.gradient), len(v))
    slopes = slopes if (weights := terms.slopes) is None else xp.maximum(slopes, weights)
    bounds = xp.maximum(*(xp.finite_part(abs(side)) for side in (terms.lower, terms.upper)))
    length, bound = (xp.where(known, u / e, 0) for u in (distance, bounds))
    widest, narrowest = (xp.where(is_row, 0, u) for u in (e, 1 / e))
    return Largest(length, slopes * e, scaled.curvatures, widest, narrowest, bound)


def least_sizes(problem: Problem, terms: Intervals, v: Array) -> Array:
    """Lower limits on the sizes: a constraint's size is at least its violation.

    The size of a nonlinear constraint is also at least its slack, since far from its bounds its
    gradient may be tiny.
    """
    outside = abs(v - terms.clip(v))
    if problem.A.is_affine:
        return outside
    slack = xp.finite_part(xp.minimum(v - terms.lower, terms.upper - v))
    return xp.where(_affine(problem, len(v)), outside, abs(slack))


def first_length(problem: Problem, top: Largest) -> Array:
    """A length for a start near zero: that of the Newton step, or else the user's unit."""
    user_length = top.narrowest if problem.is_quadratic else 1 / top.widest
    guess = xp.fmin(top.slope / top.curvature, user_length)
    guess = xp.where(top.slope > 0, guess, xp.where(top.length > 0, 0, 1 / top.widest))
    if not problem.is_quadratic:
        return guess
    # The answer of a linear program is a vertex, which its bounds place.
    is_linear = (top.curvature == 0) & (top.bound > 0)
    return xp.where(is_linear, xp.minimum(guess, MAX_SIZE_OVER_WIDTH * top.bound), guess)


def at(
    problem: Problem,
    terms: Intervals,
    values: Values,
    y: Array,
    scaled: Scales,
    old: Metric,
    first: Array,
    max_length: Array | float = np.inf,
) -> Metric:
    """The metric at an iterate, given the `old` one unless this is the `first` of its phase.

    `values` has the gradient of what the phase minimises, and y the multipliers.
    """
    n, e, v = len(values.gradient), scaled.scales, values.v
    d, each = e[:n], entries(problem, terms, values, scaled)
    largest_multiplier, extent, *largest = xp.maxima(abs(y[n:]) * e[n:], abs(v[:n]), *each)
    length, slope, curvature, widest, *_ = top = Largest(*largest)
    guess = first_length(problem, top)
    # A sudden rise in one curvature enlarges the other scales, but must not enlarge their sizes.
    last = old.length * (1 if problem.is_quadratic else (old.scales.scales[:n] / d).min())
    length = xp.maximum(length, xp.where(first, guess, SHRINK * last))
    least = xp.where(first, xp.eps(v) ** (1 / 3) * xp.minimum(length * widest, 1), old.least)
    vanishes, length = length * widest < least, xp.maximum(length, least / widest)
    length = xp.clip(max_length, xp.eps(v) ** 0.5 * length, length)

    sizes = xp.maximum(e * length, least_sizes(problem, terms, v))
    sizes = xp.where(sizes > 0, sizes, old.sizes)
    objective_scale = xp.positive_or_one(xp.maximum(slope, curvature * length) * length)
    dual_scale = xp.maximum(objective_scale, largest_multiplier * length)
    ones = xp.full_like(v, 1)
    return Metric(
        scaled,
        length,
        least,
        vanishes,
        sizes,
        objective_scale,
        dual_scale,
        slope * length,
        extent,
        length * ones,
        ones,
    )


def with_nonlinear_sizes(
    problem: Problem, terms: Intervals, values: Values, local: Matrices, metric: Metric
) -> Metric:
    """Enlarge the size of a nonlinear constraint to its second-order change, if far larger.

    Where the gradient of a constraint vanishes, as that of x₁·x₂ = 0 does at the origin, a size
    from that gradient alone would give the constraint ever more weight, and its multiplier would
    grow without limit.
    """
    (m, n), v = problem.A.shape, values.v
    random = xp.pseudorandom(v[:n], 11)
    there = terms.clip(v[:n] + PROBE * metric.sizes[:n] * (random + xp.sign(random)) / 2)
    change = abs(problem.A(there) - (v[n:] + local.J(there - v[:n]))[:m]) / PROBE**2
    least = xp.pad(xp.concatenate([0 * random, xp.finite_part(change)]), len(v))
    least = xp.where(_affine(problem, len(v)), 0, least)
    return metric._replace(sizes=xp.where(least > CURVED * metric.sizes, least, metric.sizes))


def of_violation(metric: Metric, y: Array, penalty_multipliers: Array) -> Metric:
    """The metric of a restoration, whose objective is a penalty on the constraints."""
    n = len(y) - len(penalty_multipliers)
    objective_scale = xp.positive_or_one(
        xp.maxima(xp.maximum(abs(y[n:]), penalty_multipliers) * metric.sizes[n:])[0]
    )
    return metric._replace(
        objective_scale=objective_scale,
        dual_scale=objective_scale,
        slope=xp.like(np.inf, y),
        weights=xp.full_like(y, 1),
    )
