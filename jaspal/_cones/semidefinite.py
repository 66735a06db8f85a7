"""The cone of positive semidefinite matrices, with the scaling of Nesterov and Todd.

The barrier is −log det S. The scaling is C·M = W·M·W with W·Z·W = S, and is computed as in Todd,
Toh and Tütüncü (1998). If W has the eigenvectors U and the eigenvalues ω, then the frame of C is
the congruence M ↦ UᵀMU, and C multiplies the entry (i, j) by ωᵢ·ωⱼ.
"""

import dataclasses
import functools
from typing import Self

import jax
import numpy as np
from jax import Array

from jaspal._backend import stacks, xp
from jaspal._backend.blas import Host
from jaspal._cones.protocol import Cone, Frame, Pair, Scaling, Split

HALF_ROOT = 0.5**0.5
SKEW_ROUNDOFF = 100  # in ε times its entries, the skew part of a matrix that counts as symmetric


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Storage:
    """How a vector holds a matrix of this order, with inner products preserved.

    A packed vector lists the lower triangle by rows, with the off-diagonal entries times √2.
    Otherwise the vector lists all entries, and the cone also requires them to be symmetric. The
    skew-symmetric part of a multiplier is then free, like the multiplier of an equality.
    """

    order: int
    is_packed: bool

    @functools.cached_property
    def _entries(self) -> tuple[Host, Host]:
        """The row and the column of each entry of a vector."""
        k = self.order
        return np.tril_indices(k) if self.is_packed else np.divmod(np.arange(k * k), k)

    @functools.cached_property
    def _packing(self) -> tuple[Host, Host, Host]:
        """The place in the vector of each matrix entry, the reverse, and each place's factor."""
        (i, j), places = self._entries, np.zeros((self.order, self.order), np.int32)
        places[i, j] = places[j, i] = np.arange(len(i))
        return places, (i * self.order + j).astype(np.int32), np.where(i == j, 1, 2**0.5)

    def matrices(self, vectors: Array) -> Array:
        """From shape (batch, d, count) to (batch, count, order, order)."""
        rows = vectors.swapaxes(1, 2)
        if not self.is_packed:
            return rows.reshape(*rows.shape[:2], self.order, self.order)
        places, _, factors = self._packing
        return xp.take(rows / xp.like(factors, rows)[None, None], places, 2)

    def vectors(self, matrices: Array) -> Array:
        """The inverse of `matrices`."""
        rows = matrices.reshape(*matrices.shape[:2], self.order**2)
        if self.is_packed:
            _, places, factors = self._packing
            rows = xp.take(rows, places, 2) * xp.like(factors, rows)[None, None]
        return rows.swapaxes(1, 2)

    def symmetric(self, v: Array) -> Array:
        """The symmetric part of the matrix of each column of v."""
        M = self.matrices(v[None])[0]
        return M if self.is_packed else (M + M.mT) / 2

    def vector(self, M: Array) -> Array:
        """The columns that hold the symmetric part of each matrix."""
        return self.vectors(((M + M.mT) / 2)[None])[0]

    def separated(self, M: Array) -> Array:
        """The symmetric part below the diagonal and the skew part above. Its own inverse."""
        if self.is_packed:
            return M
        i, j = np.indices((1, 1, self.order, self.order))[2:]
        own = np.where(i == j, 1, np.where(i > j, HALF_ROOT, -HALF_ROOT))
        return xp.like(own, M) * M + xp.like(HALF_ROOT * (i != j), M) * M.mT

    def pairs(self, values: Array) -> tuple[Array, Array, Host]:
        """For each coordinate of a frame: its two eigenvalues, and whether it is skew."""
        i, j = (v.astype(np.int32) for v in self._entries)
        return xp.take(values.T, i, 0), xp.take(values.T, j, 0), (i < j)[:, None]


def _congruent(R: Array, M: Array) -> Array:
    """R·M·Rᵀ."""
    return stacks.matmul(stacks.matmul(R, M), R.mT)


class Congruence(Frame):
    _data = ("storage", "U")

    def __init__(self, storage: Storage, U: Array) -> None:
        self.storage, self.U = storage, U

    def inward(self, vectors: Array) -> Array:
        storage = self.storage
        M = _congruent(self.U.mT[None], storage.matrices(vectors))
        return storage.vectors(storage.separated(M))

    def outward(self, coordinates: Array) -> Array:
        storage = self.storage
        M = storage.separated(storage.matrices(coordinates))
        return storage.vectors(_congruent(self.U[None], M))

    def take(self, cones: Array) -> Self:
        return type(self)(self.storage, xp.take(self.U, cones, 0))


