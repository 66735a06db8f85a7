"""Dense factors under a trace, made to be fast for a batch of small matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp

TINY = 16  # variables, up to which a call of LAPACK costs more than the arithmetic
OUTER_PRODUCTS = 300_000  # entries, up to which those of all the rows are worth keeping


def is_tiny(H: Array) -> bool:
    return xp.in_jax(H) and len(H) <= TINY and jax.default_backend() == "cpu"


def inverse_factor(H: Array) -> Array:
    """L⁻¹ for H = LLᵀ, by elimination in place. Unless H is definite, it ends in NaN."""
    i = xp.positions(H)

    def eliminate(k: Array, M: Array) -> Array:
        column, row = M[:, k], jnp.where(i == k, 1, M[k])[None, :]
        root = lax.rsqrt(column[k])  # its NaN must reach every later pivot
        below = jnp.where((i == k)[None, :], 0, M) - (column * root * root)[:, None] * row
        at = jnp.where((i <= k)[None, :], row * root, 0)
        return jnp.where((i == k)[:, None], at, jnp.where((i > k)[:, None], below, M))

    return lax.fori_loop(xp.ZERO, xp.count(len(H)), eliminate, H)


def gram(rows: Array, weights: Array) -> Array:
    m, n = rows.shape
    if m * n * n > OUTER_PRODUCTS:
        return xp.matmul(rows.T * weights[None, :], rows)
    products = (rows[:, :, None] * rows[:, None, :]).reshape(m, n * n)
    return xp.matmul(weights, products).reshape(n, n)
