"""Sparse solves on the host, by QDLDL (Stellato et al., 2020), with the analysis done once.

The matrix is [[H + diag, Aᵀ], [A, −diag]]. If its first block is positive definite it is
quasi-definite, and factorises in any order without pivoting (Vanderbei, 1995).
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._linear import fill
from jaspal._linear.dense import SHIFTS
from jaspal._linear.system import Inverse, System
from jaspal._problem.matrices import Sparse

T = TypeVar("T")

OVERHEAD = 1_500_000  # of a Newton step, in the time of one entry of a dense product
PER_FLOP, PER_ENTRY = 1, 150  # and for each operation of the factorisation, and stored entry
MOST_ENTRIES, MOST_FLOPS = 5e7, 2e10  # of a factor: about a gigabyte, or ten seconds


class Kkt:
    """For the patterns of a symmetric H and of rows A. It holds one factorisation at a time."""

    def __init__(self, H: Sparse, A: Sparse) -> None:
        self.shape, self.upper = A.shape, H.rows <= H.columns
        (m, n), diagonal = A.shape, np.arange(sum(A.shape))
        rows = np.concatenate([H.rows[self.upper], A.columns, diagonal])
        columns = np.concatenate([H.columns[self.upper], n + A.rows, diagonal])
        places, slots = np.unique(columns * (n + m) + rows, return_inverse=True)
        self.slots, (self.columns, self.rows) = slots[: -(n + m)], np.divmod(places, n + m)
        self.last = slots[-(n + m) :]  # the diagonal ends each column
        arrays = np.ones(len(places)), self.rows, np.append(0, self.last + 1)
        self.matrix = scipy.sparse.csc_array(arrays, (n + m, n + m))
        self.bare = self.matrix.copy()  # as it was loaded
        self.bare_lower = self.bare.T  # a view, which follows the values
        self.factors: qdldl.Solver | None = None

    def load(self, H: Host, A: Host, scale: Host, weight: Host = 1) -> None:
        """The stored entries of H, weighted, and of A. The matrix is scaled on both sides."""
        entries = np.concatenate([H[self.upper] * float(weight), A])
        entries = np.bincount(self.slots, entries, len(self.rows))
        self.bare.data[:] = entries * scale.take(self.rows) * scale.take(self.columns)
        self.own_diagonal, self.finite = (
            self.bare.data[self.last],
            np.isfinite(self.bare.data).all(),
        )
        self.matrix.data[:] = self.bare.data

    def factor(self, diagonal: Host) -> bool:
        """With this added to the diagonal. False if that fails."""
        self.matrix.data[self.last] = self.own_diagonal + diagonal
        self.correction = diagonal - self.own_diagonal
        if not (self.finite and np.isfinite(diagonal).all()):
            return False
        try:
            if self.factors is None:
                self.factors = qdldl.Solver(self.matrix, upper=True)
            else:
                self.factors.update(self.matrix, upper=True)
        except (RuntimeError, ValueError, MemoryError):
            return False
        return True

    def has_right_inertia(self) -> bool:
        """As many positive pivots as variables: H is positive definite once the rows are added."""
        assert self.factors is not None
        pivots = self.factors.factors()[1]
        return bool(((pivots < 0).sum(), (pivots > 0).sum()) == self.shape)

    def solve(self, rhs: Host) -> Host:
        """Meaningless if a pivot was zero, which QDLDL does not report: check the residual."""
        assert self.factors is not None
        return self.factors.solve(rhs)

    def __call__(self, v: Host) -> Host:
        return self.bare @ v + self.bare_lower @ v + self.correction * v

    def push(self, x: Host) -> tuple[Host, Host]:
        v = np.concatenate([x, np.zeros(self.shape[0])])
        v = self.bare @ v + self.bare_lower @ v - self.own_diagonal * v
        return v[: len(x)], v[len(x) :]

    def pull(self, p: Host) -> Host:
        return (self.bare @ np.concatenate([np.zeros(self.shape[1]), p]))[: self.shape[1]]


def is_convex(H: Sparse) -> bool:
    """Whether H is positive semidefinite, but for rounding."""
    n, nowhere = H.shape[0], np.zeros(0, np.int32)
    diagonal = np.bincount(H.rows, H.values * (H.rows == H.columns), n)
    sizes = np.bincount(H.rows, abs(H.values), n)
    slack = 100 * xp.eps(H.values) ** 0.9 * sizes
    dominant = np.all(2 * diagonal + slack >= sizes)
    if dominant or np.any(diagonal < 0):
        return bool(dominant)
    alone = Kkt(H, Sparse(nowhere, nowhere, nowhere, (0, n)))
    alone.load(H.values, nowhere, np.ones(n))
    return alone.factor(np.where(sizes > 0, slack, 1)) and alone.has_right_inertia()


class Ldl:
    """A `Solver` for a sparse Hessian and sparse rows with the patterns of these."""

    def __init__(self, H: Sparse, A: Sparse, constant: bool = True, patient: bool = True) -> None:
        self.H, self.constant, self.kkt, self.capacity = H, constant, Kkt(H, A), H.shape[0]
        flops, entries = fill.estimate(self.kkt.matrix, patient)
        self.affordable = flops <= MOST_FLOPS and entries <= MOST_ENTRIES
        self.work = OVERHEAD + PER_FLOP * flops + PER_ENTRY * self.kkt.matrix.nnz

    @functools.cached_property
    def convex(self) -> bool:
        return self.constant and is_convex(self.H)

    def cost(self, count: Array) -> Array:
        return 0 * count + self.work

    def using(
        self, system: System, first_shift: Array, use: Callable[[Inverse], T], otherwise: T
    ) -> T:
        H, free, kkt, (m, n) = system.H, system.free, self.kkt, self.kkt.shape
        if not free.any():
            return otherwise
        A, scaling, shift = H.A, H.model.scaling, 0 * first_shift
        assert isinstance(A, Sparse) and isinstance(H.hessian, Sparse) and not callable(H.binding)
        rows = xp.sqrt(scaling.weights) * (1 if H.binding is None else H.binding)
        scale = np.concatenate([scaling.to_user(xp.like(free, rows)), rows])
        kkt.load(H.hessian.values, A.values, scale, H.weight)
        for _ in range(SHIFTS):
            diagonal = np.where(free, H.diagonal + shift, 1), np.full(m, -1 / H.c)
            done = kkt.factor(np.concatenate(diagonal))
            if done := done and (self.convex or kkt.has_right_inertia()):
                break
            shift = xp.maximum(10 * shift, first_shift)

        def apply(v: Array) -> Array:
            if not done:
                return v * np.nan
            rhs = np.concatenate([np.where(free, v, 0), np.zeros(m)])
            d = kkt.solve(rhs)  # without pivoting the factors may be rough, so it is refined
            return (d + kkt.solve(rhs - kkt(d)))[:n].astype(v.dtype)

        sizes = xp.where(free, abs(system.x), 0)
        return use(Inverse(apply, shift, xp.norm(H(sizes * xp.scatter(sizes))) / xp.norm(sizes)))
