"""The matrices of bounded rank."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import xp
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, matmul
from jaspal.prox._matrix_functions import adjoint, differentiated_as
from jaspal.prox._partly_smooth import PartlySmooth
from jaspal.prox._sparsity import count_rule
from jaspal.prox._term import Carry, Rule, Set

ZERO_MARGIN = 20  # a singular value below this many ε times the largest counts as 0


def _svd(X: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """U, σ and Vᴴ of the thin SVD, and a mask of the r largest singular values."""
    U, sigma, Vh = jnp.linalg.svd(X, full_matrices=False)
    return U, sigma, Vh, like(xp.positions(sigma), r) < r


@jax.custom_jvp
def _leading_projector(X: Array, r: Array) -> Array:
    """The projector P on the r leading left singular vectors of a wide matrix X."""
    U, _, _, kept = _svd(X, r)
    return matmul(jnp.where(kept[None, :], U, 0), adjoint(U))


# P commutes with G = XXᴴ. So with Q = I − P, dP = Z + Zᴴ, where Z = QZP solves ZG − GZ = Q·dG·P.
# The singular vectors only solve that equation, and are never differentiated. So derivatives of
# every order need no gap between singular values, except the one after the r-th.
@_leading_projector.defjvp
def _projector_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (X, r), dX = primals, tangents[0]
    P, G = _leading_projector(X, r), matmul(X, adjoint(X))
    Q = jnp.eye(len(X), dtype=X.dtype) - P
    U, sigma, _, kept = _svd(*lax.stop_gradient(primals))
    # Outside the block QZP the operator is a multiple of the identity, which makes it invertible.
    shift = xp.positive_or_one(sigma[0] ** 2)
    gaps = (sigma[None, :] - sigma[:, None]) * (sigma[None, :] + sigma[:, None])
    gaps = jnp.where(~kept[:, None] & kept[None, :], gaps, shift)
    inverses = like(jnp.where(gaps > 0, 1 / gaps, 0), X)

    def apply(Z: Array) -> Array:
        block = matmul(matmul(Q, Z), P)
        return matmul(block, G) - matmul(G, block) + like(shift, X) * (Z - block)

    def solve(_: object, C: Array) -> Array:
        return matmul(matmul(U, inverses * matmul(matmul(adjoint(U), C), U)), adjoint(U))

    change = matmul(matmul(Q, dX), adjoint(matmul(P, X)))
    change += matmul(matmul(Q, X), adjoint(matmul(P, dX)))
    Z = lax.custom_linear_solve(apply, change, solve, lambda _, C: solve(_, C.conj()).conj())
    return P, Z + adjoint(Z)


def _differentiable_truncation(X: Array, r: Array) -> Array:
    """`_truncated`, in the form that supplies its derivatives."""
    if X.shape[0] > X.shape[1]:
        return _differentiable_truncation(X.T, r).T
    return matmul(_leading_projector(X, r), X)


@differentiated_as(_differentiable_truncation)
def _truncated(X: Array, r: Array) -> Array:
    U, sigma, Vh, kept = _svd(X, r)
    return matmul(U * like(jnp.where(kept, sigma, 0), X)[None, :], Vh)


class Rank(PartlySmooth, Set):
    """The matrices of rank at most r. This set is not convex.

    The projection keeps the r largest singular values. It takes a full singular value
    decomposition.

    Args:
        r: A nonnegative integer.
    """

    _data = ("r",)
    _takes_complex = True
    r: Array

    def __init__(self, r: ArrayLike) -> None:
        self._store(r=r)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [count_rule(self.r, "r")]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2:
            raise ValueError(f"Rank: needs a matrix, not shape {x.shape}")
        return {"r": ()}

    def _is_costly(self, x: Tree) -> bool:
        return True

    def _project(self, x: Array) -> Array:
        self._shapes(x)
        return _truncated(x, xp.real_like(self.r, x))

    def _manifold(self, y: Array, s: Array) -> Carry:
        """U and Vᴴ for the r largest singular values, UΣ⁻¹Vᴴ, s, and a flag.

        The flag says that the rank is below r. No matrix but 0 is then normal to the set, and the
        whole space serves as the tangent space.
        """
        U, sigma, Vh, kept = _svd(y, xp.real_like(self.r, y))
        is_deficient = (kept & (sigma <= ZERO_MARGIN * xp.eps(y) * sigma[0])).any()
        U, Vh = jnp.where(kept[None, :], U, 0), jnp.where(kept[:, None], Vh, 0)
        inverses = like(jnp.where(kept & ~is_deficient, 1 / sigma, 0), y)
        return U, Vh, matmul(U * inverses[None, :], Vh), s, is_deficient

    def _tangent(self, manifold: Carry, v: Array) -> Array:
        U, Vh, *_, is_deficient = manifold
        normal = v - matmul(U, matmul(adjoint(U), v))
        normal -= matmul(matmul(normal, adjoint(Vh)), Vh)
        return jnp.where(is_deficient, v, v - normal)

    def _curvature(self, manifold: Carry, v: Array) -> Array:
        _, _, inverse, s, _ = manifold
        product = functools.partial(jnp.linalg.multi_dot, precision="highest")
        return -product([s, adjoint(v), inverse]) - product([inverse, adjoint(v), s])
