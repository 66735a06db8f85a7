"""Spheres, and the Stiefel manifold of matrices with orthonormal columns."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import pairs
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, matmul, real_like
from jaspal.prox._matrix_functions import adjoint, sylvester, symmetric
from jaspal.prox._norms import safe_norm
from jaspal.prox._partly_smooth import PartlySmooth
from jaspal.prox._term import Carry, Moves, Rule, Set


def _inner(a: Array, b: Array) -> Array:
    """The real inner products along the last axis, which is kept with length 1."""
    products = (a.conj() * b).real
    # On a CPU, XLA's product with ones is up to three times as fast as its sum.
    return matmul(products, jnp.ones(a.shape[-1], products.dtype))[..., None]


class Sphere(PartlySmooth, Set):
    """The sphere {x : ‖x‖₂ = radius}, or a product of spheres. This set is not convex.

    The projection of 0 is `radius` times the first unit vector.

    Args:
        radius: A nonnegative scalar, or an array that broadcasts to the shape of x without `axis`
            and gives each sphere its own radius.
        axis: The axis or axes along which each norm is taken. With None, all of x lies on one
            sphere. With `()`, each entry has the modulus `radius`.
    """

    _data = ("radius",)
    _static = ("axis",)
    _is_bounded = _takes_complex = True
    radius: Array

    def __init__(self, radius: Numbers = 1.0, axis: int | tuple[int, ...] | None = None) -> None:
        axes = () if axis is None else axis if isinstance(axis, tuple | list) else (axis,)
        if not all(isinstance(k, int | np.integer) for k in axes):
            raise TypeError(f"Sphere: `axis` must be None, an integer or a tuple, not {axis!r}")
        self.axis = tuple(axis) if isinstance(axis, list) else axis
        self._store(radius=radius)

    def _rules(self, x: Tree = None) -> list[Rule]:
        broken = (self.radius < 0) | (self.radius == np.inf)
        return [Rule(broken, "`radius` must be finite and not negative")]

    def _axes(self, x: Array) -> tuple[int, ...]:
        if self.axis is None:
            return tuple(range(x.ndim))
        try:
            return np.lib.array_utils.normalize_axis_tuple(self.axis, x.ndim)
        except ValueError:
            raise ValueError(f"Sphere: `axis` {self.axis} does not fit shape {x.shape}") from None

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"radius": tuple(n for k, n in enumerate(x.shape) if k not in self._axes(x))}

    def _size_of_slice(self, x: Array) -> int:
        return math.prod(x.shape[k] for k in self._axes(x))

    def _moves(self, x: Tree) -> Moves:
        is_real = not pairs.is_complex(x)
        return Moves.SIGNS if is_real and self._size_of_slice(x) == 1 else Moves.NONE

    def _slices(self, x: Array) -> Array:
        """x with one sphere along its last axis."""
        axes = self._axes(x)
        moved = jnp.moveaxis(x, axes, range(-len(axes), 0))
        return moved.reshape(*self._shapes(x)["radius"], self._size_of_slice(x))

    def _shaped_like(self, x: Array, slices: Array) -> Array:
        """The inverse of `_slices`."""
        axes = self._axes(x)
        moved = slices.reshape((*slices.shape[:-1], *(x.shape[k] for k in axes)))
        return jnp.moveaxis(moved, range(-len(axes), 0), axes)

    def _radii(self, x: Array) -> Array:
        return jnp.broadcast_to(real_like(self.radius, x), self._shapes(x)["radius"])[..., None]

    def _project(self, x: Array) -> Array:
        slices = self._slices(x)
        if self._moves(x) is Moves.SIGNS:
            return self._shaped_like(
                x, self._radii(x) * jnp.where(slices == 0, 1, jnp.sign(slices))
            )
        lengths = safe_norm(slices, -1)
        radii, is_zero = self._radii(x), lengths == 0
        first = like(np.arange(slices.shape[-1]) == 0, x)
        moved = slices + like(is_zero, x) * first.reshape((1,) * (slices.ndim - 1) + (-1,))
        return self._shaped_like(x, moved * like(radii / jnp.where(is_zero, 1, lengths), x))

    def _manifold(self, y: Array, s: Array) -> Carry:
        """The unit normals, the curvature ⟨s, y⟩/radius², and which spheres are not one point."""
        radii = self._radii(y)
        inverses = 1 / jnp.where(radii > 0, radii, np.inf)
        units = self._slices(y) * like(inverses, y)
        can_move = (radii > 0) & (self._moves(y) is Moves.NONE)
        return units, _inner(units, self._slices(s)) * inverses, can_move

    def _tangent(self, manifold: Carry, v: Array) -> Array:
        (units, _, can_move), slices = manifold, self._slices(v)
        tangent = slices - units * like(_inner(units, slices), v)
        return self._shaped_like(v, jnp.where(can_move, tangent, 0))

    def _curvature(self, manifold: Carry, v: Array) -> Array:
        return self._shaped_like(v, like(manifold[1], v) * self._slices(v))

    def _bind(self, x: Tree) -> Self:
        if self._size_of_slice(x) == 0 and 0 not in self._shapes(x)["radius"]:
            raise ValueError(f"Sphere: each sphere needs an entry, but the shape is {x.shape}")
        return super()._bind(x)


@jax.custom_jvp
def _polar_factor(X: Array) -> Array:
    """The Y of X = YR, where Y has orthonormal columns and R is positive semidefinite."""
    U, _, Vh = jnp.linalg.svd(X, full_matrices=False)
    return matmul(U, Vh)


# Write dY = YΩ + (I − YYᴴ)·dX·R⁻¹, where Ω is skew. Since dR is Hermitian, RΩ + ΩR is twice the
# skew part of Yᴴ·dX. Unlike the derivative of the SVD, this holds at repeated singular values.
@_polar_factor.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (X,), (dX,) = primals, tangents
    Y = _polar_factor(X)
    R, inner = symmetric(matmul(adjoint(Y), X)), matmul(adjoint(Y), dX)
    outside = matmul(dX - matmul(Y, inner), jnp.linalg.inv(R))
    return Y, matmul(Y, sylvester(R, inner - adjoint(inner))) + outside


class Stiefel(PartlySmooth, Set):
    """The matrices with orthonormal columns: {X : XᴴX = I}. This set is not convex.

    A square matrix is orthogonal, or unitary if it is complex. Any leading axes index a product of
    such sets. The projection is UVᴴ, where X = UΣVᴴ is a singular value decomposition.
    """

    _is_bounded = _takes_complex = True

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim < 2 or x.shape[-2] < x.shape[-1]:
            raise ValueError(
                f"Stiefel: needs a matrix with no more columns than rows, not shape {x.shape}. "
                "For a unit vector, use prox.Sphere"
            )
        return {}

    def _project(self, x: Array) -> Array:
        self._shapes(x)
        return jnp.vectorize(_polar_factor, signature="(m,n)->(m,n)")(x)

    def _manifold(self, y: Array, s: Array) -> Carry:
        """Y, and the multipliers Λ of s = YΛ."""
        return y, symmetric(matmul(adjoint(y), s))

    def _tangent(self, manifold: Carry, v: Array) -> Array:
        Y = manifold[0]
        return v - matmul(Y, symmetric(matmul(adjoint(Y), v)))

    def _curvature(self, manifold: Carry, v: Array) -> Array:
        return matmul(v, manifold[1])
