"""The Hessian of a general function at a point, by automatic differentiation, used as a matrix.

An entry that is NaN or infinite, as the second derivative of x^1.5 is at a bound at 0, counts as 0.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import flow, xp
from jaspal._backend.compiled import compiled
from jaspal._problem.matrices import Dense

MAX_FORMED_SIZE = 128  # up to this many variables, the whole Hessian is formed at once
COLUMNS_PER_BATCH = 32  # a larger Hessian is formed in batches, to bound the memory that f needs
PROBES = 4  # the number of random products in an estimate of the magnitudes of the rows
# If vᵀHv from the stored entries is below this multiple of its rounding error, the product is
# recomputed by automatic differentiation.
ROUNDOFF_MULTIPLE = 100


class Smooth(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...


class Product(Protocol):
    def __call__(self, v: Array, /) -> Array: ...


class Magnitudes(Protocol):
    """The matrix |H| of absolute values, or an estimate of its products."""

    def __call__(self, v: Array, /) -> Array: ...

    def row_maxima(self, v: Array) -> Array: ...


class Hessian(Protocol):
    """A Hessian, explicit or matrix-free. `block` is as for `Matrix.block`."""

    def __call__(self, v: Array, /) -> Array: ...

    def block(self, chosen: Array | None, needed: Array) -> Array: ...

    def magnitudes(self) -> Magnitudes: ...


class ConstraintFunction(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def pullback(self, x: Array, p: Array, /) -> Array: ...


class Lagrangian(NamedTuple):
    """The function weight·f + ⟨p, A⟩, for taking second derivatives.

    A is None if the constraints are affine, since they then add nothing to the Hessian.
    """

    f: Smooth
    A: ConstraintFunction | None
    weight: Array
    p: Array

    def __call__(self, x: Array) -> Array:
        value = self.weight * self.f(x)
        return value if self.A is None else value + xp.matmul(self.p, self.A(x))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = (self.weight * part for part in self.f.value_and_gradient(x))
        if self.A is None:
            return value, gradient
        return value + xp.matmul(self.p, self.A(x)), gradient + self.A.pullback(x, self.p)


def of(f: Smooth, x: Array) -> Hessian:
    """The Hessian of f at x: formed if it is small, and otherwise matrix-free."""
    return (
        Formed(f, x, _columns(f, xp.positions(x), x))
        if len(x) <= MAX_FORMED_SIZE
        else Products(f, x)
    )


@compiled
def _product(f: Smooth, v: Array, x: Array) -> Array:
    return xp.finite_part(jax.jvp(f.value_and_gradient, (x,), (v,))[1][1])


@compiled
def _columns(f: Smooth, entries: Array, x: Array) -> Array:
    unit_vectors = (entries[:, None] == xp.positions(x)[None, :]).astype(x.dtype)
    return jax.vmap(lambda e: _product(f, e, x))(unit_vectors)


class EstimatedMagnitudes(NamedTuple):
    """`Magnitudes` for a matrix-free Hessian, estimated from products with pseudorandom vectors.

    A call with v estimates the magnitude of each row of H·diag(v). The random entries have either
    sign and magnitudes between 3 and 4, so the result is divided by their mean, 3.5.
    """

    hessian: Product

    def __call__(self, v: Array) -> Array:
        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            u = xp.pseudorandom(v, state[0] + 3)
            return state[0] + 1, state[1] + abs(self.hessian(v * (u + 3 * xp.sign(u))))

        total = flow.loop(lambda state: state[0] < PROBES, add, (xp.ZERO, xp.full_like(v, 0)))[1]
        return total / (3.5 * PROBES)

    def row_maxima(self, v: Array) -> Array:
        return self(v)


@compiled
def _estimated_magnitudes(f: Smooth, v: Array, x: Array) -> Array:
    return EstimatedMagnitudes(linearised(Products(f, x)))(v)


class _MagnitudesOfProducts(NamedTuple):
    """`EstimatedMagnitudes` as one compiled call, whose products share the work at x."""

    f: Smooth
    x: Array

    def __call__(self, v: Array) -> Array:
        return _estimated_magnitudes(self.f, v, self.x)

    def row_maxima(self, v: Array) -> Array:
        return self(v)


class Products(NamedTuple):
    """A matrix-free Hessian, whose products are directional derivatives of the gradient."""

    f: Smooth
    x: Array

    def __call__(self, v: Array) -> Array:
        return _product(self.f, v, self.x)

    def magnitudes(self) -> Magnitudes:
        return _MagnitudesOfProducts(*self)

    def block(self, chosen: Array | None, needed: Array) -> Array:
        x = self.x
        chosen = xp.positions(x) if chosen is None else chosen.astype(np.int32)
        size = len(chosen)
        batches = xp.concatenate(
            [chosen, np.zeros(-size % COLUMNS_PER_BATCH, chosen.dtype)]
        ).reshape(-1, COLUMNS_PER_BATCH)

        def columns(k: ArrayLike) -> Array:
            return _columns(self.f, batches[k], x)[:, chosen]

        if not isinstance(x, Array):
            return np.concatenate([columns(k) for k in range(len(batches))])[:size]
        H = jnp.zeros((*batches.shape, size), x.dtype)
        count = jnp.minimum(-(-needed // COLUMNS_PER_BATCH), len(batches))
        H = lax.fori_loop(xp.ZERO, count, lambda k, H: H.at[k].set(columns(k)), H)
        return H.reshape(-1, size)[:size]


class Formed(Dense):
    """A Hessian with all its entries stored, which can also multiply by automatic differentiation.

    Rounding error in the entries hides any curvature below ε times the largest. For a least-squares
    f, the derivative of the gradient along v still resolves such curvature, because it forms the
    small vector X·v before it forms Xᵀ(X·v).
    """

    _data = ("values", "products")  # type: ignore[assignment]

    def __init__(self, f: Smooth, x: Array, values: Array) -> None:
        self.values, self.products = values, Products(f, x)

    def __call__(self, v: Array) -> Array:
        # On the host the stored matrix is far cheaper, and usually accurate enough.
        if not xp.in_jax(v):
            product, sizes = super().__call__(v), abs(v)
            if abs(v @ product) >= ROUNDOFF_MULTIPLE * xp.eps(v) * (
                sizes @ abs(self.values) @ sizes
            ):
                return product
        return self.products(v)

    def magnitudes(self) -> Dense:  # type: ignore[override]
        return Dense(abs(self.values))


def linearised(hessian: Hessian) -> Hessian:
    """An equivalent Hessian for traced code, which computes the work its products share once."""
    if not isinstance(hessian, Products):
        return hessian
    return _Linearised(
        hessian.f, hessian.x, jax.linearize(hessian.f.value_and_gradient, hessian.x)[1]
    )


class _Linearised(NamedTuple):
    f: Smooth
    x: Array
    tangent: Callable[[Array], tuple[Array, Array]]

    def __call__(self, v: Array) -> Array:
        return xp.finite_part(self.tangent(v)[1])

    def magnitudes(self) -> Magnitudes:
        return EstimatedMagnitudes(self)

    def block(self, chosen: Array | None, needed: Array) -> Array:
        return Products(self.f, self.x).block(chosen, needed)
