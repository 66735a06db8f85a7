"""The simplex, projected without a sort."""

import math

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._term import Rule, Set


def _with_axis(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """With a 1 at this axis, which is counted from the end."""
    place = max(len(shape) + 1 + axis, 0)
    return (*shape[:place], 1, *shape[place:])


def project_simplex(x: Array, total: Array, axis: int | None = None) -> Array:
    """max(x − θ, 0), with θ such that the entries along `axis` sum to `total`.

    Michelot's method (1986): drop the entries below the threshold of those that are left,
    until none is dropped. The threshold only rises, so there are at most n passes, and
    in practice a handful.
    """
    if axis is not None and total.ndim:
        total = total.reshape(_with_axis(total.shape, axis % x.ndim - x.ndim))
    # Large entries would swallow `total` in a sum, and small ones lose digits to a shift.
    top = xp.stop_gradient(x.max(axis, keepdims=True))
    shift = xp.where(abs(top) > 2 * total, top, 0)
    x, top = x - shift, top - shift

    def threshold(x: Array, total: Array, kept: Array) -> Array:
        count = kept.sum(axis, x.dtype, keepdims=True)
        return (xp.where(kept, x, 0).sum(axis, keepdims=True) - total) / count

    fixed_x, fixed_total = xp.stop_gradient(x), xp.stop_gradient(total)

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, _, passes = state
        new = xp.clip(threshold(fixed_x, fixed_total, fixed_x >= cut), cut, top)
        return new, (new > cut).any(), passes + 1

    start = (top - fixed_total, xp.YES, xp.ZERO)
    cut = flow.loop(lambda state: state[1] & (state[2] <= x.size), drop, start)[0]
    kept = (fixed_x > cut) | (fixed_x == top)
    y = x - threshold(x, total, kept)
    y = xp.where((y < 0) | (~kept & (y >= 0)), 0, y)

    # A threshold that is only rounding would fill the zeros, and wipe out tiny entries.
    clipped = xp.maximum(fixed_x, 0)
    excess = clipped.sum(axis, keepdims=True) - fixed_total
    sums_up = (shift == 0) & (abs(excess) <= 8 * xp.eps(x) * fixed_total)
    return xp.where(sums_up, clipped + (y - xp.stop_gradient(y)), y)


class Simplex(Set):
    """{x ≥ 0 : Σx = total}. With `axis`, each slice along that axis is its own simplex."""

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
        """The axes are counted from the end, so that directions may come in batches."""
        bound, axes = super()._bind(x), range(x.ndim) if self.axis is None else [self.axis]
        return _BoundSimplex(bound.total, self.axis, tuple(a % x.ndim - x.ndim for a in axes))


class _BoundSimplex(Simplex):
    """A simplex for variables of a known rank, whose faces the solver can ask for."""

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

    def _confine(self, weights: Array, d: Array) -> Array:
        d, shares = xp.where(weights > 0, d, 0), weights / xp.positive_or_one(self._sum(weights))
        return d - xp.broadcast_to(shares, d.shape) * self._sum(d)

    def _along_domain(self, d: Array) -> Array:
        return d - d.mean(self._axes, keepdims=True)


def reduced_shape(x: Array, axis: int | None, term: str) -> tuple[int, ...]:
    """The shape of a sum of x over `axis`."""
    if axis is None:
        return ()
    if not isinstance(axis, int) or not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{term}: `axis` = {axis!r} is not an axis of shape {x.shape}")
    return tuple(n for k, n in enumerate(x.shape) if k != axis % x.ndim)
