"""Polyhedral terms as one term for each entry of v = (x, the rows): an interval, or weight·|v|.

A simplex is an interval for each entry, and one more row for each of its sums. `y` is a multiplier
for v. A `side` names a face: −1 or 1 for an entry on that bound, and 0 within them; for weight·|v|
it is the sign of v.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._problem.problem import Problem


def can_state(problem: Problem) -> bool:
    return problem.h.polyhedral and problem.S.polyhedral and problem.S.separable


def hair(v: Array) -> Array:
    """A distance from v that no tolerance sees, but at which a root or a logarithm is finite."""
    eps = xp.eps(v)
    return xp.maximum(2 * eps * xp.finite_part(abs(v)), eps ** (2.5 if eps < 1e-10 else 2))


class Face(NamedTuple):
    held: Array
    anchor: Array  # where the entries are held
    slope: Array  # the multipliers of the others


class Intervals(NamedTuple):
    lower: Array
    upper: Array
    weight: Array | None  # None if every term is a set
    sums: Array | None  # of x, as a matrix
    fixed: Array  # the bounds are equal
    paired: Array  # (2, N): which of its two slacks an entry has

    def either(self, for_interval: Array, for_kink: Array) -> Array:
        if self.weight is None:
            return for_interval
        kinked = self.weight > 0
        return xp.where(kinked if for_kink.ndim == 1 else kinked[None], for_kink, for_interval)

    def weighted(self, factor: Array) -> "Intervals":
        """With the weights multiplied by 1, or by 0."""
        if self.weight is None:
            return self
        return _intervals(self.lower, self.upper, factor * self.weight, self.sums)

    def drawn_in(self, sides: Array) -> "Intervals":
        """With the bounds on these sides moved inward by a `hair`."""
        if flow.surely(~sides.any()):
            return self
        lower = xp.where(sides < 0, self.lower + hair(self.lower), self.lower)
        upper = xp.where(sides > 0, self.upper - hair(self.upper), self.upper)
        return self._replace(lower=lower, upper=upper)

    def clip(self, v: Array) -> Array:
        """v may be x alone."""
        return xp.clip(v, self.lower[: len(v)], self.upper[: len(v)])

    def with_sums(self, v: Array) -> Array:
        """With the entries of each simplex multiplied so that they have their total."""
        if self.sums is None:
            return v
        (count, n), totals = self.sums.shape, self.lower
        now = xp.matmul(self.sums, v[:n])
        change = xp.matmul(xp.where(now > 0, totals[-count:] / now - 1, 0), self.sums)
        return v + v * xp.pad(change, len(v))

    def with_sum_rows(self, rows: Array) -> Array:
        """These dense rows, and then those of the sums."""
        return rows if self.sums is None else xp.concatenate([rows.T, self.sums.T]).T

    def sum_multipliers(self, x: Array, gradient: Array) -> Array:
        """Those that cancel most of the gradient on the free entries of each simplex."""
        assert self.sums is not None
        free = xp.like(x > 0, x)
        return -xp.matmul(self.sums, free * gradient) / xp.maximum(xp.matmul(self.sums, free), 1)

    def value(self, v: Array) -> Array:
        return xp.like(0, v) if self.weight is None else xp.matmul(self.weight, abs(v))

    def face(self, side: Array) -> Face:
        held, anchor = (side != 0) | self.fixed, xp.where(side < 0, self.lower, self.upper)
        if self.weight is None:
            return Face(held, anchor, xp.full_like(side, 0))
        zeros = xp.full_like(side, 0)
        return Face(self.either(held, side == 0), self.either(anchor, zeros), side * self.weight)

    def side(self, y: Array, margin: Array) -> Array:
        """The face on which y is a subgradient. A force within the margin holds nothing."""
        side = xp.where(abs(y) > margin, xp.sign(y), 0)
        if self.weight is None:
            return side
        return self.either(side, xp.where(abs(y) >= self.weight - margin, xp.sign(y), 0))

    def subgradient(self, v: Array, target: Array) -> Array:
        """The one at v that is nearest to the target."""
        normal = xp.where(xp.where(target < 0, v <= self.lower, v >= self.upper), target, 0)
        if self.weight is None:
            return normal
        inner = xp.clip(target, -self.weight, self.weight)
        return normal + xp.where(v == 0, inner, xp.sign(v) * self.weight)

    def nearest(self, v: Array, y: Array) -> Array:
        """The point nearest to v at which y is a subgradient."""
        point = xp.where(y > 0, self.upper, xp.where(y < 0, self.lower, self.clip(v)))
        if self.weight is None:
            return point
        return self.either(point, xp.where((abs(y) >= self.weight) & (v * y > 0), v, 0))


def _intervals(lower: Array, upper: Array, weight: Array | None, sums: Array | None) -> Intervals:
    fixed = lower == upper
    paired = (abs(xp.rows(lower, upper)) < np.inf) & ~fixed[None]
    paired = paired if weight is None else paired | (weight > 0)[None]
    return Intervals(lower, upper, weight, sums, fixed, paired)


def of(problem: Problem) -> Intervals:
    both, sums = problem.h + problem.S, problem.h.sums()
    lower, upper, weight = both.intervals()
    if sums is not None:
        lower, upper = (xp.concatenate([side, sums[1]]) for side in (lower, upper))
    weights = None if both.is_set else xp.pad(weight, len(lower))
    return _intervals(lower, upper, weights, None if sums is None else sums[0])
