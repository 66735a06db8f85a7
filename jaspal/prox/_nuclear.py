"""The nuclear norm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._base import flow, xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like, matmul
from jaspal.prox._low_rank import Linearised, LowRank, Spectral, divided, half, krylov_basis
from jaspal.prox._matrix_functions import assemble, eigh, positive_projector, square_root
from jaspal.prox._term import Penalty, floating


def _by_svd(X: Array, cut: Array) -> Spectral:
    V, sigma, Ut = jnp.linalg.svd(X.T, full_matrices=False)  # LAPACK is faster on the tall one
    kept = jnp.maximum(sigma - cut, 0)
    return Spectral(matmul(Ut.T * kept, V.T), jnp.sum(kept), Ut.T, xp.count(jnp.sum(kept > 0)))


def _spectrum(X: Array, cut: Array) -> tuple[Array, Array, Array]:
    """Falling singular values from XXᵀ, the factors that shrink them, and the left vectors."""
    squares, U = eigh(matmul(X, X.T))
    sigma = jnp.sqrt(jnp.maximum(squares[::-1], 0))
    return sigma, jnp.maximum(sigma - cut, 0) / jnp.where(sigma > 0, sigma, 1), U[:, ::-1]


def _by_gram(X: Array, cut: Array) -> Spectral:
    """The same from the eigenvalues of XXᵀ, which is far cheaper for a wide X.

    Squaring loses the singular values below √ε·σ_max. If one that matters would keep
    less than half its digits, the SVD is used after all.
    """
    sigma, factors, U = _spectrum(X, cut)
    rank, few = xp.count(jnp.sum(factors > 0)), len(X) // 5
    accurate = jnp.maximum(cut, sigma[-1]) >= xp.eps(X) ** 0.25 * sigma[0]

    def thin(X: Array, _: Array, factors: Array, found: Spectral) -> Spectral:
        U = found.vectors[:, :few]
        return found._replace(y=matmul(U * factors[:few], matmul(U.T, X)))

    def full(X: Array, _: Array, factors: Array, found: Spectral) -> Spectral:
        return found._replace(y=matmul(assemble(factors, found.vectors), X))

    index = jnp.where(accurate, xp.count(rank > few), 2)
    given = X, cut, factors, Spectral(X, jnp.sum(factors * sigma), U, rank)
    return flow.switch(index, [thin, full, lambda X, cut, *_: _by_svd(X, cut)], *given)


def _whole(X: Array, cut: Array) -> Spectral:
    return (_by_gram if 2 * X.shape[0] <= X.shape[1] else _by_svd)(X, cut)


def _within(X: Array, cut: Array, vectors: Array) -> Spectral:
    basis, width = krylov_basis(vectors, matmul(X, matmul(vectors.T, X).T)), vectors.shape[1]
    B = matmul(basis.T, X)
    sigma, factors, inner = (part[..., :width] for part in _spectrum(B, cut))
    U, rank = matmul(basis, inner), xp.count(jnp.sum(factors > 0))
    Y = matmul(U * factors[None, :], matmul(inner.T, B))
    return Spectral(Y, jnp.sum(factors * sigma), U, rank)


@jax.custom_jvp
def _shrink(X: Array, cut: Array) -> tuple[Array, Array]:
    """The prox of a matrix with no more rows than columns, and its nuclear norm."""
    return _whole(X, cut)[:2]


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


class NuclearNorm(Penalty, LowRank):
    """weight·Σσᵢ(X), the sum of the singular values of a matrix."""

    _data = ("weight",)

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2:
            raise ValueError(f"NuclearNorm: needs a matrix, not shape {x.shape}")
        return super()._shapes(x)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return like(self.weight, x) * jnp.sum(jnp.linalg.svd(x, compute_uv=False))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """U·max(Σ − step·weight, 0)·Vᵀ, where x = UΣVᵀ."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        self._shapes(x)
        weight, tall = like(self.weight, x), x.shape[0] > x.shape[1]
        y, total = _shrink(x.T if tall else x, like(step, x) * weight)
        return y.T if tall else y, weight * total

    def _wide(self, shrink: Callable[[Array, Array], Spectral], x: Array, step: Array) -> Spectral:
        tall = x.shape[0] > x.shape[1]
        found = shrink(x.T if tall else x, step * self.weight)
        return found._replace(y=found.y.T if tall else found.y, value=self.weight * found.value)

    def _whole(self, x: Array, step: Array) -> Spectral:
        return self._wide(_whole, x, step)

    def _within(self, x: Array, step: Array, vectors: Array) -> Spectral:
        return self._wide(lambda X, cut: _within(X, cut, vectors), x, step)

    # For a wide X the prox is g(XXᵀ)·X, with g(σ²) = max(1 − cut/σ, 0).
    def _linearise(self, x: Array, step: Array) -> Linearised:
        X, cut, root = x.T if x.shape[0] > x.shape[1] else x, step * self.weight, xp.eps(x) ** 0.5
        sigma, factors, U = _spectrum(X, cut)
        live, squares = sigma >= (1 - root) * cut, sigma * sigma
        slopes = jnp.where(
            live, cut / xp.positive_or_one(sigma) / xp.positive_or_one(2 * squares), 0
        )
        factors = jnp.where(cut > 0, factors, 1)
        ratios = divided(squares, factors, slopes, root * squares[:, None])
        return Linearised(U, ratios, xp.count(jnp.sum(live)), (factors, matmul(U.T, X)))

    def _derivative_within(self, found: Linearised, v: Array, width: int) -> Array:
        tall, U, (factors, B) = v.shape[0] > v.shape[1], found.vectors, found.rest
        V = v.T if tall else v
        leading = matmul(U[:, :width].T, V)
        N = half(found, matmul(leading, B.T) + matmul(matmul(B[:width], V.T), U))
        left = jnp.concatenate([U[:, :width], matmul(U, N.T)], 1)
        right = jnp.concatenate([factors[:width, None] * leading + matmul(N, B), B[:width]])
        return matmul(right.T, left.T) if tall else matmul(left, right)
