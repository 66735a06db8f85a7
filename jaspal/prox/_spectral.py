"""Sets of symmetric or Hermitian matrices that are defined by constraints on the eigenvalues.

Each projection symmetrises its input, and then maps the eigenvalues λ to clip(λ − θ, 0, cap). The
shift θ gives the result the required trace, and is 0 if the trace is not fixed. The cap is the
upper bound on an eigenvalue.

The projections are computed by `eigh`, whose derivative fails at repeated eigenvalues. So each
takes its derivatives from an equal function that is built from `_matrix_functions`.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import xp
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, matmul, real_like
from jaspal.prox._low_rank import (
    LowRank,
    SpectralJacobian,
    SpectralProx,
    divided_differences,
    half_product,
    krylov_basis,
)
from jaspal.prox._matrix_functions import (
    assemble,
    differentiated_as,
    eigh,
    positive_projector,
    symmetric,
)
from jaspal.prox._term import Carry, Cone, Rule, Set


def _threshold(values: Array, total: Array, cap: Array) -> tuple[Array, Array]:
    """The θ with Σ clip(λ − θ, 0, cap) = total, as an eigenvalue and an offset to add to it.

    The eigenvalues λ are in increasing order. The sum is piecewise linear in θ, so interpolation
    between two breakpoints gives θ exactly. The offset is returned separately because adding it to
    a large eigenvalue would lose it to roundoff.
    """
    last_needed = jnp.clip(jnp.ceil(total / cap), 1, len(values))
    pivot = values[-jnp.nan_to_num(last_needed, nan=1).astype(jnp.int32)]
    values = values - pivot
    breakpoints = jnp.concatenate([values, values - cap])
    sums = jnp.sum(jnp.clip(values[None, :] - breakpoints[:, None], 0, cap), axis=1)
    left = jnp.max(jnp.where(sums >= total, breakpoints, -cap))
    unclipped = jnp.sum((values > left) & (values - cap <= left), dtype=values.dtype)
    excess = jnp.sum(jnp.clip(values - left, 0, cap)) - total
    return pivot, left + excess / jnp.maximum(unclipped, 1)


def _minus_threshold(values: Array, total: Array, cap: Array) -> Array:
    """λ − θ, with θ from `_threshold`."""
    pivot, offset = _threshold(values, total, cap)
    return values - pivot - offset


def _clip_to_trace(X: Array, total: Array, cap: Array) -> Array:
    """The projection of a symmetric X on {Y : 0 ⪯ Y ⪯ cap·I, tr Y = total}."""
    values, vectors = eigh(X)
    return symmetric(assemble(jnp.clip(_minus_threshold(values, total, cap), 0, cap), vectors))


def _projector_above(X: Array, level: ArrayLike, side: int = 1) -> Array:
    """The orthogonal projector on the eigenvectors of X whose eigenvalues exceed `level`.

    Eigenvalues within roundoff of `level` count as below it, or as above it if `side` is −1. Either
    way, rounding errors do not split a cluster of eigenvalues at `level`.
    """
    margin = xp.eps(X) ** (2 / 3) * jnp.max(jnp.abs(X)) * side
    return positive_projector(
        X - like(lax.stop_gradient(level + margin), X) * jnp.eye(len(X), dtype=X.dtype)
    )


def _shift_to_trace(X: Array, P: Array, trace: Array) -> Array:
    """P(X − θI) for the projector P, with θ such that the trace of the result is `trace`."""
    part = matmul(P, X)
    theta = (jnp.trace(part).real - trace) / jnp.maximum(jnp.round(jnp.trace(P).real), 1)
    return symmetric(part - like(theta, P) * P)


def _fixed_threshold(X: Array, total: Array, cap: Array) -> Array:
    """The shift θ for X, as a constant that is not differentiated."""
    X, total, cap = lax.stop_gradient((X, total, cap))
    pivot, offset = _threshold(eigh(X)[0], total, cap)
    return pivot + offset


def _differentiable_spectraplex(X: Array, trace: Array) -> Array:
    """The projection on the spectraplex, in the form that supplies its derivatives."""
    return _shift_to_trace(X, _projector_above(X, _fixed_threshold(X, trace, trace)), trace)


def _differentiable_fantope(X: Array, k: Array) -> Array:
    """The projection on the Fantope, in the form that supplies its derivatives."""
    theta = _fixed_threshold(X, k, jnp.ones_like(k))
    at_cap = _projector_above(X, theta + 1, side=-1)
    between = _projector_above(X, theta) - at_cap
    return at_cap + _shift_to_trace(X, between, k - jnp.trace(at_cap).real)


@differentiated_as(lambda X: symmetric(matmul(_projector_above(X, 0), X)))
def _project_psd(X: Array) -> Array:
    values, vectors = eigh(X)
    return symmetric(assemble(jnp.maximum(values, 0), vectors))


@differentiated_as(_differentiable_spectraplex)
def _project_spectraplex(X: Array, trace: Array) -> Array:
    return _clip_to_trace(X, trace, trace)


@differentiated_as(_differentiable_fantope)
def _project_fantope(X: Array, k: Array) -> Array:
    return _clip_to_trace(X, k, jnp.ones_like(k))


class _Symmetric(Set, LowRank):
    """A set of symmetric matrices, whose projection maps the eigenvalues to clip(λ − θ, 0, cap)."""

    def _shifted_eigenvalues(self, values: Array) -> tuple[Array, Array | float]:
        """λ − θ and the cap, from all the eigenvalues or the largest ones, in increasing order."""
        raise NotImplementedError

    def _from_eigenpairs(self, values: Array, vectors: Array) -> SpectralProx:
        """The projection of the matrix with these eigenpairs, given in increasing order."""
        shifted, cap = self._shifted_eigenvalues(values)
        kept = jnp.clip(shifted, 0, cap)
        y = assemble(kept, vectors)
        return SpectralProx(y, like(0, y), vectors[:, ::-1], xp.count(jnp.sum(kept > 0)))

    def _exact_prox(self, x: Array, step: Array) -> SpectralProx:
        result = self._from_eigenpairs(*eigh(symmetric(x)))
        return result._replace(y=symmetric(result.y))

    def _subspace_prox(self, x: Array, step: Array, vectors: Array) -> SpectralProx:
        X, width = symmetric(x), vectors.shape[1]
        basis = krylov_basis(vectors, matmul(X, vectors))
        values, inner = eigh(symmetric(matmul(basis.T, matmul(X, basis))))
        return self._from_eigenpairs(values[-width:], matmul(basis, inner[:, -width:]))

    def _linearise(self, x: Array, step: Array) -> SpectralJacobian:
        values, vectors = eigh(symmetric(x))
        (shifted, cap) = self._shifted_eigenvalues(values)
        margin = xp.eps(x) ** 0.5 * xp.largest(values)
        in_range = (shifted := shifted[::-1]) >= -margin
        slopes = like(in_range & (shifted <= cap + margin), x)
        ratios = divided_differences(shifted, jnp.clip(shifted, 0, cap), slopes, margin)
        return SpectralJacobian(vectors[:, ::-1], ratios, xp.count(jnp.sum(in_range)), (slopes,))

    def _truncated_derivative(self, jacobian: SpectralJacobian, v: Array, width: int) -> Array:
        U, slopes = jacobian.vectors, jacobian.extra[0][:width]
        rows = matmul(matmul(U[:, :width].T, symmetric(v)), U)
        if isinstance(self, _FixedTrace):  # θ changes with X, to keep the trace fixed
            theta = matmul(slopes, jnp.diagonal(rows)) / jnp.maximum(slopes.sum(), 1)
            rows -= theta * jnp.eye(width, len(U), dtype=v.dtype)
        return 2 * symmetric(matmul(U[:, :width], matmul(half_product(jacobian, rows), U.T)))

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(f"{type(self).__name__}: needs a square matrix, not shape {x.shape}")
        return super()._shapes(x)

    def _symmetrised(self, x: Array) -> Array:
        self._shapes(x)
        return symmetric(x)

    def _along_domain(self, d: Array) -> Array:
        return symmetric(d)


class _FixedTrace(_Symmetric):
    """A set of positive semidefinite matrices with a given trace."""

    _is_bounded = True

    def _along_domain(self, d: Array) -> Array:
        diagonal = np.eye(d.shape[-1], dtype=bool)
        mean = d.trace(axis1=-2, axis2=-1).real[..., None, None] / d.shape[-1]
        return symmetric(d) - like(xp.where(diagonal, mean, 0), d)


class PSDCone(_Symmetric):
    """The cone of symmetric positive semidefinite matrices: {X : X = Xᵀ, X ⪰ 0}.

    The variable is a full square matrix. The projection sets the negative eigenvalues of (X + Xᵀ)/2
    to 0. For a complex X, read Xᴴ for Xᵀ.
    """

    def _project(self, x: Array) -> Array:
        return _project_psd(self._symmetrised(x))

    def _shifted_eigenvalues(self, values: Array) -> tuple[Array, float]:
        return values, np.inf


class Spectraplex(_FixedTrace):
    """The positive semidefinite matrices of a given trace: {X : X = Xᵀ, X ⪰ 0, tr X = trace}.

    For a complex X, read Xᴴ for Xᵀ.

    Args:
        trace: A nonnegative scalar, the sum of the eigenvalues.
    """

    _data = ("trace",)
    trace: Array

    def __init__(self, trace: ArrayLike = 1.0) -> None:
        self._store(trace=trace)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.trace < 0, "`trace` must not be negative")]

    def _project(self, x: Array) -> Array:
        return _project_spectraplex(self._symmetrised(x), real_like(self.trace, x))

    def _shifted_eigenvalues(self, values: Array) -> tuple[Array, Array]:
        return _minus_threshold(values, self.trace, self.trace), self.trace


class Fantope(_FixedTrace):
    """The Fantope: {X : X = Xᵀ, 0 ⪯ X ⪯ I, tr X = k}.

    For an integer k, this is the convex hull of the orthogonal projectors of rank k. For a complex
    X, read Xᴴ for Xᵀ.

    Args:
        k: The trace, a scalar between 0 and the number of rows of X.
    """

    _data = ("k",)
    k: Array

    def __init__(self, k: ArrayLike) -> None:
        self._store(k=k)

    def _rules(self, x: Tree = None) -> list[Rule]:
        rules = [Rule(self.k < 0, "`k` must not be negative")]
        if x is not None:
            n = x.shape[0]
            rules.append(Rule(self.k > n, f"`k` must not exceed the size of the matrix, {n}"))
        return rules

    def _bind(self, x: Tree) -> Self:
        bound = super()._bind(x)
        self._validate(x)
        return bound

    def _project(self, x: Array) -> Array:
        X = self._symmetrised(x)
        self._validate(x)
        return _project_fantope(X, real_like(self.k, x))

    def _shifted_eigenvalues(self, values: Array) -> tuple[Array, float]:
        return _minus_threshold(values, self.k, jnp.ones_like(self.k)), 1


def _packing_scales(n: int, x: Array) -> Array:
    """The scale of each entry in the packed form: 1 on the diagonal and √2 elsewhere."""
    return like(np.where(np.eye(n), 1, 2**0.5)[None], x)


def _unpacked(x: Array) -> Array:
    """The symmetric matrices whose packed forms are the rows of x."""
    n = math.isqrt(2 * x.shape[-1])
    (rows, columns), places = np.tril_indices(n), np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return x[:, places] / _packing_scales(n, x)


def _packed(X: Array) -> Array:
    """The scaled lower triangle of each matrix of a batch, as one row for each matrix."""
    return (X * _packing_scales(X.shape[-1], X))[:, *np.tril_indices(X.shape[-1])]


class Triangles(Cone):
    """A product of positive semidefinite cones, with one packed matrix in each row of x.

    The packed form lists the lower triangle row by row. Its off-diagonal entries are multiplied by
    √2, so that packing preserves inner products.
    """

    def _project(self, x: Array) -> Array:
        return _packed(jax.vmap(_project_psd)(_unpacked(x)))

    def _jacobian(self, x: Array) -> Carry:
        values, U = eigh(_unpacked(x))
        kept, margins = jnp.maximum(values, 0), xp.eps(x) * abs(values).max(1)
        return U, jax.vmap(divided_differences)(values, kept, like(values >= 0, x), margins)

    def _apply_jacobian(self, jacobian: Carry, v: Array) -> Array:
        U, ratios = jacobian
        return _packed(matmul(matmul(U, ratios * matmul(matmul(U.mT, _unpacked(v)), U)), U.mT))
