"""The linear solve of an active-set step on a small dense QP, traced and fast in a batch.

The active constraints enter by a quadratic penalty, whose parameter is so large that a few steps of
iterative refinement remove the error that the penalty makes.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._linalg import small
from jaspal.prox._compose import Stack


def relative_penalty(x: Array) -> float:
    """The penalty parameter divided by the curvature of f, in the precision of x.

    Near 1/√ε, the error of the penalty and the rounding error of the factorisation are about equal.
    """
    return xp.eps(x) ** -0.45


def refinements(x: Array) -> int:
    """The number of steps of iterative refinement: 2 in float64 and 4 in float32."""
    return 2 if xp.is_double(x) else 4


class Factor(NamedTuple):
    solve: Callable[[Array], Array]  # a linear map; NaN if the matrix is not positive definite
    least_pivot: Array  # the smallest squared diagonal entry of the Cholesky factor


def factor(
    H: Array, rows: Array, weights: Array, h: Stack, free: Array, curvature: Array
) -> Factor:
    """Factorise H + rowsᵀ·diag(weights)·rows on the face of h that has these `free` variables.

    `curvature` is the typical size of H. It replaces the matrix in the directions normal to the
    face, which keeps the shape static.
    """
    H, eye, mask = H + small.gram(rows, weights), xp.eye(len(H), H), xp.like(free, H)

    def onto_face(v: Array) -> Array:
        return v if h.is_zero else h.project_on_active_set(mask, v)

    if not h.is_zero:
        H = onto_face(onto_face(H - curvature * eye).T) + curvature * eye
    if small.is_tiny(H):
        root = small.inverse_factor(H)
        pivot = 1 / root.diagonal().max()
        return Factor(lambda v: onto_face(xp.matmul(xp.matmul(root, onto_face(v)), root)), pivot**2)
    lower = xp.cholesky(H)
    return Factor(
        lambda v: onto_face(xp.solve_cholesky(lower, onto_face(v))), lower.diagonal().min() ** 2
    )
