"""Dense factors for the Newton equations of a problem with cones, as their preconditioner.

The derivative of a projection on a cone is exact and cheap, so the matrix is the product with each
unit vector. Conjugate gradients then end in a step or two, and still meet any concave direction.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import xp
from jaspal._base.compiled import compiled
from jaspal._linear import dense, matrix_free
from jaspal._linear.matrix_free import Map
from jaspal._problem.curvature import Curvature
from jaspal._problem.matrices import Dense, Sparse
from jaspal._problem.problem import Problem

T = TypeVar("T")

VARIABLES, ENTRIES = 2000, 2e7  # at most, and of the rows densely


def pays(problem: Problem) -> bool:
    m, n = problem.A.shape
    return (problem.h + problem.S).has_cones and n <= VARIABLES and m * n <= ENTRIES


def _for_many(matrix: T) -> T | Dense:
    """Many products with a dense matrix cost a hundredth as much for each entry."""
    if isinstance(matrix, Sparse) and 100 * len(matrix.values) > math.prod(matrix.shape):
        return Dense(matrix.block(None))
    return matrix


@compiled
def _factor(H: Curvature, normal: Map | None, stiffness: Array, free: Array) -> tuple[Array, Array]:
    """Of the matrix with a unit diagonal, and its scales. It may be singular or indefinite."""
    H = H._replace(hessian=_for_many(H.hessian), A=_for_many(H.A))
    curved = normal and matrix_free.through_prox(H, normal, stiffness, free).product
    K = free[:, None] * jax.vmap(curved or H.__call__)(jnp.diag(free)).T
    sizes = abs(K.diagonal())
    scales = xp.positive_or_one(xp.maximum(sizes, xp.eps(K) * sizes.max())) ** -0.5
    K = xp.add_to_diagonal(scales[:, None] * K * scales[None, :], 1 - free + 10 * xp.eps(K))
    lower = dense.shifted_factor(K, xp.like(xp.eps(K) ** 0.5, K), 100)[0]
    return xp.where(xp.isnan(lower[-1, -1]), xp.eye(len(K), K), lower), free * scales


def preconditioner(H: Curvature, free: Array, normal: Map | None, stiffness: Array) -> Map:
    """For the equations on the face of the free entries, or else `through_prox`."""
    H = H._replace(model=H.model.on_device())
    lower, scales = _factor(H, normal, stiffness, xp.like(free, stiffness))
    return lambda r: scales * xp.solve_cholesky(lower, scales * r)
