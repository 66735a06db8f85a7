"""The simplex, with a projection that needs no sorting."""

import math

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like
from jaspal.prox._term import Rule, Set


def _with_axis(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """The shape with a 1 inserted at `axis`, a negative index into the resulting shape."""
    place = max(len(shape) + 1 + axis, 0)
    return (*shape[:place], 1, *shape[place:])


def project_simplex(x: Array, total: Array, axis: int | None = None) -> Array:
    """max(x − θ, 0), with θ such that the entries along `axis` sum to `total`.

    This is Michelot's method (1986): compute θ from the remaining entries, drop the entries below
    θ, and repeat until none is dropped. θ only rises, so there are at most n iterations, and in
    practice only a few.
    """
    if axis is not None and total.ndim:
        total = total.reshape(_with_axis(total.shape, axis % x.ndim - x.ndim))
    # If the largest entry is large in magnitude, `total` would be lost to roundoff in a sum, so
    # that entry is subtracted from x. Small entries are not shifted, as they would lose digits.
    largest = xp.stop_gradient(x.max(axis, keepdims=True))
    shift = xp.where(abs(largest) > 2 * total, largest, 0)
    x, largest = x - shift, largest - shift

    def threshold(x: Array, total: Array, kept: Array) -> Array:
        count = kept.sum(axis, x.dtype, keepdims=True)
        return (xp.where(kept, x, 0).sum(axis, keepdims=True) - total) / count

    fixed_x, fixed_total = xp.stop_gradient(x), xp.stop_gradient(total)

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, iterations = state
        new = xp.clip(threshold(fixed_x, fixed_total, fixed_x >= theta), theta, largest)
        return new, (new > theta).any(), iterations + 1

    start = (largest - fixed_total, xp.YES, xp.ZERO)
    theta = flow.loop(lambda state: state[1] & (state[2] <= x.size), drop, start)[0]
    kept = (fixed_x > theta) | (fixed_x == largest)
    y = x - threshold(x, total, kept)
    y = xp.where((y < 0) | (~kept & (y >= 0)), 0, y)

    # If max(x, 0) already has the right sum, θ is only roundoff, and subtracting it would make
    # zeros positive or erase tiny entries. Return max(x, 0) then, with the derivative of y.
    clipped = xp.maximum(fixed_x, 0)
    excess = clipped.sum(axis, keepdims=True) - fixed_total
    has_right_sum = (shift == 0) & (abs(excess) <= 8 * xp.eps(x) * fixed_total)
    return xp.where(has_right_sum, clipped + (y - xp.stop_gradient(y)), y)


class Simplex(Set):
    """The simplex: {x : x ≥ 0, Σᵢ xᵢ = total}.

    Args:
        total: A nonnegative scalar. With `axis`, it may be an array that broadcasts to the shape of
            x without that axis, and gives each simplex its own total.
        axis: The axis along which entries are summed, so that each slice along it lies in its own
            simplex. With None, the sum is over all entries of x.
    """

    _data = ("total",)
    _static = ("axis",)
    _is_bounded = _polyhedral = True
    total: Array

    def __init__(self, total: Numbers = 1.0, *, axis: int | None = None) -> None:
        self.axis = axis
        self._store(total=total)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.total < 0, "`total` must not be negative")]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"total": reduced_shape(x, self.axis, "Simplex")}

    def _project(self, x: Array) -> Array:
        return project_simplex(x, like(self.total, x), self.axis)

    def _bind(self, x: Array) -> "Simplex":
        """A `_BoundSimplex` for x. Its axes count from the end, to allow batches of directions."""
        bound, axes = super()._bind(x), range(x.ndim) if self.axis is None else [self.axis]
        return _BoundSimplex(bound.total, self.axis, tuple(a % x.ndim - x.ndim for a in axes))


class _BoundSimplex(Simplex):
    """A simplex for variables with a known number of axes, which can describe its active sets.

    `_axes` holds the axes that are summed, as negative indices.
    """

    _static = ("axis", "_axes")  # type: ignore[assignment]

    def __init__(self, total: Array, axis: int | None, axes: tuple[int, ...]) -> None:
        self.total, self.axis, self._axes = total, axis, axes

    def _sum(self, v: Array) -> Array:
        return v.sum(self._axes, keepdims=True)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        count = self._sum(like(y > 0, y))
        mean = self._sum(xp.where(y > 0, target, 0)) / xp.maximum(count, 1)
        return xp.where(y > 0, mean, xp.where(count > 0, xp.minimum(target, mean), target))

    def _free(self, y: Array) -> Array:
        return y > 0

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        total = self.total
        if total.ndim:
            total = total.reshape(_with_axis(total.shape, self._axes[0]))
        return 0, xp.where(total > 0, xp.like(np.inf, total), 0), 0

    def _count_of_sums(self, x: Array) -> int:
        return math.prod(reduced_shape(x, self.axis, "Simplex"))

    def _sums(self, x: Array) -> tuple[Array, Array]:
        shape = reduced_shape(x, self.axis, "Simplex")
        groups = np.expand_dims(np.arange(math.prod(shape)).reshape(shape), self._axes)
        matrix = groups.reshape(-1, 1) == np.broadcast_to(groups, x.shape).ravel()
        return xp.like(matrix, x), xp.broadcast_to(self.total, shape).ravel()

    def _project_on_active_set(self, weights: Array, d: Array) -> Array:
        d, shares = xp.where(weights > 0, d, 0), weights / xp.positive_or_one(self._sum(weights))
        return d - xp.broadcast_to(shares, d.shape) * self._sum(d)

    def _along_domain(self, d: Array) -> Array:
        return d - d.mean(self._axes, keepdims=True)


def reduced_shape(x: Array, axis: int | None, term: str) -> tuple[int, ...]:
    """The shape of a sum of x over `axis`. `term` names the caller in the error message."""
    if axis is None:
        return ()
    if not isinstance(axis, int) or not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{term}: `axis` = {axis!r} is not an axis of shape {x.shape}")
    return tuple(n for k, n in enumerate(x.shape) if k != axis % x.ndim)
