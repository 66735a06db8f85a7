"""Newton steps of the primal-dual active-set method (Hintermüller et al., 2002).

These steps put x exactly on its bounds, and from a good estimate of the active set they converge at
once. They have no line search, so barrier steps take over where they fail. A kink is the point 0 of
a term weight·|v|, and is treated like a bound.
"""

from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._interior.metric import Metric
from jaspal._interior.newton_system import Step
from jaspal._problem import intervals
from jaspal._problem.intervals import ActiveSet, Intervals


class Iterate(NamedTuple):
    x: Array
    y: Array
    side: Array  # the active set: which bound of each entry is active; see `intervals`


def onto(terms: Intervals, x: Array, y: Array, side: Array) -> Iterate:
    """The iterate with the active variables on their bounds, and the others within theirs."""
    active, bound, _ = terms.active_set(side)
    x = xp.where(active[: len(x)], bound[: len(x)], terms.clip(x))
    return Iterate(terms.with_sums(x), y, side)


def inverse_sigma(current: ActiveSet, unit_curvature: Array) -> Array:
    """C of the Newton system: nearly 0 for an active entry, nearly infinite for a free one."""
    tiny = xp.eps(unit_curvature) ** 2
    return xp.where(current.active, tiny / unit_curvature, 1 / (tiny * unit_curvature))


def to_drop(terms: Intervals, current: ActiveSet, y: Array, metric: Metric) -> Array:
    """The active entries for which y is not a subgradient, as when it has the wrong sign."""
    excess = abs(y - terms.subgradient(current.bound, y))
    return current.active & (excess > xp.eps(y) ** 1.5 * metric.unit_curvature * metric.sizes)


def inward_directions(terms: Intervals, v: Array, sizes: Array, side: Array) -> Array:
    """The sign in which each free entry on a bound or a kink may move, and 0 for the others."""
    margin = xp.eps(v) ** 0.5 * sizes
    ways = xp.like(v <= terms.lower + margin, v) - xp.like(v >= terms.upper - margin, v)
    return xp.where(
        terms.active_set(side).active, 0, terms.by_kind(ways, xp.where(abs(v) <= margin, side, 0))
    )


def nears_singular_bound(terms: Intervals, v: Array, step: Step, singular_bounds: Array) -> Array:
    """Whether the step covers over 1% of an entry's distance to its singular bound."""
    distance = xp.where(singular_bounds < 0, v - terms.lower, terms.upper - v)
    return ((distance > 0) & (singular_bounds * step.dv > distance / 100)).any()


def advanced(
    terms: Intervals,
    at: Iterate,
    v: Array,
    step: Step,
    dropped: Array,
    singular_bounds: Array | None,
) -> Iterate:
    """The iterate after the full step. An entry that passes a bound or a kink becomes active.

    Toward one of the `singular_bounds`, the step is taken in the inverse of the distance, which is
    exact for a logarithm. The entry reaches the bound once no more than the bound offset is left.
    """
    if singular_bounds is None:
        v = v + step.dv
    else:
        bound = xp.where(singular_bounds < 0, terms.lower, terms.upper)
        bound += singular_bounds * intervals.bound_offset(bound)
        slowed = bound + (v - bound) / (1 + step.dv / (bound - v))
        v = xp.where(singular_bounds * step.dv > 0, slowed, v + step.dv)
    y, zeros = at.y + step.dy, xp.full_like(v, 0)
    after_drop = xp.where(dropped, terms.by_kind(zeros, xp.sign(y)), at.side)
    reached = terms.by_kind(xp.sign(v - terms.clip(v)), xp.where(at.side * v < 0, 0, at.side))
    active, n = terms.active_set(at.side).active, len(at.x)
    return onto(terms, xp.where(active[:n], at.x, v[:n]), y, xp.where(active, after_drop, reached))
