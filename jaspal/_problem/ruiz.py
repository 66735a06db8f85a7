"""Ruiz's equilibration: scales for the variables that even out the columns of H and of J.

H is the Hessian and J the Jacobian. A column's norm is its largest magnitude after scaling.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import flow, xp
from jaspal._problem.hessians import Magnitudes
from jaspal._problem.matrices import Matrix

MAX_SWEEPS = 10


class Sweep(NamedTuple):
    """The last sweep of an equilibration."""

    before: Array  # the scales that the sweep began with
    after: Array
    norms: Array  # the column norms of H in the scales `before`
    uneven: Array  # the scales `before` were not yet even
    sweeps: Array  # the number of sweeps so far

    @property
    def curvatures(self) -> Array:
        """An estimate of the curvature in each unscaled variable."""
        return self.norms / self.before / self.before


def over_largest(v: Array) -> Array:
    return v / xp.positive_or_one(v.max())


def equilibrate(
    H: Magnitudes,
    d: Array,
    even: float,
    combined: Callable[[Array, Array], Array] = lambda d, norms: norms,
    max_sweeps: Array | int = MAX_SWEEPS,
) -> Sweep:
    """Sweep from the scales d, until every column norm is at least the fraction `even`.

    The norms of H are divided by their largest, so the result does not depend on the scale of f.
    `combined(d, norms)` may join them with other norms, such as those of J.
    """

    def sweep(last: Sweep) -> Sweep:
        d = last.after
        norms = xp.finite_part(d * H.row_maxima(d))
        column = xp.positive_or_one(combined(d, over_largest(norms)))
        return Sweep(d, d / xp.sqrt(column), norms, column.min() < even, last.sweeps + 1)

    start = Sweep(d, d, d, xp.YES, xp.ZERO)
    return flow.loop(lambda last: last.uneven & (last.sweeps < max_sweeps), sweep, start)


def jacobian_norms(
    abs_J: Matrix | None, coupled: Callable[[Array], Array] = lambda norms: norms
) -> Callable[[Array], Array]:
    """The column norms of J as a function of the scales, with each row of J scaled to norm 1.

    `coupled` makes the norms equal among rows that must share a scale.
    """
    if abs_J is None or not abs_J.shape[0]:
        return lambda d: 0 * d
    transposed = abs_J.transposed()
    return lambda d: d * transposed.row_maxima(1 / xp.positive_or_one(coupled(abs_J.row_maxima(d))))


def with_limited_growth(new: Array, old: Array, x: Array, small: Array) -> Array:
    """The `new` scales, limited for each variable whose scaled magnitude would be below `small`.

    Where f happens to be flat, its curvature says nothing about the magnitude of a variable. So
    such a scale grows only as much as the other scales do, or until the variable is that small.
    """
    relative_size = abs(x) / new / xp.positive_or_one(small)
    usual = old * xp.where(relative_size >= 1, new / old, 0).max()
    return xp.where(x == 0, new, xp.minimum(new, xp.maximum(relative_size * new, usual)))
