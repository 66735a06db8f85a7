"""Sets of symmetric matrices that constrain the eigenvalues.

Each projection symmetrises its input, and then maps its eigenvalues λ to clip(λ − θ, 0, top).
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._base import xp
from jaspal._base.tree import Tree
from jaspal._base.xp import like, matmul
from jaspal.prox._low_rank import Linearised, LowRank, Spectral, divided, half, krylov_basis
from jaspal.prox._matrix_functions import (
    assemble,
    differentiated_as,
    eigh,
    positive_projector,
    symmetric,
)
from jaspal.prox._term import Carry, Cone, Rule, Set


def _threshold(values: Array, total: Array, top: Array) -> tuple[Array, Array]:
    """θ with Σ clip(λ − θ, 0, top) = total, as an eigenvalue and an offset from it.

    The sum is piecewise linear in θ, so θ is exact between two breakpoints. The offset is
    kept apart because a large eigenvalue would swallow it.
    """
    last_needed = jnp.clip(jnp.ceil(total / top), 1, len(values))
    pivot = values[-jnp.nan_to_num(last_needed, nan=1).astype(jnp.int32)]
    values = values - pivot
    breaks = jnp.concatenate([values, values - top])
    sums = jnp.sum(jnp.clip(values[None, :] - breaks[:, None], 0, top), axis=1)
    left = jnp.max(jnp.where(sums >= total, breaks, -top))
    sloping = jnp.sum((values > left) & (values - top <= left), dtype=values.dtype)
    excess = jnp.sum(jnp.clip(values - left, 0, top)) - total
    return pivot, left + excess / jnp.maximum(sloping, 1)


def _to_trace(values: Array, total: Array, top: Array) -> Array:
    """λ − θ."""
    pivot, offset = _threshold(values, total, top)
    return values - pivot - offset


def _clip_to_trace(X: Array, total: Array, top: Array) -> Array:
    values, vectors = eigh(X)
    return symmetric(assemble(jnp.clip(_to_trace(values, total, top), 0, top), vectors))


def _above(X: Array, cut: ArrayLike, side: int = 1) -> Array:
    """The projector on eigenvalues above `cut`. Those on it, to rounding, count as below.

    With `side` = −1 they count as above. Either way a cluster is not split by noise.
    """
    margin = xp.eps(X) ** (2 / 3) * jnp.max(jnp.abs(X)) * side
    return positive_projector(X - lax.stop_gradient(cut + margin) * jnp.eye(len(X), dtype=X.dtype))


def _shift_to_trace(X: Array, sloping: Array, trace: Array) -> Array:
    """P(X − θI) for the projector P = `sloping`, with θ such that its trace is `trace`."""
    part = matmul(sloping, X)
    theta = (jnp.trace(part) - trace) / jnp.maximum(jnp.round(jnp.trace(sloping)), 1)
    return symmetric(part - theta * sloping)


def _fixed_threshold(X: Array, total: Array, top: Array) -> Array:
    X, total, top = lax.stop_gradient((X, total, top))
    pivot, offset = _threshold(eigh(X)[0], total, top)
    return pivot + offset


def _spectraplex_twin(X: Array, trace: Array) -> Array:
    return _shift_to_trace(X, _above(X, _fixed_threshold(X, trace, trace)), trace)


def _fantope_twin(X: Array, k: Array) -> Array:
    theta = _fixed_threshold(X, k, jnp.ones_like(k))
    full = _above(X, theta + 1, side=-1)
    return full + _shift_to_trace(X, _above(X, theta) - full, k - jnp.trace(full))


@differentiated_as(lambda X: symmetric(matmul(_above(X, 0), X)))
def _project_psd(X: Array) -> Array:
    values, vectors = eigh(X)
    return symmetric(assemble(jnp.maximum(values, 0), vectors))


@differentiated_as(_spectraplex_twin)
def _project_spectraplex(X: Array, trace: Array) -> Array:
    return _clip_to_trace(X, trace, trace)


@differentiated_as(_fantope_twin)
def _project_fantope(X: Array, k: Array) -> Array:
    return _clip_to_trace(X, k, jnp.ones_like(k))


class _Symmetric(Set, LowRank):
    def _shifted(self, values: Array) -> tuple[Array, Array | float]:
        """λ − θ and the top, from all the eigenvalues or the leading ones, in rising order."""
        raise NotImplementedError

    def _assembled(self, values: Array, vectors: Array) -> Spectral:
        shifted, top = self._shifted(values)
        kept = jnp.clip(shifted, 0, top)
        y = assemble(kept, vectors)
        return Spectral(y, like(0, y), vectors[:, ::-1], xp.count(jnp.sum(kept > 0)))

    def _whole(self, x: Array, step: Array) -> Spectral:
        found = self._assembled(*eigh(symmetric(x)))
        return found._replace(y=symmetric(found.y))

    def _within(self, x: Array, step: Array, vectors: Array) -> Spectral:
        X, width = symmetric(x), vectors.shape[1]
        basis = krylov_basis(vectors, matmul(X, vectors))
        values, inner = eigh(symmetric(matmul(basis.T, matmul(X, basis))))
        return self._assembled(values[-width:], matmul(basis, inner[:, -width:]))

    def _linearise(self, x: Array, step: Array) -> Linearised:
        values, vectors = eigh(symmetric(x))
        (shifted, top), margin = self._shifted(values), xp.eps(x) ** 0.5 * xp.largest(values)
        live = (shifted := shifted[::-1]) >= -margin
        slopes = like(live & (shifted <= top + margin), x)
        ratios = divided(shifted, jnp.clip(shifted, 0, top), slopes, margin)
        return Linearised(vectors[:, ::-1], ratios, xp.count(jnp.sum(live)), (slopes,))

    def _derivative_within(self, found: Linearised, v: Array, width: int) -> Array:
        U, slopes = found.vectors, found.rest[0][:width]
        rows = matmul(matmul(U[:, :width].T, symmetric(v)), U)
        if isinstance(self, _FixedTrace):  # θ moves too
            theta = matmul(slopes, jnp.diagonal(rows)) / jnp.maximum(slopes.sum(), 1)
            rows -= theta * jnp.eye(width, len(U), dtype=v.dtype)
        return 2 * symmetric(matmul(U[:, :width], matmul(half(found, rows), U.T)))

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
    _is_bounded = True

    def _along_domain(self, d: Array) -> Array:
        diagonal = np.eye(d.shape[-1], dtype=bool)
        mean = d.trace(axis1=-2, axis2=-1)[..., None, None] / d.shape[-1]
        return symmetric(d) - xp.where(diagonal, mean, 0)


class PSDCone(_Symmetric):
    """{X = Xᵀ : X ⪰ 0}."""

    def _project(self, x: Array) -> Array:
        return _project_psd(self._symmetrised(x))

    def _shifted(self, values: Array) -> tuple[Array, float]:
        return values, np.inf


class Spectraplex(_FixedTrace):
    """{X = Xᵀ : X ⪰ 0, tr X = trace}."""

    _data = ("trace",)
    trace: Array

    def __init__(self, trace: ArrayLike = 1.0) -> None:
        self._store(trace=trace)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.trace < 0, "`trace` must not be negative")]

    def _project(self, x: Array) -> Array:
        return _project_spectraplex(self._symmetrised(x), like(self.trace, x))

    def _shifted(self, values: Array) -> tuple[Array, Array]:
        return _to_trace(values, self.trace, self.trace), self.trace


class Fantope(_FixedTrace):
    """{X = Xᵀ : 0 ⪯ X ⪯ I, tr X = k}, the convex hull of the projectors of rank k."""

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
        self._enforce(x)
        return bound

    def _project(self, x: Array) -> Array:
        X = self._symmetrised(x)
        self._enforce(x)
        return _project_fantope(X, like(self.k, x))

    def _shifted(self, values: Array) -> tuple[Array, float]:
        return _to_trace(values, self.k, jnp.ones_like(self.k)), 1


def _factors(n: int, x: Array) -> Array:
    return like(np.where(np.eye(n), 1, 2**0.5)[None], x)


def _unpacked(x: Array) -> Array:
    n = math.isqrt(2 * x.shape[-1])
    (rows, columns), places = np.tril_indices(n), np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return x[:, places] / _factors(n, x)


def _packed(X: Array) -> Array:
    return (X * _factors(X.shape[-1], X))[:, *np.tril_indices(X.shape[-1])]


class Triangles(Cone):
    """Semidefinite matrices as their lower triangles, row by row, with √2 off the diagonal."""

    def _project(self, x: Array) -> Array:
        return _packed(jax.vmap(_project_psd)(_unpacked(x)))

    def _slopes(self, x: Array) -> Carry:
        values, U = eigh(_unpacked(x))
        kept, margins = jnp.maximum(values, 0), xp.eps(x) * abs(values).max(1)
        return U, jax.vmap(divided)(values, kept, like(values >= 0, x), margins)

    def _along(self, slopes: Carry, v: Array) -> Array:
        U, ratios = slopes
        return _packed(matmul(matmul(U, ratios * matmul(matmul(U.mT, _unpacked(v)), U)), U.mT))
