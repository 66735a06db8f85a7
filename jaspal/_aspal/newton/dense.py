"""The direct solver for Newton steps: a dense Cholesky factorisation with inertia correction."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._aspal.newton.system import Inverse, System
from jaspal._backend import flow, xp
from jaspal._backend.xp import matmul
from jaspal._linalg import inertia
from jaspal._problem.scaling import DENSE_VARIABLES

T = TypeVar("T")

SMALL_SYSTEM = 96  # the smallest size to which a traced program pads a reduced system
LARGEST = 10_000  # the most free variables in a system on the host


class Cholesky(NamedTuple):
    """A `Solver` for n variables and m constraints with a dense matrix."""

    n: int
    m: int
    column_cost: float  # the cost of one column of the Hessian
    on_host: bool

    @property
    def sizes(self) -> list[int]:
        """The sizes to which a traced program pads a system. On the host there is no padding."""
        if self.n <= 2 * SMALL_SYSTEM:
            return [self.n]
        if self.n <= 4 * SMALL_SYSTEM:
            return [SMALL_SYSTEM, self.n]
        if self.n <= DENSE_VARIABLES:
            return [SMALL_SYSTEM, self.n // 2, self.n]
        return [SMALL_SYSTEM, 8 * SMALL_SYSTEM]  # with more free variables a step is matrix-free

    @property
    def capacity(self) -> int:
        return min(self.n, LARGEST) if self.on_host else self.sizes[-1]

    def cost(self, count: Array) -> Array:
        # Besides its arithmetic, a step on the host costs about two million entries of a dense
        # product. A problem with few variables is charged less, since there one step finds the
        # active set and ends the solve.
        overhead = 20_000 + 200 * min(self.n, 100) ** 2
        per_entry = 30 + self.m / 3 + xp.minimum(count / 10, 25 + count / 50)
        return overhead + count * (self.column_cost + count * per_entry)

    def using(
        self, system: System, first_shift: Array, use: Callable[[Inverse], T], otherwise: T
    ) -> T:
        count, sizes = system.free.sum(dtype=np.int32), self.sizes

        def sized(size: int, _: T) -> T:
            return use(_on_free_variables(system, first_shift, count, size))

        if isinstance(count, Array) and len(sizes) == 1:
            return sized(sizes[0], otherwise)
        sizes = sizes if isinstance(count, Array) else [int(count)]
        for smaller, size in zip([0, *sizes], sizes, strict=False):
            fits = (smaller < count) & (count <= size)
            otherwise = flow.when(fits, partial(sized, size), otherwise)
        return otherwise


def _on_free_variables(system: System, first_shift: Array, count: Array, size: int) -> Inverse:
    """Factorise the reduced system, padded to `size`, of the `count` free variables."""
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
    if not flow.is_known_true(count == size):
        H = xp.where(free[:, None] & free[None, :], H, xp.eye(size, H))
    sizes = abs(shrink(system.x))
    curvature = xp.norm(matmul(abs(H), sizes)) / xp.norm(sizes)
    if system.tangent is None:
        factor, shift = inertia.cholesky(H, first_shift)
        return Inverse(lambda v: expand(xp.solve_cholesky(factor, shrink(v))), shift, curvature)

    # The rows of Z span the directions that keep the active set. The second term makes the matrix
    # nonsingular in the other directions.
    eye = xp.eye(size, H)
    Z = shrink(system.tangent(expand(eye)))
    H = matmul(matmul(Z, H), Z.T) + curvature * matmul(eye - Z, (eye - Z).T)
    factor, shift = inertia.cholesky(H, first_shift)

    def apply(v: Array) -> Array:
        return expand(matmul(xp.solve_cholesky(factor, matmul(Z, shrink(v))), Z))

    return Inverse(apply, shift, curvature)
