"""The Euclidean norm, safe from overflow and underflow at little more than the cost of the sum."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import flow, pairs, placement, xp

SHORT_AXIS = 8  # XLA reduces an axis up to this length faster if the operations are written out


def _reduced(
    join: Callable[[Array, Array], Array],
    reduce: Callable[..., Array],
    x: Array,
    axis: int | None,
    each: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """The reduction of `each(x)` along the axis, which is kept with length 1."""
    if axis is None or not 0 < x.shape[axis] <= SHORT_AXIS:
        return reduce(each(x), axis, keepdims=True, initial=0)
    return jnp.expand_dims(functools.reduce(join, map(each, jnp.unstack(x, axis=axis))), axis)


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


def _square_without_underflow(x: Array) -> Array:
    return jnp.where(x == 0, 0, x * x + np.finfo(x.dtype).tiny)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def safe_norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm along `axis`, which is kept with length 1. Its derivative at 0 is 0."""
    x = abs(x) if jnp.iscomplexobj(x) else x
    if x.size <= xp.SMALL or not placement.is_cpu():
        return _scaled_norm(x, axis)
    # On a CPU the scaling costs more than the sum, and a branch costs nothing. So a large array is
    # scaled only if some norm is near overflow or underflow.
    sums = _reduced(jnp.add, jnp.sum, x, axis, _square_without_underflow)
    # The branch is several times faster without an axis of length 1.
    lengths, limit = jnp.sqrt(sums.squeeze(axis)), 2.0 ** (3 * np.finfo(x.dtype).maxexp // 8)
    is_tiny = (lengths > 0) & (lengths < 1 / limit)
    is_safe = jnp.where(is_tiny, limit, lengths).max() < limit
    lengths = flow.when(~is_safe, lambda _: _scaled_norm(x, axis).squeeze(axis), lengths)
    return lengths.reshape(sums.shape)


def phase(x: Array) -> Array:
    """x/|x|, and 0 at 0. This is `sign`, whose derivative JAX takes as 0 even for complex x."""
    if not pairs.is_complex(x):
        return xp.sign(x)

    def divided(z: Array, size: Array) -> Array:
        size = xp.positive_or_one(size)
        return jax.lax.complex(z.real / size, z.imag / size)

    # The derivative of a quotient squares the divisor, which may underflow. A constant factor does
    # not change the phase, so x is first scaled to modulus 1.
    scaled = divided(x, xp.stop_gradient(abs(x)))
    return divided(scaled, abs(scaled))


@safe_norm.defjvp
def _norm_jvp(
    axis: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,), length = primals, tangents, safe_norm(*primals, axis)
    unit = jnp.where(length == 0, 0, x / xp.like(jnp.where(length == 0, 1, length), x))
    return length, _reduced(jnp.add, jnp.sum, (unit.conj() * dx).real, axis)
