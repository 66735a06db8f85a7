"""The nuclear norm, whose prox subtracts a threshold from the singular values.

The functions of this module take a wide matrix X, one with no more rows than columns, and the
threshold step·weight. The values that they return are nuclear norms without the weight. For a
complex X, read XXᴴ for XXᵀ.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import flow, xp
from jaspal._backend.kinds import Numbers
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
from jaspal.prox._matrix_functions import adjoint, assemble, eigh, positive_projector, square_root
from jaspal.prox._penalties import domain_indicator, finite_weight
from jaspal.prox._term import Penalty, floating


def _by_svd(X: Array, threshold: Array) -> SpectralProx:
    """The prox, from the singular value decomposition of X."""
    V, sigma, Ut = jnp.linalg.svd(X.T, full_matrices=False)  # LAPACK is faster if tall
    shrunk = jnp.maximum(sigma - threshold, 0)
    return SpectralProx(
        matmul(Ut.T * like(shrunk, X), V.T), jnp.sum(shrunk), Ut.T, xp.count(jnp.sum(shrunk > 0))
    )


def _spectrum(X: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The singular values σ, the factors max(1 − threshold/σ, 0), and the left singular vectors.

    They are computed from the eigenvalues of XXᵀ, and σ is in decreasing order.
    """
    squares, U = eigh(matmul(X, adjoint(X)))
    sigma = jnp.sqrt(jnp.maximum(squares[::-1], 0))
    return sigma, jnp.maximum(sigma - threshold, 0) / jnp.where(sigma > 0, sigma, 1), U[:, ::-1]


def _by_gram(X: Array, threshold: Array) -> SpectralProx:
    """The prox, from the eigenvalues of XXᵀ, which is far cheaper than an SVD if X is very wide.

    Squaring loses the singular values below √ε·σ_max. If a singular value above the threshold could
    keep less than half its digits, the SVD is used instead.
    """
    sigma, factors, U = _spectrum(X, threshold)
    rank, small_rank = xp.count(jnp.sum(factors > 0)), len(X) // 5
    accurate = jnp.maximum(threshold, sigma[-1]) >= xp.eps(X) ** 0.25 * sigma[0]

    def from_leading_vectors(
        X: Array, _: Array, factors: Array, result: SpectralProx
    ) -> SpectralProx:
        U = result.vectors[:, :small_rank]
        return result._replace(y=matmul(U * like(factors[:small_rank], U), matmul(adjoint(U), X)))

    def from_all_vectors(X: Array, _: Array, factors: Array, result: SpectralProx) -> SpectralProx:
        return result._replace(y=matmul(assemble(factors, result.vectors), X))

    index = jnp.where(accurate, xp.count(rank > small_rank), 2)
    operands = X, threshold, factors, SpectralProx(X, jnp.sum(factors * sigma), U, rank)
    return flow.switch(
        index,
        [from_leading_vectors, from_all_vectors, lambda X, threshold, *_: _by_svd(X, threshold)],
        *operands,
    )


def _exact_prox(X: Array, threshold: Array) -> SpectralProx:
    """The exact prox, by the cheaper decomposition for the shape of X."""
    return (_by_gram if 2 * X.shape[0] <= X.shape[1] else _by_svd)(X, threshold)


def _subspace_prox(X: Array, threshold: Array, vectors: Array) -> SpectralProx:
    """The prox of X projected on the subspace of one block Krylov step from `vectors`."""
    basis, width = krylov_basis(vectors, matmul(X, matmul(vectors.T, X).T)), vectors.shape[1]
    B = matmul(basis.T, X)
    sigma, factors, inner = (part[..., :width] for part in _spectrum(B, threshold))
    U, rank = matmul(basis, inner), xp.count(jnp.sum(factors > 0))
    Y = matmul(U * factors[None, :], matmul(inner.T, B))
    return SpectralProx(Y, jnp.sum(factors * sigma), U, rank)


@jax.custom_jvp
def _shrink(X: Array, threshold: Array) -> tuple[Array, Array]:
    """The prox of X, and the nuclear norm of that prox."""
    return _exact_prox(X, threshold)[:2]


