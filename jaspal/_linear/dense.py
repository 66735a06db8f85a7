"""Solves by dense factors: Cholesky's for a Newton step, and LU for derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._base import flow, xp
from jaspal._base.xp import matmul
from jaspal._linear.system import Inverse, System
from jaspal._problem.scaling import DENSE_VARIABLES

T = TypeVar("T")

SMALL_SYSTEM, LARGEST = 96, 10_000
SHIFTS = 5  # factorisations for one direction, at most
REFINEMENTS = 4


class Cholesky(NamedTuple):
    """A `Solver` for n variables and m dense rows."""

    n: int
    m: int
    column_cost: float  # of one column of the Hessian
    on_host: bool

    @property
    def sizes(self) -> list[int]:
        """Under a trace a system is padded to one of these. On the host it has its own size."""
        if self.n <= 2 * SMALL_SYSTEM:
            return [self.n]
        if self.n <= 4 * SMALL_SYSTEM:
            return [SMALL_SYSTEM, self.n]
        if self.n <= DENSE_VARIABLES:
            return [SMALL_SYSTEM, self.n // 2, self.n]
        return [SMALL_SYSTEM, 8 * SMALL_SYSTEM]

    @property
    def capacity(self) -> int:
        return min(self.n, LARGEST) if self.on_host else self.sizes[-1]

    def cost(self, count: Array) -> Array:
        # Besides its arithmetic a step costs about two million on the host. With few variables
        # it is charged less, since one step then finds the face and ends the solve.
        overhead = 20_000 + 200 * min(self.n, 100) ** 2
        per_entry = 30 + self.m / 3 + xp.minimum(count / 10, 25 + count / 50)
        return overhead + count * (self.column_cost + count * per_entry)

    def using(
        self, system: System, first_shift: Array, use: Callable[[Inverse], T], otherwise: T
    ) -> T:
        count, sizes = system.free.sum(dtype=np.int32), self.sizes

        def sized(size: int, _: T) -> T:
            return use(_on_face(system, first_shift, count, size))

        if isinstance(count, Array) and len(sizes) == 1:
            return sized(sizes[0], otherwise)
        sizes = sizes if isinstance(count, Array) else [int(count)]
        for smaller, size in zip([0, *sizes], sizes, strict=False):
            fits = (smaller < count) & (count <= size)
            otherwise = flow.when(fits, partial(sized, size), otherwise)
        return otherwise


def shifted_factor(H: Array, first_shift: Array, growth: int = 10) -> tuple[Array, Array]:
    """Of H if it is positive definite, or else shifted by 1, `growth`, … times `first_shift`."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, count = carry
        shift = xp.where(count == 1, first_shift, growth * shift)
        return xp.cholesky(xp.add_to_diagonal(H.copy(), shift)), shift, count + 1

    start = xp.broadcast_to(H[-1, -1] * np.nan, H.shape), xp.like(0, H), xp.ZERO
    factor, shift, _ = flow.loop(lambda c: xp.isnan(c[0][-1, -1]) & (c[2] < SHIFTS), again, start)
    return factor, shift


def _on_face(system: System, first_shift: Array, count: Array, size: int) -> Inverse:
    """From a system of this size, whose first entries are the free ones."""
    free, chosen, n = system.free, None, len(system.x)
    if size < n:
        chosen = jnp.nonzero(free, size=size)[0] if isinstance(free, Array) else free.nonzero()[0]
        free = xp.positions(chosen) < count

    def shrink(v: Array) -> Array:
        return xp.where(free, v if chosen is None else v[..., chosen], 0)

    def expand(v: Array) -> Array:
        if chosen is not None:  # the k-th free entry of x is at place k
            v = v[..., xp.maximum(system.free.cumsum(dtype=np.int32) - 1, 0)]
        return xp.where(system.free, v, 0)

    H = system.H.block(chosen, count if size < n else xp.count(n))
    if not flow.surely(count == size):
        H = xp.where(free[:, None] & free[None, :], H, xp.eye(size, H))
    sizes = abs(shrink(system.x))
    curvature = xp.norm(matmul(abs(H), sizes)) / xp.norm(sizes)
    if system.tangent is None:
        factor, shift = shifted_factor(H, first_shift)
        return Inverse(lambda v: expand(xp.solve_cholesky(factor, shrink(v))), shift, curvature)

    # The rows of Z span the face, and the second term makes the system regular across it.
    eye = xp.eye(size, H)
    Z = shrink(system.tangent(expand(eye)))
    H = matmul(matmul(Z, H), Z.T) + curvature * matmul(eye - Z, (eye - Z).T)
    factor, shift = shifted_factor(H, first_shift)

    def apply(v: Array) -> Array:
        return expand(matmul(xp.solve_cholesky(factor, matmul(Z, shrink(v))), Z))

    return Inverse(apply, shift, curvature)


def lu(matvec: Callable[[Array], Array], rhs: Array) -> Array:
    """By LU factors of the slightly shifted matrix, and iterative refinement.

    That accepts a singular system, such as redundant rows make, if it is consistent.
    """
    eye = jnp.eye(len(rhs), dtype=rhs.dtype)
    matrix = jax.vmap(matvec, out_axes=1)(eye)
    factors = jax.scipy.linalg.lu_factor(matrix + xp.eps(rhs) ** 0.8 * eye)

    def refine(_: Array, x: Array) -> Array:
        return x + jax.scipy.linalg.lu_solve(factors, rhs - matmul(matrix, x))

    return lax.fori_loop(0, REFINEMENTS, refine, jnp.zeros_like(rhs))
