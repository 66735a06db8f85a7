"""Dense linear algebra for traced programs, written to be fast on a batch of small matrices."""

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import placement, xp

MAX_TINY_SIZE = 16  # up to this many variables, a call of LAPACK costs more than the arithmetic
# The outer products of all the rows are formed only if they have at most this many entries.
MAX_OUTER_ENTRIES = 300_000


def is_tiny(H: Array) -> bool:
    """Whether `inverse_factor` should replace LAPACK: for a tiny JAX matrix on a CPU."""
    return xp.in_jax(H) and len(H) <= MAX_TINY_SIZE and placement.is_cpu()


def inverse_factor(H: Array) -> Array:
    """L⁻¹ for H = LLᵀ, by elimination in place.

    If H is not positive definite, the last entry of the result is not finite.
    """
    i = xp.positions(H)

    def eliminate(k: Array, M: Array) -> Array:
        column, row = M[:, k], jnp.where(i == k, 1, M[k])[None, :]
        root = lax.rsqrt(column[k])  # a NaN from a negative pivot must reach every later pivot
        below = jnp.where((i == k)[None, :], 0, M) - (column * root * root)[:, None] * row
        at = jnp.where((i <= k)[None, :], row * root, 0)
        return jnp.where((i == k)[:, None], at, jnp.where((i > k)[:, None], below, M))

    return lax.fori_loop(xp.ZERO, xp.count(len(H)), eliminate, H)


def gram(rows: Array, weights: Array) -> Array:
    """The weighted Gram matrix rowsᵀ·diag(weights)·rows."""
    m, n = rows.shape
    if m * n * n > MAX_OUTER_ENTRIES:
        return xp.matmul(rows.T * weights[None, :], rows)
    products = (rows[:, :, None] * rows[:, None, :]).reshape(m, n * n)
    return xp.matmul(weights, products).reshape(n, n)
