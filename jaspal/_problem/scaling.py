"""The geometry in which the method works: a scale for x and a metric for the rows.

The inner solvers see x / scale. The penalty is (c/2)·rᵀWr in the violation r. Multipliers
and residuals stay in the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import flow, xp
from jaspal._base.compiled import compiled
from jaspal._problem import units
from jaspal._problem.blocks import Linear, Rows
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.objectives import Form, Local
from jaspal._problem.problem import Problem
from jaspal.prox._compose import Stack

DENSE_VARIABLES = 3000  # sparse or matrix-free data are copied densely only up to this size
DENSE_ENTRIES = 10**7
WHITENED_DENSE_ROWS = 1000
SWEPT_ROWS = 100  # up to here a matrix-free A is read row by row, and beyond it probed
PROBES = 8


class Scaling(NamedTuple):
    row_norms: Array  # of the user's A
    scale: Array | None  # powers of two, so that bounds still hold exactly
    weights: Array  # the diagonal W that gives the scaled rows unit norm
    whitener: Array | None  # a full W, used in its place: the inverse of the rows' Gram matrix
    columns: Array | None  # (W^½·A·scale)ᵀ, when a dense copy is wanted and affordable

    def to_user(self, x: Array) -> Array:
        """Variables into the user's units, or a gradient out of them."""
        return x if self.scale is None else x * self.scale

    def from_user(self, x: Array) -> Array:
        """Variables out of the user's units, or a gradient into them."""
        return x if self.scale is None else x / self.scale

    def weigh(self, r: Array) -> Array:
        return self.weights * r if self.whitener is None else xp.matmul(self.whitener, r)


def fits_densely(A: Rows | Linear) -> bool:
    m, n = A.shape
    return n <= DENSE_VARIABLES and m * n <= DENSE_ENTRIES


def _readable(A: Linear, x: Array) -> Linear:
    """A dense copy, if that is affordable."""
    if isinstance(A, Dense) or not fits_densely(A):
        return A
    return Dense(A.dense(x))


def row_norms(A: Linear, d: Array) -> Array:
    """Of A·diag(d)."""
    if not isinstance(A, Matrix):
        return _swept_norms(A, d) if A.shape[0] <= SWEPT_ROWS else _probed_norms(A, d)
    return xp.sqrt(A.map(lambda values: values * values)(d * d))


def _typical(problem: Problem, A: Linear, x: Array) -> Linear:
    """A Jacobian with the sizes that nonlinear rows have around x, where they may be flat."""
    there = problem.jacobian(problem.nearby(x))
    if not isinstance(A, Matrix):
        return there
    other = there.dense(x) if isinstance(A, Dense) else there.values  # type: ignore[union-attr]
    return A.map(lambda values: xp.maximum(abs(values), xp.finite_part(abs(other)) / 4))


def choose(
    problem: Problem,
    at: Local,
    rescale: bool = True,
    keep_rows: bool = False,
    old: Array | None = None,
    densely: bool = True,
) -> Scaling:
    """Scaling at a point; with `rescale` false, the identity. `old` is the scale in use.

    Unless it works `densely`, it copies no rows and W is diagonal.
    """
    x, m, d = at.x, problem.A.shape[0], None
    A = _readable(problem.jacobian(x), x) if densely else problem.jacobian(x)
    if not problem.A.is_affine:
        A, densely, keep_rows = _typical(problem, A, x), False, False
    norms = scaled_norms = row_norms(A, xp.where(xp.isnan(x), x, 1))  # ones, sharded like x
    if rescale and (problem.h.separable or len(problem.h.terms) > 1):
        d = units.choose(problem, A if isinstance(A, Matrix) else None, at, old)
        scaled_norms = norms if flow.surely((d == 1).all()) else row_norms(A, d)

    unit = 1 / xp.positive_or_one(scaled_norms) if rescale else xp.full_like(norms, 1)
    if rescale and not problem.S.separable:  # a curved set allows only one weight for its rows
        unit = 1 / xp.positive_or_one(problem.S.evened_norms(scaled_norms))
    if not problem.S.separable:  # a projection spreads its rounding to a row that is constant
        norms = xp.where(norms == 0, problem.S.evened_norms(norms), norms)
    scaling = Scaling(norms, d, unit * unit, None, None)
    rows = None
    if isinstance(A, Dense):
        rows = unit[:, None] * (A.values if d is None else A.values * d[None, :])

    # The Gram matrix is taken along the domain of h: on a simplex, for instance, the part
    # that all the rows share with (1, …, 1) cannot move and must not set their scale.
    most = SWEPT_ROWS if rows is None else WHITENED_DENSE_ROWS
    if rescale and densely and problem.S.is_point and 1 < m <= most:
        if rows is None:
            gram = _swept_gram(A, problem.h, scaling, unit)
        else:
            moving = problem.h.along_domain(rows)
            gram = xp.matmul(moving, moving.T)
        # The shift bounds the weight of dependent rows, whose violation is only rounding.
        root = xp.invert_lower(xp.cholesky(gram + xp.eps(x) ** 0.4 * xp.eye(m, x)))
        rows = xp.matmul(root, rows) if keep_rows and rows is not None else None
        root = root * unit[None, :]
        scaling = scaling._replace(whitener=xp.matmul(root.T, root))
    return scaling._replace(columns=rows.T if keep_rows and rows is not None else None)


def of_matrices(problem: Problem, Q: Array, zero: Array) -> Scaling:
    """For a quadratic f with this Hessian. It depends on nothing else but A."""
    bare = problem._replace(f=Form(Dense(Q), zero), A=Dense(problem.jacobian(zero).dense(zero)))
    return choose(bare, Local(zero, zero[0], zero, Dense(Q)), densely=False)


def _row(A: Linear, i: Array, x: Array) -> Array:
    return A.adjoint((jnp.arange(A.shape[0]) == i).astype(x.dtype))


@compiled
def _swept_norms(A: Linear, d: Array) -> Array:
    return lax.map(lambda i: xp.norm(_row(A, i, d) * d), jnp.arange(A.shape[0]))


@compiled
def _swept_gram(A: Linear, h: Stack, scaling: Scaling, unit: Array) -> Array:
    def column(i: Array) -> Array:
        moving = h.along_domain(scaling.to_user(_row(A, i, unit)))
        return unit[i] * unit * A(scaling.to_user(moving))

    return lax.map(column, jnp.arange(len(unit)))


@compiled
def _probed_norms(A: Linear, d: Array) -> Array:
    """Row norms from random products. Rows that agree within the noise get one value."""
    zeros = jnp.zeros(A.shape[0], d.dtype)
    squares = lax.fori_loop(0, PROBES, lambda k, sums: sums + A(d * xp.scatter(d, k)) ** 2, zeros)
    norms = jnp.sqrt(squares * (3 / PROBES))
    count = jnp.maximum(jnp.sum(norms > 0, dtype=norms.dtype), 1)
    typical = jnp.exp(jnp.sum(jnp.log(xp.positive_or_one(norms))) / count)
    return jnp.where((norms > typical / 8) & (norms < 4 * typical), typical, norms)
