"""The Hessian of a function of the eigenvalues of a matrix, such as log det or an entropy.

Such a Hessian maps V to U(Ω ∘ UᵀVU)Uᵀ, for one orthogonal U (Lewis and Sendov, 2001). So its
product with the identity has the eigenvectors U, and one more product gives all of Ω. If the
function has only roughly that form, the products give the magnitudes of the Hessian in that basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._aspal.newton.curvature import Curvature
from jaspal._backend import xp
from jaspal._backend.compiled import compiled
from jaspal._backend.xp import matmul
from jaspal._problem.objectives import GeneralObjective
from jaspal._problem.problem import Problem
from jaspal.prox._matrix_functions import eigh, symmetric

PRODUCTS = 3  # the number of Hessian products that `fit` uses


def is_worthwhile(problem: Problem) -> bool:
    """Whether the variable is one square matrix, and f computes a matrix decomposition."""
    f, (shape, *others) = problem.f, problem.variables.shapes
    is_square = len(shape) == 2 and shape[0] == shape[1] > 1 and not others
    return is_square and isinstance(f, GeneralObjective) and f.function.program.decomposes


class Hessian(NamedTuple):
    """A positive definite approximation of the Hessian in that form, in the user's units."""

    U: Array
    even: Array  # Ω for the symmetric part of V
    odd: Array  # Ω for the skew-symmetric part of V
    misfit: Array  # the relative difference between two estimates of a typical entry of Ω

    def map(self, function: Callable[[Array], Array]) -> "Hessian":
        return self._replace(even=function(self.even), odd=function(self.odd))

    def __call__(self, v: Array) -> Array:
        U, even, odd, _ = self
        V = matmul(matmul(U.T, v.reshape(U.shape)), U)
        return matmul(matmul(U, (even * (V + V.T) + odd * (V - V.T)) / 2), U.T).ravel()


def _typical(v: Array) -> Array:
    """The geometric mean, protected against zeros."""
    return jnp.exp(jnp.log(v + xp.eps(v) * v.max()).mean())


@compiled
def fit(H: Curvature, x: Array) -> Hessian:
    """Fit a `Hessian` to H. The prox term and the constraints add one constant to all of Ω."""
    shape, scaling = H.model.problem.variables.shapes[0], H.model.scaling

    def sample(U: Array, seed: Array) -> tuple[Array, Array]:
        """One product with H, in the basis U. The first product, with the identity, finds U."""
        signs = jnp.sign(xp.pseudorandom(x, seed)).reshape(shape)
        V = jnp.triu(signs) + jnp.triu(signs, 1).T + jnp.tril(signs, -1) - jnp.tril(signs, -1).T
        V = jnp.where(seed == 0, U, matmul(matmul(U, V), U.T))
        image = H.weight * H.hessian(V.ravel()).reshape(shape)
        U = lax.cond(seed == 0, lambda: eigh(symmetric(image))[1], lambda: U)
        return U, matmul(matmul(U.T, image), U)

    U, images = lax.scan(sample, xp.cast(jnp.eye(shape[0]), x.dtype), jnp.arange(PRODUCTS))
    z = scaling.from_user(xp.sign(xp.pseudorandom(x)))
    rows = H.rows(z) if H.A.shape[0] else z[:0]
    rest = (matmul(z, H.diagonal * z) + H.c * matmul(rows, scaling.weigh(rows))) / len(x)

    def sizes(parts: Array) -> tuple[Array, Array]:
        """Ω and its misfit. An entry may be small by chance, so the typical error is added."""
        first, second = abs(parts[1:])
        found, apart = jnp.maximum(first, second) + rest, abs(first - second)
        found = xp.positive_or_one(jnp.maximum(found, xp.eps(x) * found.max()))
        return found + _typical(apart), _typical(apart / found)

    (even, misfit), odd = sizes(symmetric(images)), sizes(images - symmetric(images))[0]
    return Hessian(U, even, odd, misfit)


def preconditioner(H: Curvature, x: Array) -> Callable[[Array], Array]:
    """The inverse of the fitted Hessian, in the scaled variables."""
    inverse = fit(H._replace(model=H.model.on_device()), x).map(lambda sizes: 1 / sizes)
    scaling = H.model.scaling
    return lambda r: scaling.from_user(inverse(scaling.from_user(r)))