class _NesterovTodd(Scaling):
    """W = RRᵀ, where R⁻¹·S·R⁻ᵀ = Rᵀ·Z·R is the diagonal matrix of the `values` λ."""

    _data = ("frame", "eigenvalues", "storage", "s", "R", "inverse", "values")

    def __init__(self, storage: Storage, at: Pair) -> None:
        of_s, of_z = (stacks.cholesky(storage.symmetric(v)) for v in at)
        left, self.values, right = stacks.svd(stacks.matmul(of_z.mT, of_s))
        roots = xp.sqrt(self.values)[:, None, :]
        self.R = stacks.matmul(of_s, right.mT) / roots
        self.inverse = (stacks.matmul(of_z, left) / roots).mT
        U, singular_values, _ = stacks.svd(self.R)
        first, second, is_skew = storage.pairs(singular_values * singular_values)
        self.frame, self.eigenvalues = Congruence(storage, U), xp.where(is_skew, 0, first * second)
        self.storage, self.s = storage, at.s

    def _scaled(self, step: Pair) -> tuple[Array, Array]:
        ds, dz = map(self.storage.symmetric, step)
        return _congruent(self.inverse, ds), _congruent(self.R.mT, dz)

    def target(self, mu: Array) -> Array:
        scaled = self.R * (mu[:, None] / self.values)[:, None, :]
        return self.storage.vector(stacks.matmul(scaled, self.R.mT)) - self.s

    def correction(self, predictor: Pair) -> Array:
        product, values = stacks.matmul(*self._scaled(predictor)), self.values
        quotient = (product + product.mT) / (values[:, :, None] + values[:, None, :])
        return -self.storage.vector(_congruent(self.R, quotient))

    def inverse_length(self, step: Pair) -> Array:
        roots = xp.sqrt(self.values)
        moves = [M / (roots[:, :, None] * roots[:, None, :]) for M in self._scaled(step)]
        return (-stacks.eigenvalues(xp.join(moves, 0))).max(initial=0)

    def step(self, target: Array, dv: Array, dy: Array) -> Pair:
        storage = self.storage
        return Pair(dv if storage.is_packed else storage.vector(storage.symmetric(dv)), -dy)


class Semidefinite(Cone):
    _data = ("storage",)

    def __init__(self, storage: Storage) -> None:
        self.storage = storage

    def degree(self, d: int) -> int:
        return self.storage.order

    def pushed(self, v: Array, push: Array) -> Array:
        identity = xp.like(np.eye(self.storage.order), v)[None]
        return self.storage.vector(self.storage.symmetric(v) + push[:, None, None] * identity)

    def centred(self, s: Array, mu: Array) -> Pair:
        values, U = stacks.eigh(self.storage.symmetric(s))
        Z = stacks.matmul(U * (mu[:, None] / values)[:, None, :], U.mT)
        return Pair(s, self.storage.vector(Z))

    def barrier(self, s: Array) -> Array:
        factors = stacks.cholesky(self.storage.symmetric(s))
        return -2 * xp.log(factors.diagonal(0, 1, 2)).sum(1)

    def scaling(self, at: Pair) -> Scaling:
        return _NesterovTodd(self.storage, at)

    def split(self, point: Array, rho: Array) -> Split:
        storage = self.storage
        M = storage.symmetric(point)
        values, U = stacks.eigh(M)
        positive, negative = (
            stacks.matmul(U * part[:, None, :], U.mT)
            for part in (xp.maximum(values, 0), xp.minimum(values, 0))
        )
        nearest = storage.vector(xp.where((values[:, :1] >= 0)[:, None], M, positive))
        normal = storage.vector(negative) + (point - storage.vector(M))
        first, second, is_skew = storage.pairs(values)
        high, low = xp.maximum(first, second), xp.minimum(first, second)
        ratios = xp.where(low < 0, xp.maximum(high, 0) / xp.positive_or_one(-low), np.inf)
        ratios, depth = xp.where(is_skew, 0, ratios), xp.where(is_skew, np.inf, -high)
        return Split(nearest, normal, Congruence(storage, U), ratios, depth)

    def recedes(self, dv: Array) -> Array:
        M = self.storage.symmetric(dv)
        skew = abs(dv - self.storage.vector(M)).max(0)
        is_symmetric = skew <= SKEW_ROUNDOFF * xp.eps(dv) * abs(dv).max(0)
        return is_symmetric & (stacks.eigenvalues(M)[:, 0] >= 0)
