"""The log-determinant barrier of the positive definite matrices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, matmul, real_like
from jaspal.prox._low_rank import LowRank, SpectralJacobian
from jaspal.prox._matrix_functions import adjoint, assemble, eigh, square_root, symmetric
from jaspal.prox._term import Carry, Penalty, Rule, floating


def _prox_eigenvalues(values: Array, mu: Array) -> tuple[Array, Array]:
    """The eigenvalues of the prox, and √(λ² + 4μ), for the eigenvalues λ and μ = step·weight.

    Each is the positive y with y − μ/y = λ. The formula depends on the sign of λ, to avoid
    cancellation.
    """
    roots = jnp.hypot(values, 2 * jnp.sqrt(mu))
    return jnp.where(values > 0, (values + roots) / 2, 2 * mu / (roots + abs(values))), roots


@jax.custom_jvp
def _raise(X: Array, mu: Array) -> tuple[Array, Array]:
    """The prox Y of −μ·log det at a symmetric X, and log det Y."""
    values, vectors = eigh(X)
    raised = _prox_eigenvalues(values, mu)[0]
    return symmetric(assemble(raised, vectors)), jnp.log(raised).sum()


@_raise.defjvp
def _raise_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Differentiate Y = (X + √(X² + 4μI))/2, a form that allows repeated eigenvalues."""

    def closed_form(X: Array, mu: Array) -> Array:
        shift = 4 * like(mu, X) * jnp.eye(len(X), dtype=X.dtype)
        return (X + square_root(matmul(X, X) + shift)) / 2

    (Y, log_det), dY = _raise(*primals), jax.jvp(closed_form, primals, tangents)[1]
    return (Y, log_det), (dY, jnp.trace(jnp.linalg.solve(Y, dY)).real)


class NegativeLogDet(Penalty, LowRank):
    """The barrier −weight·log det X for a symmetric positive definite X, and infinity otherwise.

    A complex X must be Hermitian.

    Args:
        weight: A positive and finite scalar.
    """

    _data = ("weight",)

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def _rules(self, x: Tree = None) -> list[Rule]:
        broken = (self.weight <= 0) | (self.weight == jnp.inf)
        return [Rule(broken, "`weight` must be positive and finite", empties=False)]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(f"NegativeLogDet: needs a square matrix, not shape {x.shape}")
        return super()._shapes(x)

    def __call__(self, x: Tree) -> Array:
        self._shapes(x := floating(x))
        pivots = jnp.diagonal(xp.cholesky(symmetric(x))).real
        value = -2 * real_like(self.weight, x) * jnp.log(pivots).sum()
        asymmetry = xp.largest(x - adjoint(x))
        outside = (asymmetry > xp.eps(x) ** (2 / 3) * xp.largest(x)) | jnp.isnan(value)
        return jnp.where(outside & ~jnp.isnan(x).any(), jnp.inf, value)

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """Each eigenvalue λ of (x + xᵀ)/2 becomes (λ + √(λ² + 4·step·weight))/2."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        self._shapes(x)
        weight = real_like(self.weight, x)
        y, log_det = _raise(symmetric(x), real_like(step, x) * weight)
        return y, -weight * log_det

    def _project(self, x: Array) -> Array:
        """A point of the domain near x.

        The domain is open, so no nearest point exists. If (x + xᵀ)/2 is not positive definite
        beyond roundoff, its eigenvalues are raised to at least √ε times their largest magnitude.
        """
        values, vectors = eigh(symmetric(x))
        size, eps = xp.positive_or_one(xp.largest(values)), xp.eps(x)
        inside = symmetric(assemble(jnp.maximum(values, eps**0.5 * size), vectors))
        return jnp.where(values[0] > len(x) * eps * size, symmetric(x), inside)

    def _along_domain(self, d: Array) -> Array:
        return symmetric(d)

    def _first_carry(self, x: Tree) -> Carry:
        """An empty carry: the prox has full rank, so there is no subspace to reuse."""
        return ()

    def _linearise(self, x: Array, step: Array) -> SpectralJacobian:
        values, vectors = eigh(symmetric(x))
        raised, roots = _prox_eigenvalues(values, step * self.weight)
        ratios = (raised[:, None] + raised[None, :]) / (roots[:, None] + roots[None, :])
        return SpectralJacobian(vectors, ratios, xp.count(len(x)), ())

    def _derivative(self, jacobian: SpectralJacobian, v: Array) -> Array:
        U = jacobian.vectors
        return matmul(matmul(U, jacobian.ratios * matmul(matmul(U.T, symmetric(v)), U)), U.T)
