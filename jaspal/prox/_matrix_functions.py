"""Functions of a symmetric or Hermitian matrix whose derivatives exist at repeated eigenvalues.

The derivative of `eigh` divides by gaps between eigenvalues. The functions here are
instead defined by matrix equations, and their derivatives solve Sylvester equations
RY + YR = C with R positive definite. The eigenvectors only solve those equations and are
never differentiated, so derivatives of every order are right.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend.xp import like, matmul

Map: TypeAlias = Callable[..., Array]


def adjoint(X: Array) -> Array:
    """The conjugate transpose Xᴴ."""
    return X.mT.conj()


def symmetric(X: Array) -> Array:
    """The symmetric part of X, which is the Hermitian part if X is complex."""
    return (X + adjoint(X)) / 2


def eigh(X: Array) -> tuple[Array, Array]:
    """The real eigenvalues in increasing order, and the eigenvectors, of an X with X = Xᴴ."""
    values, vectors = jnp.linalg.eigh(X, symmetrize_input=False)
    return values, vectors


def assemble(values: Array, vectors: Array) -> Array:
    """U·diag(values)·Uᴴ, where the columns of U are the vectors."""
    return matmul(vectors * like(values, vectors), adjoint(vectors))


def sylvester(R: Array, C: Array) -> Array:
    """The Y with RY + YR = C, for a positive definite R. It is differentiable in R and C."""
    values, U = eigh(lax.stop_gradient(symmetric(R)))
    sums = values[:, None] + values[None, :]
    inverse = like(jnp.where(sums > 0, 1 / sums, 0), U)

    def solve(_: object, C: Array) -> Array:
        return matmul(matmul(U, inverse * matmul(matmul(adjoint(U), C), U)), adjoint(U))

    # The operator is Hermitian. JAX transposes without conjugating, which conjugates the operator.
    def solve_transposed(_: object, C: Array) -> Array:
        return solve(_, C.conj()).conj()

    Y: Array = lax.custom_linear_solve(
        lambda Y: matmul(R, Y) + matmul(Y, R),
        C,
        solve,
        solve_transposed,
        symmetric=not jnp.iscomplexobj(R),
    )
    return Y


@jax.custom_jvp
def positive_projector(X: Array) -> Array:
    """The projector on the eigenvectors of X with positive eigenvalues."""
    values, vectors = eigh(X)
    return assemble((values > 0).astype(X.dtype), vectors)


# S = 2P − I commutes with X and squares to I. Differentiating both facts gives
# |X|·dS + dS·|X| = dX − S·dX·S, where |X| = SX.
@positive_projector.defjvp
def _projector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (X,), (dX,) = primals, tangents
    P = positive_projector(X)
    S = 2 * P - jnp.eye(len(X), dtype=X.dtype)
    return P, sylvester(matmul(S, X), dX - matmul(matmul(S, dX), S)) / 2


@jax.custom_jvp
def square_root(X: Array) -> Array:
    """The positive definite R with RR = X."""
    values, vectors = eigh(X)
    return assemble(jnp.sqrt(jnp.maximum(values, 0)), vectors)


@square_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = square_root(*primals)
    return R, sylvester(R, *tangents)


def differentiated_as(equivalent: Map) -> Callable[[Map], Map]:
    """A decorator that compiles a function and gives it the derivatives of `equivalent`.

    `equivalent` computes the same values, typically more slowly, from the functions of this module.
    """

    def decorate(fast: Map) -> Map:
        function = jax.custom_jvp(fast)
        function.defjvp(lambda primals, tangents: jax.jvp(equivalent, primals, tangents))
        return wraps(fast)(jax.jit(function))

    return decorate
