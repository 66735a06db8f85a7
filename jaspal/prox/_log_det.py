"""The barrier of the positive definite matrices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._base import xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like, matmul
from jaspal.prox._low_rank import Linearised, LowRank
from jaspal.prox._matrix_functions import assemble, eigh, square_root, symmetric
from jaspal.prox._term import Carry, Penalty, Rule, floating


def _raised(values: Array, cut: Array) -> tuple[Array, Array]:
    """The positive y with y − cut/y = λ, and √(λ² + 4·cut)."""
    roots = jnp.hypot(values, 2 * jnp.sqrt(cut))
    return jnp.where(values > 0, (values + roots) / 2, 2 * cut / (roots + abs(values))), roots


@jax.custom_jvp
def _raise(X: Array, cut: Array) -> tuple[Array, Array]:
    """The prox, and its log det."""
    values, vectors = eigh(X)
    raised = _raised(values, cut)[0]
    return symmetric(assemble(raised, vectors)), jnp.log(raised).sum()


@_raise.defjvp
def _raise_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    def twin(X: Array, cut: Array) -> Array:
        return (X + square_root(matmul(X, X) + 4 * cut * jnp.eye(len(X), dtype=X.dtype))) / 2

    (Y, total), dY = _raise(*primals), jax.jvp(twin, primals, tangents)[1]
    return (Y, total), (dY, jnp.trace(jnp.linalg.solve(Y, dY)))


class NegativeLogDet(Penalty, LowRank):
    """−weight·log det X for X = Xᵀ ≻ 0, and infinite otherwise."""

    _data = ("weight",)

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.weight <= 0, "`weight` must be positive", empties=False)]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim != 2 or x.shape[0] != x.shape[1]:
            raise ValueError(f"NegativeLogDet: needs a square matrix, not shape {x.shape}")
        return super()._shapes(x)

    def __call__(self, x: Tree) -> Array:
        self._shapes(x := floating(x))
        value = -2 * like(self.weight, x) * jnp.log(jnp.diagonal(xp.cholesky(symmetric(x)))).sum()
        outside = (xp.largest(x - x.T) > xp.eps(x) ** (2 / 3) * xp.largest(x)) | jnp.isnan(value)
        return jnp.where(outside & ~jnp.isnan(x).any(), jnp.inf, value)

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """Each eigenvalue λ of (x + xᵀ)/2 becomes (λ + √(λ² + 4·step·weight))/2."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        self._shapes(x)
        y, total = _raise(symmetric(x), like(step, x) * like(self.weight, x))
        return y, -like(self.weight, x) * total

    def _project(self, x: Array) -> Array:
        """The domain is open, so a point outside it goes a little way in."""
        values, vectors = eigh(symmetric(x))
        size, eps = xp.positive_or_one(xp.largest(values)), xp.eps(x)
        inside = symmetric(assemble(jnp.maximum(values, eps**0.5 * size), vectors))
        return jnp.where(values[0] > len(x) * eps * size, symmetric(x), inside)

    def _along_domain(self, d: Array) -> Array:
        return symmetric(d)

    def _first_carry(self, x: Tree) -> Carry:
        """None, since the prox has full rank."""
        return ()

    def _linearise(self, x: Array, step: Array) -> Linearised:
        values, vectors = eigh(symmetric(x))
        raised, roots = _raised(values, step * self.weight)
        ratios = (raised[:, None] + raised[None, :]) / (roots[:, None] + roots[None, :])
        return Linearised(vectors, ratios, xp.count(len(x)), ())

    def _derivative(self, found: Linearised, v: Array) -> Array:
        U = found.vectors
        return matmul(matmul(U, found.ratios * matmul(matmul(U.T, symmetric(v)), U)), U.T)