def _differentiable_shrink(X: Array, threshold: Array) -> tuple[Array, Array]:
    """`_shrink`, written so that its derivatives exist at repeated singular values."""
    # Let G = XXᵀ, and let P project on the eigenvectors of G with eigenvalues above threshold².
    # The prox is P(I − threshold·G^(−1/2))X. On the null space of P, G is replaced by a multiple
    # of I, so that its square root can be inverted.
    G, eye = matmul(X, adjoint(X)), jnp.eye(len(X), dtype=X.dtype)
    scale = lax.stop_gradient(jnp.trace(G).real)
    level = lax.stop_gradient(threshold**2 + 8 * xp.eps(X) * scale)
    P = positive_projector(G - like(level, G) * eye)
    root = square_root(matmul(matmul(P, G), P) + like(xp.positive_or_one(scale), G) * (eye - P))
    kept = jnp.where(threshold > 0, matmul(P, X), X)
    Y = kept - like(threshold, X) * jnp.linalg.solve(root, matmul(P, X))
    return Y, jnp.sum(P.conj() * root).real - threshold * jnp.trace(P).real


_shrink.defjvp(lambda primals, tangents: jax.jvp(_differentiable_shrink, primals, tangents))


class NuclearNorm(Penalty, LowRank):
    """The nuclear norm of a matrix: weight·Σᵢ σᵢ(X), where σᵢ are the singular values.

    Args:
        weight: A nonnegative scalar. An infinite weight constrains X to be 0.
    """

    _data = ("weight",)

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2:
            raise ValueError(f"NuclearNorm: needs a matrix, not shape {x.shape}")
        return super()._shapes(x)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        weight, total = real_like(self.weight, x), jnp.sum(jnp.linalg.svd(x, compute_uv=False))
        return finite_weight(weight) * total + domain_indicator(weight, x)

    def _project(self, x: Array) -> Array:
        return jnp.where(self.weight == jnp.inf, 0, x)

    def _threshold(self, x: Array, step: ArrayLike) -> Array:
        """The amount that the prox subtracts from the singular values, step·weight.

        With an infinite weight, x is first projected to 0, and any positive threshold serves.
        """
        weight = real_like(self.weight, x)
        return real_like(step, x) * jnp.where(weight == jnp.inf, 1, weight)

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """U·max(Σ − step·weight, 0)·Vᵀ, where x = UΣVᵀ."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        self._shapes(x)
        x, tall = self._project(x), x.shape[0] > x.shape[1]
        y, total = _shrink(x.T if tall else x, self._threshold(x, step))
        return y.T if tall else y, finite_weight(real_like(self.weight, x)) * total

    def _on_wide_matrix(
        self, shrink: Callable[[Array, Array], SpectralProx], x: Array, step: Array
    ) -> SpectralProx:
        """Apply `shrink` to x, transposed if x is tall, and multiply the value by the weight."""
        x, tall = self._project(x), x.shape[0] > x.shape[1]
        result = shrink(x.T if tall else x, self._threshold(x, step))
        value = finite_weight(self.weight) * result.value
        return result._replace(y=result.y.T if tall else result.y, value=value)

    def _exact_prox(self, x: Array, step: Array) -> SpectralProx:
        return self._on_wide_matrix(_exact_prox, x, step)

    def _subspace_prox(self, x: Array, step: Array, vectors: Array) -> SpectralProx:
        return self._on_wide_matrix(
            lambda X, threshold: _subspace_prox(X, threshold, vectors), x, step
        )

    def _linearise(self, x: Array, step: Array) -> SpectralJacobian:
        """For a wide X the prox is g(XXᵀ)·X, with g(σ²) = max(1 − threshold/σ, 0).

        The result holds the divided differences of g, and as extras g(σ²) and UᵀX.
        """
        X = self._project(x.T if x.shape[0] > x.shape[1] else x)
        threshold, sqrt_eps = self._threshold(x, step), xp.eps(x) ** 0.5
        sigma, factors, U = _spectrum(X, threshold)
        in_range, squares = sigma >= (1 - sqrt_eps) * threshold, sigma * sigma
        slopes = jnp.where(
            in_range, threshold / xp.positive_or_one(sigma) / xp.positive_or_one(2 * squares), 0
        )
        factors = jnp.where(threshold > 0, factors, 1)
        ratios = divided_differences(squares, factors, slopes, sqrt_eps * squares[:, None])
        return SpectralJacobian(U, ratios, xp.count(jnp.sum(in_range)), (factors, matmul(U.T, X)))

    def _truncated_derivative(self, jacobian: SpectralJacobian, v: Array, width: int) -> Array:
        tall, U, (factors, B) = v.shape[0] > v.shape[1], jacobian.vectors, jacobian.extra
        V = v.T if tall else v
        leading = matmul(U[:, :width].T, V)
        N = half_product(jacobian, matmul(leading, B.T) + matmul(matmul(B[:width], V.T), U))
        left = jnp.concatenate([U[:, :width], matmul(U, N.T)], 1)
        right = jnp.concatenate([factors[:width, None] * leading + matmul(N, B), B[:width]])
        return matmul(right.T, left.T) if tall else matmul(left, right)
