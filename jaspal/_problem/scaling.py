"""The scaling of the variables, and the metric in which constraint violation is measured.

The inner solvers work with x / scale. The penalty term of the augmented Lagrangian is (c/2)·rᵀWr,
where r is the constraint violation and W is positive definite. Multipliers and residuals stay in
the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import flow, xp
from jaspal._backend.compiled import compiled
from jaspal._problem import units
from jaspal._problem.blocks import Linear, Rows
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.objectives import Local, QuadraticForm
from jaspal._problem.problem import Problem
from jaspal.prox._compose import Stack

# Sparse or matrix-free data are copied to a dense matrix only up to this many variables, and this
# many entries.
DENSE_VARIABLES = 3000
DENSE_ENTRIES = 10**7
WHITENED_DENSE_ROWS = 1000  # the most rows of a dense Jacobian for which a full W is computed
# A matrix-free Jacobian with at most this many rows is computed row by row. With more rows, the row
# norms are estimated from products with pseudorandom vectors.
MAX_EXPLICIT_ROWS = 100
RANDOM_PRODUCTS = 8  # the number of products in an estimate of the row norms


class Scaling(NamedTuple):
    """The scales of the variables, and the matrix W of the penalty term."""

    row_norms: Array  # the norms of the rows of the unscaled Jacobian
    # The scale of each variable, or None for no scaling. The scales are powers of two, so that
    # scaling causes no rounding error and the bounds still hold exactly.
    scale: Array | None
    weights: Array  # the diagonal W that gives the rows of the scaled Jacobian unit norm
    # A full W, which replaces `weights` if present: the inverse of the Gram matrix of the rows of
    # the scaled Jacobian.
    whitener: Array | None
    columns: Array | None  # (W^½·A·scale)ᵀ, when a dense copy is wanted and affordable

    def to_user(self, x: Array) -> Array:
        """Convert scaled variables to the user's units, or a user's gradient to scaled units."""
        return x if self.scale is None else x * self.scale

    def from_user(self, x: Array) -> Array:
        """Convert the user's variables to scaled units, or a scaled gradient to user's units."""
        return x if self.scale is None else x / self.scale

    def weigh(self, r: Array) -> Array:
        """The product W·r."""
        return self.weights * r if self.whitener is None else xp.matmul(self.whitener, r)


def fits_densely(A: Rows | Linear) -> bool:
    """Whether A is small enough to be copied to a dense matrix."""
    m, n = A.shape
    return n <= DENSE_VARIABLES and m * n <= DENSE_ENTRIES


def _dense_if_affordable(A: Linear, x: Array) -> Linear:
    """A dense copy of A if that is affordable, and otherwise A itself."""
    if isinstance(A, Dense) or not fits_densely(A):
        return A
    return Dense(A.dense(x))


def row_norms(A: Linear, d: Array) -> Array:
    """The Euclidean norms of the rows of A·diag(d), estimated if A is large and matrix-free."""
    if not isinstance(A, Matrix):
        return (
            _norms_row_by_row(A, d) if A.shape[0] <= MAX_EXPLICIT_ROWS else _estimated_norms(A, d)
        )
    return xp.sqrt(A.map(lambda values: values * values)(d * d))


def _typical_jacobian(problem: Problem, A: Linear, x: Array) -> Linear:
    """A matrix with the magnitudes that the Jacobian of nonlinear constraints has around x.

    The Jacobian A at x itself may happen to vanish, so a nearby point is sampled as well.
    """
    nearby = problem.jacobian(problem.nearby(x))
    if not isinstance(A, Matrix):
        return nearby
    other = nearby.dense(x) if isinstance(A, Dense) else nearby.values  # type: ignore[union-attr]
    return A.map(lambda values: xp.maximum(abs(values), xp.finite_part(abs(other)) / 4))


def choose(
    problem: Problem,
    at: Local,
    rescale: bool = True,
    keep_rows: bool = False,
    old: Array | None = None,
    densely: bool = True,
    first: Array = xp.NO,
    is_even: Array = xp.NO,
) -> Scaling:
    """Choose the scaling at the point `at`.

    Args:
        rescale: if false, the result is the identity scaling.
        keep_rows: whether to keep a dense copy of the scaled Jacobian in `columns`.
        old: the scales of the variables that are in use, if any.
        densely: if false, the Jacobian is not copied to a dense matrix, and W is diagonal.
        first: whether the point is the starting point of a solve.
        is_even: whether the scales `old` are known to be good enough.
    """
    x, m, d = at.x, problem.A.shape[0], None
    scales_variables = rescale and (problem.h.separable or len(problem.h.terms) > 1)
    # A dense copy takes a product for each row, all at once. That time and memory are not repaid if
    # the copy would serve only for the norms of many rows.
    densely &= problem.A.is_affine or scales_variables or m <= MAX_EXPLICIT_ROWS
    A = _dense_if_affordable(problem.jacobian(x), x) if densely else problem.jacobian(x)
    if not problem.A.is_affine:
        A, densely, keep_rows = _typical_jacobian(problem, A, x), False, False
    norms = scaled_norms = row_norms(A, xp.where(xp.isnan(x), x, 1))  # ones, sharded like x
    if scales_variables:
        d = units.choose(problem, A if isinstance(A, Matrix) else None, at, old, first, is_even)
        scaled_norms = norms if flow.is_known_true((d == 1).all()) else row_norms(A, d)

    row_scales = 1 / xp.positive_or_one(scaled_norms) if rescale else xp.full_like(norms, 1)
    # Constraints that a non-separable set couples must share one weight.
    if rescale and not problem.S.separable:
        row_scales = 1 / xp.positive_or_one(problem.S.max_over_coupled_rows(scaled_norms))
    # The projection onto a non-separable set spreads its rounding error to constraints that are
    # constant, so a zero row takes the norm of the rows that it is coupled with.
    if not problem.S.separable:
        norms = xp.where(norms == 0, problem.S.max_over_coupled_rows(norms), norms)
    scaling = Scaling(norms, d, row_scales * row_scales, None, None)
    rows = None
    if isinstance(A, Dense):
        rows = row_scales[:, None] * (A.values if d is None else A.values * d[None, :])

    # The rows are first projected onto the directions in which x can move within the domain of h.
    # On a simplex, for instance, x cannot move along (1, …, 1), so the component of the rows in
    # that direction must not set their scale.
    max_rows = MAX_EXPLICIT_ROWS if rows is None else WHITENED_DENSE_ROWS
    if rescale and densely and problem.S.is_point and 1 < m <= max_rows:
        if rows is None:
            gram = _gram_row_by_row(A, problem.h, scaling, row_scales)
        else:
            projected = problem.h.along_domain(rows)
            gram = xp.matmul(projected, projected.T)
        # The diagonal shift bounds the weight of linearly dependent combinations of the
        # constraints, whose violation is only rounding error.
        root = xp.invert_lower(xp.cholesky(gram + xp.eps(x) ** 0.4 * xp.eye(m, x)))
        rows = xp.matmul(root, rows) if keep_rows and rows is not None else None
        root = root * row_scales[None, :]
        scaling = scaling._replace(whitener=xp.matmul(root.T, root))
    return scaling._replace(columns=rows.T if keep_rows and rows is not None else None)


def of_matrices(problem: Problem, Q: Array, zero: Array) -> Scaling:
    """The scaling for a quadratic f with Hessian Q, which depends only on Q and on A.

    `zero` is a vector of zeros shaped like x.
    """
    quadratic = problem._replace(
        f=QuadraticForm(Dense(Q), zero), A=Dense(problem.jacobian(zero).dense(zero))
    )
    return choose(quadratic, Local(zero, zero[0], zero, Dense(Q)), densely=False)


def _row(A: Linear, i: Array, x: Array) -> Array:
    return A.adjoint((jnp.arange(A.shape[0]) == i).astype(x.dtype))


@compiled
def _norms_row_by_row(A: Linear, d: Array) -> Array:
    return lax.map(lambda i: xp.norm(_row(A, i, d) * d), jnp.arange(A.shape[0]))


@compiled
def _gram_row_by_row(A: Linear, h: Stack, scaling: Scaling, row_scales: Array) -> Array:
    """The Gram matrix of the scaled rows of a matrix-free A, projected along the domain of h."""

    def column(i: Array) -> Array:
        projected = h.along_domain(scaling.to_user(_row(A, i, row_scales)))
        return row_scales[i] * row_scales * A(scaling.to_user(projected))

    return lax.map(column, jnp.arange(len(row_scales)))


@compiled
def _estimated_norms(A: Linear, d: Array) -> Array:
    """Estimate the row norms of A·diag(d) from products with pseudorandom vectors.

    Norms that agree with the geometric mean to within the sampling error are set to that mean.
    """
    zeros = jnp.zeros(A.shape[0], d.dtype)
    squares = lax.fori_loop(
        0, RANDOM_PRODUCTS, lambda k, sums: sums + A(d * xp.pseudorandom(d, k)) ** 2, zeros
    )
    norms = jnp.sqrt(squares * (3 / RANDOM_PRODUCTS))  # entries in (−1, 1) have variance 1/3
    count = jnp.maximum(jnp.sum(norms > 0, dtype=norms.dtype), 1)
    typical = jnp.exp(jnp.sum(jnp.log(xp.positive_or_one(norms))) / count)
    return jnp.where((norms > typical / 8) & (norms < 4 * typical), typical, norms)
