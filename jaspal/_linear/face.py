"""Solves on a face of a small dense problem under a trace, made to be fast in a batch.

The rows that bind enter by a penalty so stiff that a step or two of refinement removes its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp
from jaspal.prox._compose import Stack

TINY = 16  # variables, up to which a call of LAPACK costs more than the arithmetic
OUTER_PRODUCTS = 300_000  # entries, up to which those of all the rows are worth keeping


def stiffness(x: Array) -> float:
    """The penalty over the curvature. Its error and the factor's rounding are then about even."""
    return xp.eps(x) ** -0.45


def refinements(x: Array) -> int:
    return 2 if xp.eps(x) < 1e-10 else 4


def _inverse_factor(H: Array) -> Array:
    """L⁻¹ for H = LLᵀ, by elimination in place. NaN if H is not positive definite."""
    i = xp.positions(H)

    def eliminate(k: Array, M: Array) -> Array:
        column, row = M[:, k], jnp.where(i == k, 1, M[k])[None, :]
        below = jnp.where((i == k)[None, :], 0, M) - (column / column[k])[:, None] * row
        at = jnp.where((i <= k)[None, :], row * lax.rsqrt(column[k]), 0)
        return jnp.where((i == k)[:, None], at, jnp.where((i > k)[:, None], below, M))

    return lax.fori_loop(xp.ZERO, xp.count(len(H)), eliminate, H)


def _gram(rows: Array, weights: Array) -> Array:
    m, n = rows.shape
    if m * n * n > OUTER_PRODUCTS:
        return xp.matmul(rows.T * weights[None, :], rows)
    products = (rows[:, :, None] * rows[:, None, :]).reshape(m, n * n)
    return xp.matmul(weights, products).reshape(n, n)


class Factor(NamedTuple):
    solve: Callable[[Array], Array]  # linear, and NaN if the matrix is not positive definite
    least_pivot: Array


def factor(H: Array, rows: Array, weights: Array, h: Stack, free: Array, unit: Array) -> Factor:
    """Of H + rowsᵀ·weights·rows on the face of h with these free entries. `unit` is H's size."""
    H, eye, mask = H + _gram(rows, weights), xp.eye(len(H), H), xp.like(free, H)

    def along(v: Array) -> Array:
        return v if h.is_everything else h.confine(mask, v)

    if not h.is_everything:
        H = along(along(H - unit * eye).T) + unit * eye
    if len(H) <= TINY and jax.default_backend() == "cpu":
        root = _inverse_factor(H)
        pivot = 1 / root.diagonal().max()
        return Factor(lambda v: along(xp.matmul(xp.matmul(root, along(v)), root)), pivot**2)
    lower = xp.cholesky(H)
    return Factor(lambda v: along(xp.solve_cholesky(lower, along(v))), lower.diagonal().min() ** 2)
