"""The simplex, projected without a sort."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaspal import _tree
from jaspal._tree import Tree
from jaspal.prox._term import Rule, Set, like


def project_simplex(x: Array, total: Array, axis: int | None = None) -> Array:
    """max(x − θ, 0), with θ such that the entries along `axis` sum to `total`.

    Michelot's method (1986): drop the entries below the threshold of those that are left,
    until none is dropped. The threshold only rises, so there are at most n passes, and
    in practice a handful.
    """
    if axis is not None and total.ndim:
        total = jnp.expand_dims(total, axis % x.ndim - x.ndim)
    # Large entries would swallow `total` in a sum, and small ones lose digits to a shift.
    top = lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    shift = jnp.where(jnp.abs(top) > 2 * total, top, 0)
    x, top = x - shift, top - shift

    def threshold(x: Array, total: Array, kept: Array) -> Array:
        count = jnp.sum(kept, axis, x.dtype, keepdims=True)
        return (jnp.sum(jnp.where(kept, x, 0), axis, keepdims=True) - total) / count

    fixed_x, fixed_total = lax.stop_gradient((x, total))

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, _, passes = state
        new = jnp.clip(threshold(fixed_x, fixed_total, fixed_x >= cut), cut, top)
        return new, jnp.any(new > cut), passes + 1

    start = (top - fixed_total, jnp.array(True), jnp.int32(0))
    cut = lax.while_loop(lambda state: state[1] & (state[2] <= x.size), drop, start)[0]
    kept = (fixed_x > cut) | (fixed_x == top)
    y = x - threshold(x, total, kept)
    y = jnp.where((y < 0) | (~kept & (y >= 0)), 0, y)

    # A threshold that is only rounding would fill the zeros, and wipe out tiny entries.
    clipped = jnp.maximum(fixed_x, 0)
    excess = jnp.sum(clipped, axis, keepdims=True) - fixed_total
    sums_up = (shift == 0) & (jnp.abs(excess) <= 8 * _tree.eps(x) * fixed_total)
    return jnp.where(sums_up, clipped + (y - lax.stop_gradient(y)), y)


class Simplex(Set):
    """{x ≥ 0 : Σx = total}. With `axis`, each slice along that axis is its own simplex."""

    _data = ("total",)
    _static = ("axis",)
    _polyhedral = True
    total: Any

    def __init__(self, total: Any = 1.0, *, axis: int | None = None) -> None:
        self.axis = axis
        self._store(total=total)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.total < 0, "`total` must not be negative")]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"total": reduced_shape(x, self.axis, "Simplex")}

    def _project(self, x: Array) -> Array:
        return project_simplex(x, like(self.total, x), self.axis)

    def _mean_on_support(self, y: Array, v: Array) -> Array:
        count = jnp.sum(y > 0, self.axis, y.dtype, keepdims=True)
        mean = jnp.sum(jnp.where(y > 0, v, 0), self.axis, keepdims=True) / jnp.maximum(count, 1)
        return jnp.where(count > 0, mean, jnp.inf)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        level = self._mean_on_support(y, target)
        return jnp.where(y > 0, level, jnp.minimum(target, level))

    def _free(self, y: Array) -> Array:
        return y > 0

    def _tangent(self, y: Array, d: Array) -> Array:
        # Along y and not along (1, …, 1), so that tiny entries and their curvature stay apart.
        d, total = jnp.where(y > 0, d, 0), jnp.sum(y, self.axis, keepdims=True)
        return d - y * jnp.sum(d, self.axis, keepdims=True) / jnp.where(total > 0, total, 1)

    def _along_domain(self, d: Array) -> Array:
        return d - jnp.mean(d, self.axis, keepdims=True)


def reduced_shape(x: Array, axis: int | None, term: str) -> tuple[int, ...]:
    """The shape of a sum of x over `axis`."""
    if axis is None:
        return ()
    if not isinstance(axis, int) or not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{term}: `axis` = {axis!r} is not an axis of shape {x.shape}")
    return tuple(n for k, n in enumerate(x.shape) if k != axis % x.ndim)
