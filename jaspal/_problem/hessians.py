"""The Hessian of a plain function at a point, used like a matrix.

An entry that is NaN or infinite, as that of x^1.5 is on a bound at 0, counts as 0.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._base import flow, xp
from jaspal._base.compiled import compiled
from jaspal._problem.matrices import Dense

WHOLE = 128  # up to here all columns are taken at once
BATCH = 32  # and beyond, this many at a time, which bounds the memory that a large f needs
PROBES = 4
CANCELLED = 100  # times its rounding error, below which a curvature is taken again


class Smooth(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...


class Product(Protocol):
    def __call__(self, v: Array, /) -> Array: ...


class Magnitudes(Protocol):
    """|H|, or an estimate of it."""

    def __call__(self, v: Array, /) -> Array: ...

    def peaks(self, v: Array) -> Array: ...


class Hessian(Protocol):
    def __call__(self, v: Array, /) -> Array: ...

    def block(self, chosen: Array | None, needed: Array) -> Array: ...

    def magnitudes(self) -> Magnitudes: ...


class Pulled(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def pull(self, x: Array, p: Array, /) -> Array: ...


class Lagrangian(NamedTuple):
    """weight·f + ⟨p, A⟩. Affine rows are left out, since it serves for second derivatives."""

    f: Smooth
    A: Pulled | None
    weight: Array
    p: Array

    def __call__(self, x: Array) -> Array:
        value = self.weight * self.f(x)
        return value if self.A is None else value + xp.matmul(self.p, self.A(x))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = (self.weight * part for part in self.f.value_and_gradient(x))
        if self.A is None:
            return value, gradient
        return value + xp.matmul(self.p, self.A(x)), gradient + self.A.pull(x, self.p)


def of(f: Smooth, x: Array) -> Hessian:
    return Formed(f, x, _columns(f, xp.positions(x), x)) if len(x) <= WHOLE else Products(f, x)


@compiled
def _product(f: Smooth, v: Array, x: Array) -> Array:
    return xp.finite_part(jax.jvp(f.value_and_gradient, (x,), (v,))[1][1])


@compiled
def _columns(f: Smooth, entries: Array, x: Array) -> Array:
    units = (entries[:, None] == xp.positions(x)[None, :]).astype(x.dtype)
    return jax.vmap(lambda e: _product(f, e, x))(units)


class Probed(NamedTuple):
    """The size of each row of H·diag(v), from products with random signs."""

    hessian: Product

    def __call__(self, v: Array) -> Array:
        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            u = xp.scatter(v, state[0] + 3)
            return state[0] + 1, state[1] + abs(self.hessian(v * (u + 3 * xp.sign(u))))

        total = flow.loop(lambda state: state[0] < PROBES, add, (xp.ZERO, xp.full_like(v, 0)))[1]
        return total / (3.5 * PROBES)

    def peaks(self, v: Array) -> Array:
        return self(v)


class Products(NamedTuple):
    f: Smooth
    x: Array

    def __call__(self, v: Array) -> Array:
        return _product(self.f, v, self.x)

    def magnitudes(self) -> Magnitudes:
        return Probed(self)

    def block(self, chosen: Array | None, needed: Array) -> Array:
        x = self.x
        chosen = xp.positions(x) if chosen is None else chosen.astype(np.int32)
        size = len(chosen)
        batches = xp.concatenate([chosen, np.zeros(-size % BATCH, chosen.dtype)]).reshape(-1, BATCH)

        def columns(k: ArrayLike) -> Array:
            return _columns(self.f, batches[k], x)[:, chosen]

        if not isinstance(x, Array):
            return np.concatenate([columns(k) for k in range(len(batches))])[:size]
        H = jnp.zeros((*batches.shape, size), x.dtype)
        count = jnp.minimum(-(-needed // BATCH), len(batches))
        H = lax.fori_loop(xp.ZERO, count, lambda k, H: H.at[k].set(columns(k)), H)
        return H.reshape(-1, size)[:size]


class Formed(Dense):
    """All the entries. Their rounding hides a curvature below ε of the largest.

    A derivative along v does not, if f is a fit: it forms the small X·v before it forms Xᵀ(X·v).
    """

    _data = ("values", "products")  # type: ignore[assignment]

    def __init__(self, f: Smooth, x: Array, values: Array) -> None:
        self.values, self.products = values, Products(f, x)

    def __call__(self, v: Array) -> Array:
        if not xp.in_jax(v):  # on the host the matrix is far cheaper, and mostly enough
            product, sizes = super().__call__(v), abs(v)
            if abs(v @ product) >= CANCELLED * xp.eps(v) * (sizes @ abs(self.values) @ sizes):
                return product
        return self.products(v)

    def magnitudes(self) -> Dense:  # type: ignore[override]
        return Dense(abs(self.values))


def linearised(hessian: Hessian) -> Hessian:
    """Under a trace, the same with what its products share computed once."""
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
        return Probed(self)

    def block(self, chosen: Array | None, needed: Array) -> Array:
        return Products(self.f, self.x).block(chosen, needed)
