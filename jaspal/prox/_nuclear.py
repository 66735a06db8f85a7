"""The nuclear norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import flow, xp
from jaspal._base.tree import Tree
from jaspal._base.xp import like, matmul
from jaspal.prox._matrix_functions import assemble, eigh, positive_projector, square_root
from jaspal.prox._term import Penalty, floating


def _shrink_by_svd(X: Array, cut: Array) -> tuple[Array, Array]:
    V, sigma, Ut = jnp.linalg.svd(X.T, full_matrices=False)  # LAPACK is faster on the tall one
    kept = jnp.maximum(sigma - cut, 0)
    return matmul(Ut.T * kept, V.T), jnp.sum(kept)


def _shrink_by_gram(X: Array, cut: Array) -> tuple[Array, Array]:
    """The same from the eigenvalues of XXᵀ, which is far cheaper for a wide X.

    Squaring loses the singular values below √ε·σ_max. If one that matters would keep
    less than half its digits, the SVD is used after all.
    """
    squares, U = eigh(matmul(X, X.T))
    sigma = jnp.sqrt(jnp.maximum(squares, 0))
    kept = jnp.maximum(sigma - cut, 0)
    shrunk = matmul(assemble(kept / jnp.where(sigma > 0, sigma, 1), U), X), jnp.sum(kept)
    accurate = jnp.maximum(cut, sigma[0]) >= xp.eps(X) ** 0.25 * sigma[-1]
    return flow.when(~accurate, lambda _: _shrink_by_svd(X, cut), shrunk)


@jax.custom_jvp
def _shrink(X: Array, cut: Array) -> tuple[Array, Array]:
    """The prox of a matrix with no more rows than columns, and its nuclear norm."""
    return (_shrink_by_gram if 2 * X.shape[0] <= X.shape[1] else _shrink_by_svd)(X, cut)


def _shrink_twin(X: Array, cut: Array) -> tuple[Array, Array]:
    # With G = XXᵀ and P its projector above cut², the prox is P(I − cut·G^(−1/2))X. Off
    # P, G is replaced by a multiple of I so that its root can be inverted.
    G, eye = matmul(X, X.T), jnp.eye(len(X), dtype=X.dtype)
    scale = lax.stop_gradient(jnp.trace(G))
    level = lax.stop_gradient(cut**2 + 8 * xp.eps(X) * scale)
    P = positive_projector(G - level * eye)
    root = square_root(matmul(matmul(P, G), P) + jnp.where(scale > 0, scale, 1) * (eye - P))
    kept = jnp.where(cut > 0, matmul(P, X), X)
    Y = kept - cut * jnp.linalg.solve(root, matmul(P, X))
    return Y, jnp.sum(P * root) - cut * jnp.trace(P)


_shrink.defjvp(lambda primals, tangents: jax.jvp(_shrink_twin, primals, tangents))


class NuclearNorm(Penalty):
    """weight·Σσᵢ(X), the sum of the singular values of a matrix."""

    _data = ("weight",)

    def __init__(self, weight: Any = 1.0) -> None:
        self._store(weight=weight)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2:
            raise ValueError(f"NuclearNorm: needs a matrix, not shape {x.shape}")
        return super()._shapes(x)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return like(self.weight, x) * jnp.sum(jnp.linalg.svd(x, compute_uv=False))

    def prox(self, x: Tree, step: Any = 1.0) -> Array:
        """U·max(Σ − step·weight, 0)·Vᵀ, where x = UΣVᵀ."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: Any) -> tuple[Array, Array]:
        self._shapes(x)
        weight, tall = like(self.weight, x), x.shape[0] > x.shape[1]
        y, total = _shrink(x.T if tall else x, like(step, x) * weight)
        return y.T if tall else y, weight * total
