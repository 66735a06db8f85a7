"""The sizes of the entries of v and of the objective, read from the matrices at each iterate.

A Newton step does not depend on units. What does is measured in these sizes: the prox terms, the
shift of the Hessian, the room inside the bounds and the norms of the residuals.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._problem import linearisation
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices, Values
from jaspal._problem.problem import Problem

PASSES = 10  # of Ruiz's iteration at the start, at most; later iterates take one
EVEN = 0.25  # the least column over the largest, below which it goes on
SLACK = 8  # the factor by which the scales of a curved problem may be off before they change
FAINT = 0.1
OFFSET = 10  # times the way that x has to go, beyond which its size counts as one
ROOM = 100  # times the room between its bounds, the largest size of a variable
SHRINK = 0.3  # the least part of the sizes that an iteration keeps


class Scales(NamedTuple):
    """Of the entries of v, up to a common factor. The row of a constant has 0."""

    scales: Array
    norms: Array  # the largest entry of each row, in the user's units
    curvatures: Array  # the largest entry of each row of the scaled H, padded


class Metric(NamedTuple):
    scales: Scales
    length: Array  # the common factor
    least: Array  # of the largest size, since at x = 0 nothing has a size
    vanishes: Array  # x is smaller than that
    sizes: Array
    unit: Array  # of the objective
    dual_unit: Array  # the same, or more if the multipliers have outgrown it
    slope: Array  # the part of the unit that the gradient of f gives
    extent: Array  # the largest entry of x

    @property
    def stiffness(self) -> Array:
        """The curvature that counts as 1, for each entry."""
        return self.unit / self.sizes / self.sizes

    def rounding(self, x: Array) -> Array:
        """About ε·|x|ᵀ|H||x|, the error of a quadratic whose terms cancel."""
        n = len(x)
        return xp.eps(x) * xp.matmul(self.scales.curvatures[:n], (x / self.scales.scales[:n]) ** 2)


def blank(v: Array) -> Metric:
    ones, one = xp.full_like(v, 1), xp.like(1, v)
    return Metric(Scales(ones, ones, ones), one, one, xp.NO, ones, one, one, one, one)


def _over_largest(v: Array) -> Array:
    return v / xp.positive_or_one(v.max())


def _equilibrated(
    local: Matrices, d: Array, passes: Array, rows_count: bool, slopes: Array | None
) -> Array:
    """Scales for x that even out the columns of H and of J, by Ruiz's iteration from d.

    Unless the `rows_count`, they serve only variables without curvature. The slopes serve the rest.
    """
    transposed = local.J_sizes.transposed()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = state
        curvature = _over_largest(d * local.H_sizes.peaks(d))
        in_rows = d * transposed.peaks(1 / xp.positive_or_one(local.J_sizes.peaks(d)))
        column = (
            xp.maximum(curvature, in_rows)
            if rows_count
            else xp.where(curvature > 0, curvature, in_rows)
        )
        column = (
            column if slopes is None else xp.where(column > 0, column, _over_largest(d * slopes))
        )
        column = xp.positive_or_one(column)
        uneven = column.min() < EVEN
        return xp.where(uneven, d / xp.sqrt(column), d), uneven, count + 1

    return flow.loop(lambda state: state[1] & (state[2] < passes), sweep, (d, xp.YES, xp.ZERO))[0]


def _of(local: Matrices, d: Array) -> Scales:
    rows, norms = (xp.concatenate([u, local.J_sizes.peaks(u)]) for u in (d, xp.full_like(d, 1)))
    return Scales(rows, norms, xp.pad(local.weight * d * local.H_sizes.peaks(d), len(rows)))


class Way(NamedTuple):
    """What tells how far x has to move, wherever its origin is."""

    travel: Array  # from the start
    outside: Array  # of the entries of v
    value: Array
    room: Array  # between the bounds of x


def _most(scaled: Scales, gradient: Array, way: Way) -> Array:
    """A bound on the common factor, since an offset, like the position of a peak, is no size."""
    e, n = scaled.scales, len(gradient)
    travel, away, slope, curvature = xp.maxima(
        abs(way.travel) / e[:n],
        xp.where(e > 0, abs(way.outside) / e, 0),
        abs(gradient) * e[:n],
        scaled.curvatures,
    )
    ahead = xp.maximum(slope / curvature, xp.sqrt(abs(way.value) / curvature))
    return xp.fmin(OFFSET * xp.maximum(xp.maximum(travel, away), ahead), np.inf)


def scales(
    problem: Problem, at: Values, local: Matrices, d: Array, passes: Array, way: Way | None = None
) -> tuple[Scales, Array]:
    """For a problem that is no QP, from the scales d of the last iterate. Also `_most`."""
    x = abs(at.v[: len(d)])
    new = _equilibrated(local, d, passes, not problem.A.is_affine, abs(at.gradient))
    # Where f happens to be flat, its curvature says nothing of the size of a variable.
    longest = (x / new).max()
    if way is not None:
        longest = xp.minimum(longest, _most(_of(local, new), at.gradient, way))
    share = x / new / xp.positive_or_one(longest) / FAINT
    usual = d * xp.where(share >= 1, new / d, 0).max()
    new = xp.where(x == 0, new, xp.minimum(new, xp.maximum(share * new, usual)))
    changes = (new / d).max() > SLACK
    if way is not None:  # nor does a coefficient that happens to be tiny
        widest = xp.where((way.room > 0) & (longest > 0), ROOM * way.room / longest, np.inf)
        new, changes = xp.minimum(new, widest), changes | ((d / widest).max() > SLACK)
    found = _of(local, xp.where(changes, new, d))
    return found, xp.like(np.inf, d) if way is None else _most(found, at.gradient, way)


def constant(
    problem: Problem, terms: Intervals, sparse: bool, passes: Array, like: Array
) -> tuple[Matrices, Scales] | None:
    """Those of a QP. A batch that shares its matrices computes them once."""
    if not problem.is_quadratic:
        return None
    n, y = problem.variables.size, xp.zeros(terms.lower.shape, like)
    zero = y[:n]
    local = linearisation.matrices(problem, terms, sparse, zero, y, xp.like(1, y))
    found = _of(local, _equilibrated(local, zero + 1, passes, True, None))
    # A variable that is in neither matrix has only its slope.
    d, slopes = found.scales[:n], abs(problem.f.value_and_gradient(zero)[1])
    alone = (found.curvatures[:n] == 0) & (local.J_sizes.adjoint(found.norms[n:]) == 0)
    slope = _over_largest(d * slopes)
    d = xp.where(alone & (slope > 0) & (slope < EVEN) & (passes > 0), d / slope, d)
    return local, found._replace(scales=xp.concatenate([d, found.scales[n:]]))


def at(
    problem: Problem,
    terms: Intervals,
    values: Values,
    y: Array,
    scaled: Scales,
    old: Metric,
    first: Array,
    most: Array | float = np.inf,
) -> Metric:
    """`values` has the gradient of what is minimised, and y the multipliers."""
    n, e, v = len(values.gradient), scaled.scales, values.v
    d, x, outside = e[:n], abs(v[:n]), abs(v - terms.clip(v))
    # How far the rows are from holding tells the size of x only if they are affine.
    reach = xp.where(e > 0, outside / e, 0) if problem.A.is_affine else x[:0]
    costs = x[:0] if terms.weight is None else terms.weight * e
    forces = abs(y[n:]) * e[n:]
    length, away, slope, cost, curvature, force, extent, widest, narrowest = xp.maxima(
        x / d, reach, abs(values.gradient) * d, costs, scaled.curvatures, forces, x, d, 1 / d
    )
    length, slope = xp.maximum(length, away), xp.maximum(slope, cost)

    # A start near zero has only the Newton step, or else the user's unit, to give it a size.
    guess = xp.fmin(slope / curvature, narrowest if problem.is_quadratic else 1 / widest)
    guess = xp.where(slope > 0, guess, xp.where(length > 0, 0, 1 / widest))
    # A curvature that leaps makes the other scales grow, which their sizes must not.
    last = old.length if problem.is_quadratic else (old.sizes[:n] / d).min()
    length = xp.maximum(length, xp.where(first, guess, SHRINK * last))
    least = xp.where(first, xp.eps(v) ** (1 / 3) * xp.minimum(length * widest, 1), old.least)
    vanishes, length = length * widest < least, xp.maximum(length, least / widest)
    length = xp.clip(most, xp.eps(v) ** 0.5 * length, length)

    sizes = xp.maximum(e * length, outside)
    sizes = xp.where(sizes > 0, sizes, old.sizes)
    unit = xp.positive_or_one(xp.maximum(slope, curvature * length) * length)
    dual_unit = xp.maximum(unit, force * length)
    return Metric(scaled, length, least, vanishes, sizes, unit, dual_unit, slope * length, extent)


def of_violation(metric: Metric, y: Array, pulls: Array) -> Metric:
    """For an objective that is a penalty on the rows, which pulls on them with these forces."""
    n = len(y) - len(pulls)
    unit = xp.positive_or_one(xp.maxima(xp.maximum(abs(y[n:]), pulls) * metric.sizes[n:])[0])
    return metric._replace(unit=unit, dual_unit=unit, slope=xp.like(np.inf, y))
