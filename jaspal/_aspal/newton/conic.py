"""A dense factorisation as the preconditioner for the Newton equations of a problem with cones.

The derivative of a projection on a cone is exact and cheap, so the matrix is built from its
products with the unit vectors. Conjugate gradients then end in a step or two, and still detect
negative curvature.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._aspal.newton import matrix_free
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.matrix_free import Map
from jaspal._backend import xp
from jaspal._backend.compiled import compiled
from jaspal._linalg import inertia
from jaspal._problem.matrices import Dense, Sparse
from jaspal._problem.problem import Problem

T = TypeVar("T")

MAX_VARIABLES = 2000  # the most variables
MAX_ENTRIES = 2e7  # the most entries in a dense copy of the constraint matrix


def is_worthwhile(problem: Problem) -> bool:
    """Whether the problem has cones, and is small enough for a dense factorisation."""
    m, n = problem.A.shape
    return (problem.h + problem.S).has_cones and n <= MAX_VARIABLES and m * n <= MAX_ENTRIES


def _for_many(matrix: T) -> T | Dense:
    """The matrix in the form that is faster for many products at once.

    In such a batch an entry of a dense matrix costs about a hundredth of a sparse entry.
    """
    if isinstance(matrix, Sparse) and 100 * len(matrix.values) > math.prod(matrix.shape):
        return Dense(matrix.block(None))
    return matrix


@compiled
def _factor(
    H: Curvature, normal: Map | None, inverse_step: Array, free: Array
) -> tuple[Array, Array]:
    """The Cholesky factor of the matrix scaled to a unit diagonal, and the scales.

    The matrix may be singular or indefinite, so it is shifted. If no shift works, the factor is I.
    """
    H = H._replace(hessian=_for_many(H.hessian), A=_for_many(H.A))
    prox_product = normal and matrix_free.through_prox(H, normal, inverse_step, free).product
    K = free[:, None] * jax.vmap(prox_product or H.__call__)(jnp.diag(free)).T
    sizes = abs(K.diagonal())
    scales = xp.positive_or_one(xp.maximum(sizes, xp.eps(K) * sizes.max())) ** -0.5
    K = xp.add_to_diagonal(scales[:, None] * K * scales[None, :], 1 - free + 10 * xp.eps(K))
    lower = inertia.cholesky(K, xp.like(xp.eps(K) ** 0.5, K), 100)[0]
    return xp.where(xp.isnan(lower[-1, -1]), xp.eye(len(K), K), lower), free * scales


def preconditioner(H: Curvature, free: Array, normal: Map | None, inverse_step: Array) -> Map:
    """For `matrix_free.through_prox`, or for `on_free_variables` if `normal` is None."""
    H = H._replace(model=H.model.on_device())
    lower, scales = _factor(H, normal, inverse_step, xp.like(free, inverse_step))
    return lambda r: scales * xp.solve_cholesky(lower, scales * r)
