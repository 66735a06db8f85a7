"""Solves on a face of a small dense problem under a trace, made to be fast in a batch.

The rows that bind enter by a penalty so stiff that a step or two of refinement removes its error.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._linear import small
from jaspal.prox._compose import Stack


def stiffness(x: Array) -> float:
    """The penalty over the curvature. Its error and the factor's rounding are then about even."""
    return xp.eps(x) ** -0.45


def refinements(x: Array) -> int:
    return 2 if xp.eps(x) < 1e-10 else 4


class Factor(NamedTuple):
    solve: Callable[[Array], Array]  # linear, and NaN if the matrix is not positive definite
    least_pivot: Array


def factor(H: Array, rows: Array, weights: Array, h: Stack, free: Array, unit: Array) -> Factor:
    """Of H + rowsᵀ·weights·rows on the face of h with these free entries. `unit` is H's size."""
    H, eye, mask = H + small.gram(rows, weights), xp.eye(len(H), H), xp.like(free, H)

    def along(v: Array) -> Array:
        return v if h.is_everything else h.confine(mask, v)

    if not h.is_everything:
        H = along(along(H - unit * eye).T) + unit * eye
    if small.is_tiny(H):
        root = small.inverse_factor(H)
        pivot = 1 / root.diagonal().max()
        return Factor(lambda v: along(xp.matmul(xp.matmul(root, along(v)), root)), pivot**2)
    lower = xp.cholesky(H)
    return Factor(lambda v: along(xp.solve_cholesky(lower, along(v))), lower.diagonal().min() ** 2)
