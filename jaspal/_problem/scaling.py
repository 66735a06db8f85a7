"""The geometry in which the method works: a scale for x and a metric for the rows.

The inner solvers see x / scale. The penalty is (c/2)·rᵀWr in the violation r. Multipliers
and residuals stay in the user's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.problem import NoRows, Problem
from jaspal._problem.quadratic import Quadratic
from jaspal._tree import Tree, matmul

DENSE_VARIABLES = 3000  # sparse or matrix-free data are copied densely only up to this size
DENSE_ENTRIES = 10**7
WHITENED_DENSE_ROWS = 1000
SWEPT_ROWS = 100  # up to here a matrix-free A is read row by row, and beyond it probed
PROBES = 8
EQUILIBRATION_PASSES = 10


class Scaling(NamedTuple):
    row_norms: Tree  # of the user's A
    scale: Tree | None  # powers of two, so that bounds still hold exactly
    weights: Tree  # the diagonal W that gives the scaled rows unit norm
    whitener: Array | None  # a full W, used in its place: the inverse of the rows' Gram matrix
    columns: Array | None  # (W^½·A·scale)ᵀ, when a dense copy is wanted and affordable

    def to_user(self, x: Tree) -> Tree:
        """Variables into the user's units, or a gradient out of them."""
        return x if self.scale is None else optax.tree.mul(x, self.scale)

    def from_user(self, x: Tree) -> Tree:
        """Variables out of the user's units, or a gradient into them."""
        return x if self.scale is None else optax.tree.div(x, self.scale)

    def weigh(self, r: Tree) -> Tree:
        if self.whitener is None:
            return optax.tree.mul(self.weights, r)
        flat, unravel = _tree.ravel(r)
        return unravel(matmul(self.whitener, flat))


def choose(problem: Problem, x: Tree, rescale: bool, keep_rows: bool) -> Scaling:
    """Scaling for the problem; with `rescale` false, the identity."""
    Ax, adjoint = problem.rows_and_adjoint(x)
    unravel_x, unravel_rows = _tree.ravel(x)[1], _tree.ravel(Ax)[1]
    m, n, dtype = _tree.size(Ax), _tree.size(x), _tree.dtype(x)
    whiten = rescale and problem.is_equality and m > 1

    A = problem.A if isinstance(problem.A, Matrix) else None
    if isinstance(problem.A, NoRows):
        A = Dense(jnp.zeros((0, n), dtype))
    elif not isinstance(A, Dense) and n <= DENSE_VARIABLES and m * n <= DENSE_ENTRIES:
        jacobian = jax.jacrev if m < n else jax.jacfwd
        flat = jacobian(lambda v: _tree.ravel(problem.rows(unravel_x(v)))[0])
        A = Dense(flat(_tree.ravel(x)[0]) if A is None else A.dense())

    def row(i: Array) -> Tree:
        return adjoint(unravel_rows((jnp.arange(m) == i).astype(dtype)))

    d = None
    if A is not None:
        squares = A.map(jnp.square)
        norms = scaled_norms = jnp.sqrt(squares(jnp.ones(n, dtype)))
        if rescale and isinstance(problem.f, Quadratic) and problem.h._separable:
            d = _equilibrate(problem.f._Q.map(jnp.abs), A.map(jnp.abs))
            scaled_norms = jnp.sqrt(squares(d * d))
    elif m <= SWEPT_ROWS:
        norms = scaled_norms = lax.map(lambda i: _tree.norm(row(i)), jnp.arange(m))
    else:
        norms = scaled_norms = _probed_norms(problem, x)

    unit = 1 / jnp.where(scaled_norms > 0, scaled_norms, 1) if rescale else jnp.ones(m, dtype)
    if not problem.S._separable and rescale:  # a curved set allows only one weight for all
        unit = jnp.full(m, 1 / jnp.max(jnp.where(norms > 0, scaled_norms, 0), initial=1e-30))
    scale = None if d is None else unravel_x(d)
    scaling = Scaling(unravel_rows(norms), scale, unravel_rows(unit * unit), None, None)

    def along_domain(v: Tree) -> Array:
        return _tree.ravel(problem.h._along_domain(v))[0]

    # The Gram matrix is taken along the domain of h: on a simplex, for instance, the part
    # that all the rows share with (1, …, 1) cannot move and must not set their scale.
    rows, gram = None, None
    if isinstance(A, Dense):
        rows = unit[:, None] * A.values * (1 if d is None else d[None, :])
        if whiten and m <= WHITENED_DENSE_ROWS:
            moving = jax.vmap(lambda v: along_domain(unravel_x(v)))(rows)
            gram = matmul(moving, moving.T)
    elif whiten and m <= SWEPT_ROWS:

        def column(i: Array) -> Array:
            v = unravel_x(along_domain(scaling.to_user(row(i))))
            return unit[i] * unit * _tree.ravel(problem.rows(scaling.to_user(v)))[0]

        gram = lax.map(column, jnp.arange(m))

    if gram is not None:
        # The shift bounds the weight of dependent rows, whose violation is only rounding.
        eye = jnp.eye(m, dtype=dtype)
        factor = lax.linalg.cholesky(gram + _tree.eps(x) ** 0.4 * eye, symmetrize_input=False)
        root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
        rows = None if rows is None else matmul(root, rows)
        root = root * unit[None, :]
        scaling = scaling._replace(whitener=matmul(root.T, root))
    return scaling._replace(columns=rows.T if keep_rows and rows is not None else None)


def _equilibrate(Q: Matrix, A: Matrix) -> Array:
    """Scales that even out the columns of [Q; A], given the magnitudes of their entries.

    This is Ruiz's iteration. Q and the rows of A are normalised in each pass, so the result
    does not depend on the scale of f or of a row.
    """

    def sweep(_: Array, d: Array) -> Array:
        rows, curvature = A.peaks(d), d * Q.peaks(d)
        in_rows = d * A.transposed().peaks(1 / jnp.where(rows > 0, rows, 1))
        column = jnp.maximum(curvature / jnp.maximum(jnp.max(curvature), 1e-30), in_rows)
        return jnp.where(column > 0, d / jnp.sqrt(column), d)

    d = lax.fori_loop(0, EQUILIBRATION_PASSES, sweep, jnp.ones(Q.shape[0], Q.values.dtype))
    octaves = jnp.log2(d)
    exponent = jnp.clip(jnp.round(octaves - jnp.mean(octaves)), -20, 20).astype(jnp.int32)
    # 2^exponent from its bits, since `exp2` is not exact.
    return lax.bitcast_convert_type((exponent + 127) << 23, jnp.float32).astype(d.dtype)


def _probed_norms(problem: Problem, x: Tree) -> Array:
    """Row norms from random products. Rows that agree within the noise get one value."""

    def add(k: Array, total: Array) -> Array:
        return total + _tree.ravel(problem.rows(_tree.scatter(x, k)))[0] ** 2

    zeros = jnp.zeros_like(_tree.ravel(problem.rows(x))[0])
    norms = jnp.sqrt(lax.fori_loop(0, PROBES, add, zeros) * (3 / PROBES))
    count = jnp.maximum(jnp.sum(norms > 0, dtype=norms.dtype), 1)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(norms > 0, norms, 1))) / count)
    alike = (norms > typical / 8) & (norms < 4 * typical)
    return jnp.where(alike, typical, norms)
