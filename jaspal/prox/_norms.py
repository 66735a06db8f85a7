"""The Euclidean norm, safe from overflow and underflow at little more than the cost of the sum."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import flow, placement, xp

SHORT_AXIS = 8  # XLA reduces an axis up to this length faster if the operations are written out


def _reduced(
    join: Callable[[Array, Array], Array], reduce: Callable[..., Array], x: Array, axis: int | None
) -> Array:
    if axis is None or not 0 < x.shape[axis] <= SHORT_AXIS:
        return reduce(x, axis, keepdims=True, initial=0)
    return functools.reduce(join, jnp.split(x, x.shape[axis], axis))


def _scaled_norm(x: Array, axis: int | None) -> Array:
    """Entries whose squares would overflow or underflow are first multiplied by a power of two."""
    exponent, one = np.finfo(x.dtype).maxexp, jnp.ones((), x.dtype)
    largest = _reduced(jnp.maximum, jnp.max, abs(x), axis)
    limit, change = 2.0 ** (exponent // 4), 2.0 ** (5 * exponent // 8)
    scale, inverse = (
        jnp.where(largest > limit, 1 / factor, jnp.where(largest < 1 / limit, factor, one))
        for factor in (change, 1 / change)
    )
    return jnp.sqrt(_reduced(jnp.add, jnp.sum, (x * scale) ** 2, axis)) * inverse


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def safe_norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm along `axis`, which is kept with length 1. Its derivative at 0 is 0."""
    x = abs(x) if jnp.iscomplexobj(x) else x
    if x.size <= xp.SMALL or not placement.is_cpu():
        return _scaled_norm(x, axis)
    # On a CPU the scaling costs more than the sum, and a branch costs nothing. So a large array is
    # scaled only if its longest norm is near overflow or underflow.
    squares = x * x
    if axis is not None and 0 < x.shape[axis] <= SHORT_AXIS:
        moved = jnp.moveaxis(squares, axis, -1)
        sums = jnp.expand_dims(xp.matmul(moved, np.ones(x.shape[axis], x.dtype)), axis)
    else:
        sums = jnp.sum(squares, axis, keepdims=True)
    largest, limit = sums.max(), 2.0 ** (np.finfo(x.dtype).maxexp // 2)
    is_safe = (1 / limit < largest) & (largest < limit)
    return flow.when(~is_safe, lambda _: _scaled_norm(x, axis), jnp.sqrt(sums))


@safe_norm.defjvp
def _norm_jvp(
    axis: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,), length = primals, tangents, safe_norm(*primals, axis)
    unit = jnp.where(length == 0, 0, x / jnp.where(length == 0, 1, length))
    return length, _reduced(jnp.add, jnp.sum, (unit.conj() * dx).real, axis)
