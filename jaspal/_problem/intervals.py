"""Polyhedral terms, written as one scalar term for each entry of v = (x, A(x)).

Each scalar term is the indicator of an interval, or weight·|v|, which has a kink (a point where it
is not differentiable) at 0. A simplex becomes an interval for each of its entries, and an equality
constraint for each of its sums. The sums are appended to v.

The entries of a conic term have no bounds, and belong to the `Cones` instead. Before the sums, v
has a copy of each variable that is in such a term.

`y` is a vector of multipliers for v. A vector `side` encodes an active set. For an interval, its
entry is −1 if the lower bound is active, 1 if the upper bound is active, and 0 if neither is. For
weight·|v| the entry is the sign of v, so that 0 means active at the kink.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones import of_terms
from jaspal._cones.product import Cones
from jaspal._problem.matrices import Sparse
from jaspal._problem.problem import Problem


def is_polyhedral(problem: Problem) -> bool:
    """Whether the terms h and S can be written as `Intervals` without cones."""
    return problem.h.polyhedral and problem.S.polyhedral and problem.S.separable


def can_state(problem: Problem) -> bool:
    """Whether the terms h and S can be written as `Intervals`, with or without cones."""
    return all(t._polyhedral or of_terms.is_conic(t) for t in problem.h.terms) and all(
        (t._polyhedral and t._separable) or of_terms.is_conic(t) for t in problem.S.terms
    )


def bound_offset(v: Array) -> Array:
    """A tiny distance by which to move off a bound at v.

    The distance is too small for any tolerance to detect, but large enough that a root or a
    logarithm, and its derivative, is finite there.
    """
    eps = xp.eps(v)
    return xp.maximum(2 * eps * xp.finite_part(abs(v)), eps ** (2.5 if xp.is_double(v) else 2))


class ActiveSet(NamedTuple):
    active: Array  # whether each entry is fixed at a bound or at its kink
    bound: Array  # the values at which the active entries are fixed
    slope: Array  # the multipliers of the free entries: ±weight, or 0 in an interval


class Intervals(NamedTuple):
    """The bounds and l1 weights of the N entries of v."""

    lower: Array
    upper: Array
    weight: Array | None  # the l1 weights, or None if every term is a set
    sums: Array | None  # the matrix that maps x to the sums of its simplices, if any
    fixed: Array  # whether the two bounds of an entry are equal
    # Shape (2, N): whether each entry has a lower and an upper slack in the interior method. A
    # finite bound has a slack unless the entry is fixed, and an l1 term has both slacks.
    has_slack: Array
    cones: Cones | None = None
    norm_weights: Array | None = (
        None  # the weight of the norm in which each entry lies, if any does
    )

    @property
    def has_costs(self) -> bool:
        """Whether some term is not a set."""
        return self.weight is not None or self.norm_weights is not None

    @property
    def slopes(self) -> Array | None:
        """The weight of the l1 term or the norm of each entry, or None if every term is a set."""
        if self.weight is None or self.norm_weights is None:
            return self.weight if self.norm_weights is None else self.norm_weights
        return self.weight + self.norm_weights

    def by_kind(self, for_interval: Array, for_kink: Array) -> Array:
        """Select `for_kink` at the entries with an l1 term, and `for_interval` at the others."""
        if self.weight is None:
            return for_interval
        has_l1_term = self.weight > 0
        return xp.where(
            has_l1_term if for_kink.ndim == 1 else has_l1_term[None], for_kink, for_interval
        )

    def weighted(self, factor: Array) -> "Intervals":
        """A copy with the weights of the costs multiplied by `factor`, which is 1 or 0."""
        terms = self
        if self.weight is not None:
            terms = _intervals(self.lower, self.upper, factor * self.weight, self.sums)
        if self.cones is None or self.norm_weights is None:
            return terms._replace(cones=self.cones)
        return terms._replace(
            cones=self.cones.weighted(factor), norm_weights=factor * self.norm_weights
        )

    def pinned(self, parts: list[Array]) -> "Intervals":
        """A copy in which the entries of each group of cones are fixed at these values."""
        assert self.cones is not None
        values = self.cones.put(xp.full_like(self.lower, np.inf), parts)
        in_cone = values != np.inf
        lower, upper = (xp.where(in_cone, values, side) for side in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper, fixed=self.fixed | in_cone)

    def row_terms(self, magnitudes: Array) -> Array:
        """The size of the terms of v. A projection mixes the entries and the offsets of a cone."""
        if self.cones is None:
            return magnitudes
        both = zip(self.cones.groups, self.cones.parts(magnitudes), strict=True)
        return self.cones.put(magnitudes, [(part + abs(g.offset)).max(0) for g, part in both])

    def coupled(self, magnitudes: Array) -> Array:
        """The magnitudes of the entries of v, with the largest of each cone in all its entries."""
        return magnitudes if self.cones is None else self.cones.equalised(magnitudes)

    def with_bounds_offset(self, sides: Array) -> "Intervals":
        """A copy in which the bounds that `sides` selects are moved inward by `bound_offset`."""
        if flow.is_known_true(~sides.any()):
            return self
        lower = xp.where(sides < 0, self.lower + bound_offset(self.lower), self.lower)
        upper = xp.where(sides > 0, self.upper - bound_offset(self.upper), self.upper)
        return self._replace(lower=lower, upper=upper)

    def clip(self, v: Array) -> Array:
        """Project onto the bounds. The argument is either the whole of v, or x alone."""
        return xp.clip(v, self.lower[: len(v)], self.upper[: len(v)])

    def with_sums(self, v: Array) -> Array:
        """Rescale the entries of each simplex in v so that they add up to the required total."""
        if self.sums is None:
            return v
        (count, n), totals = self.sums.shape, self.lower
        current = xp.matmul(self.sums, v[:n])
        change = xp.matmul(xp.where(current > 0, totals[-count:] / current - 1, 0), self.sums)
        return v + v * xp.pad(change, len(v))

    @property
    def copied(self) -> Array | None:
        """The variables of which v has copies, if any."""
        return None if self.cones is None else self.cones.copied

    def added_values(self, x: Array) -> list[Array]:
        """The entries of v that follow A(x): the copies, and the sums of the simplices."""
        copies = [] if self.copied is None else [xp.take(x, self.copied, 0)]
        return copies if self.sums is None else [*copies, xp.matmul(self.sums, x)]

    def with_added_rows(self, rows: Array) -> Array:
        """Append the rows of the `added_values` to a dense Jacobian."""
        if self.copied is not None:
            copies = self.copied[:, None] == np.arange(rows.shape[1], dtype=np.int32)[None]
            rows = xp.join([rows, xp.like(copies, rows)], 0)
        return rows if self.sums is None else xp.concatenate([rows.T, self.sums.T]).T

    def with_added_entries(self, J: Sparse) -> Sparse:
        """Append the rows of the copies to a sparse Jacobian, which no simplex has."""
        if self.copied is None:
            return J
        (m, n), count = J.shape, len(self.copied)
        values = xp.concatenate([J.values, np.ones(count, J.values.dtype)])
        rows = xp.concatenate([J.rows, np.arange(m, m + count, dtype=J.rows.dtype)])
        columns = xp.concatenate([J.columns, xp.cast(self.copied, J.columns.dtype)])
        return Sparse(values, rows, columns, (m + count, n))

    def sum_multipliers(self, x: Array, gradient: Array) -> Array:
        """Least-squares multipliers for the sums, from the free entries of each simplex."""
        assert self.sums is not None
        free = xp.like(x > 0, x)
        return -xp.matmul(self.sums, free * gradient) / xp.maximum(xp.matmul(self.sums, free), 1)

    def value(self, v: Array) -> Array:
        """The sum of the l1 terms and the norms at v."""
        value = xp.like(0, v) if self.weight is None else xp.matmul(self.weight, abs(v))
        return value + self.cones.value(v) if self.cones and self.cones.has_costs else value

    def active_set(self, side: Array) -> ActiveSet:
        """The active set that `side` encodes. An entry with equal bounds is always active."""
        active, bound = (side != 0) | self.fixed, xp.where(side < 0, self.lower, self.upper)
        if self.weight is None:
            return ActiveSet(active, bound, xp.full_like(side, 0))
        zeros = xp.full_like(side, 0)
        return ActiveSet(
            self.by_kind(active, side == 0), self.by_kind(bound, zeros), side * self.weight
        )

    def side(self, y: Array, margin: Array) -> Array:
        """The active set on which y is a subgradient, encoded as a `side`.

        A multiplier within `margin` of zero makes no bound active. For an l1 term, a multiplier
        within `margin` of ±weight leaves the entry free.
        """
        side = xp.where(abs(y) > margin, xp.sign(y), 0)
        if self.weight is None:
            return side
        return self.by_kind(side, xp.where(abs(y) >= self.weight - margin, xp.sign(y), 0))

    def subgradient(self, v: Array, target: Array) -> Array:
        """The subgradient of the terms at v that is nearest to `target`."""
        normal = xp.where(xp.where(target < 0, v <= self.lower, v >= self.upper), target, 0)
        if self.weight is None:
            return normal
        at_kink = xp.clip(target, -self.weight, self.weight)
        return normal + xp.where(v == 0, at_kink, xp.sign(v) * self.weight)

    def nearest(self, v: Array, y: Array) -> Array:
        """The point nearest to v at which y is a subgradient."""
        point = xp.where(y > 0, self.upper, xp.where(y < 0, self.lower, self.clip(v)))
        if self.weight is None:
            return point
        return self.by_kind(point, xp.where((abs(y) >= self.weight) & (v * y > 0), v, 0))


def _intervals(lower: Array, upper: Array, weight: Array | None, sums: Array | None) -> Intervals:
    fixed = lower == upper
    has_slack = (abs(xp.rows(lower, upper)) < np.inf) & ~fixed[None]
    has_slack = has_slack if weight is None else has_slack | (weight > 0)[None]
    return Intervals(lower, upper, weight, sums, fixed, has_slack)


def of(problem: Problem) -> Intervals:
    """The `Intervals` of a problem for which `can_state` holds."""
    both, sums = problem.h + problem.S, problem.h.sums()
    lower, upper, weight = both.intervals()
    cones, lower, upper = of_terms.cones(problem.h, problem.S, lower, upper)
    if cones is not None and cones.copied is not None:
        free = xp.cast(np.full(len(cones.copied), np.inf), lower.dtype)
        lower, upper = xp.concatenate([lower, -free]), xp.concatenate([upper, free])
    if sums is not None:
        lower, upper = (xp.concatenate([side, sums[1]]) for side in (lower, upper))
    has_l1_term = any(term._polyhedral and not term._is_set for term in both.terms)
    weights = xp.pad(weight, len(lower)) if has_l1_term else None
    terms = _intervals(lower, upper, weights, None if sums is None else sums[0])
    if cones is None or not cones.has_costs:
        return terms._replace(cones=cones)
    return terms._replace(cones=cones, norm_weights=cones.weights(lower))


def with_copy_multipliers(problem: Problem, terms: Intervals, x: Array, y: Array) -> Array:
    """y, with the multipliers of the copies that make the Lagrangian stationary at x."""
    assert terms.copied is not None
    m, n = problem.A.shape
    gradient = problem.f.value_and_gradient(x)[1] + problem.A.pullback(x, y[n : n + m])
    copies = -xp.finite_part(xp.take(gradient, terms.copied, 0))
    return xp.concatenate([y[: n + m], copies, y[n + m + len(copies) :]])
