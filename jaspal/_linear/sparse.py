"""Sparse solves on the host, with the analysis done once.

QDLDL (Stellato et al., 2020) takes one column at a time, which is the fastest unless the fill is
heavy. Then FERAL's multifrontal factorisation serves.

The matrix is [[H + diag, Aᵀ], [A, −diag]]. If its first block is positive definite it is
quasi-definite, and factorises in any order without pivoting (Vanderbei, 1995).
"""

import functools

import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._linear import fill
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Sparse

PER_FLOP, PER_ENTRY = 1, 150  # in the time of one entry of a dense product
REMEMBERED = 500_000  # entries of a pattern whose analysis is kept for the next solve
MOST_ENTRIES, MOST_FLOPS = 5e7, 2e10  # of a factor: about a gigabyte, or ten seconds


class _Simplicial:
    def __init__(self) -> None:
        self.factors: Host = None

    def factor(self, upper: scipy.sparse.csc_array) -> tuple[int, int]:
        """The numbers of negative and of positive pivots, or zeros."""
        try:
            if self.factors is None:
                self.factors = qdldl.Solver(upper, upper=True)
            else:
                self.factors.update(upper, upper=True)
        except (RuntimeError, ValueError, MemoryError):
            return 0, 0
        pivots = self.factors.factors()[1]
        return (pivots < 0).sum(), (pivots > 0).sum()

    def solve(self, b: Host) -> Host:
        return self.factors.solve(b)


class _Supernodal:
    """With a unit diagonal and no threshold it delays no pivot, which could double the fill."""

    def __init__(self, ordering: str) -> None:
        import feral

        self.failure = feral.FeralError
        self.factors = feral.Solver(
            parallel=False, fma=True, ordering=ordering, scaling="none", pivot_threshold=0.0
        )

    def factor(self, upper: scipy.sparse.csc_array) -> tuple[int, int]:
        lower = upper.T.tocsc()
        self.scales = xp.positive_or_one(abs(lower.diagonal())) ** -0.5
        lower.data *= self.scales[lower.indices] * np.repeat(self.scales, np.diff(lower.indptr))
        try:
            inertia = self.factors.factor(fill.for_feral(lower))[1]
        except self.failure:
            return 0, 0
        return (0, 0) if inertia is None else (inertia.n_neg, inertia.n_pos)

    def solve(self, b: Host) -> Host:
        return self.scales * self.factors.solve(self.scales * b)


def _analyse(keys: bytes, size: int, patient: bool) -> tuple[Host, Host, fill.Fill]:
    """For entries that end with the diagonal: their slots in the matrix, that, and its fill."""
    places, slots = np.unique(np.frombuffer(keys, np.int64), return_inverse=True)
    ends = slots[-size:] + 1  # a diagonal ends its column
    matrix = scipy.sparse.csc_array(
        (np.ones(len(places)), places % size, np.append(0, ends)), (size, size)
    )
    return slots, matrix, fill.estimate(matrix, patient)


_remembered = functools.lru_cache(maxsize=4)(_analyse)


class Ldl:
    """A `kkt.Solver` for the patterns of a symmetric H and of J, and its own `Factors`.

    It holds one factorisation at a time.
    """

    is_sparse = True

    def __init__(self, H: Sparse, J: Sparse, patient: bool = True) -> None:
        self.shape, self.upper = J.shape, H.rows <= H.columns
        (m, n), diagonal = J.shape, np.arange(sum(J.shape))
        rows = np.concatenate([H.rows[self.upper], J.columns, diagonal])
        columns = np.concatenate([H.columns[self.upper], n + J.rows, diagonal])
        analyse = _remembered if len(rows) <= REMEMBERED else _analyse
        keys = columns.astype(np.int64) * (n + m) + rows
        slots, pattern, (flops, entries, ordering) = analyse(keys.tobytes(), n + m, patient)
        self.slots, self.last = slots[: -(n + m)], slots[-(n + m) :]
        self.matrix = pattern.copy()
        self.loaded: Matrices | None = None
        self.method = _Simplicial() if ordering is None else _Supernodal(ordering)
        self.affordable = flops <= MOST_FLOPS and entries <= MOST_ENTRIES
        self.work = PER_FLOP * flops + PER_ENTRY * self.matrix.nnz

    def _load(self, local: Matrices) -> None:
        H: Host = local.H.values
        entries = np.concatenate([H[self.upper] * float(local.weight), local.J.values])
        self.matrix.data[:] = np.bincount(self.slots, entries, self.matrix.nnz)
        self.own, self.finite = self.matrix.data[self.last], np.isfinite(entries).all()
        self.loaded, self.squares = local, local.J.map(lambda values: values * values)

    def __call__(self, local: Matrices, C: Array) -> "Ldl":
        old = self.loaded
        if not (old and old.H is local.H and old.J is local.J and old.weight == local.weight):
            self._load(local)
        self.C = C
        self.diagonal = xp.like(abs(self.own[: self.shape[1]]) + self.squares.adjoint(1 / C), C)
        return self

    def blank(self) -> Array:
        return self.C

    def factor(self, D: Array) -> tuple[Array, Array]:
        diagonal = np.concatenate([D, -self.C])
        self.matrix.data[self.last] = self.own + diagonal
        # With as many positive pivots as variables, H is positive definite once the rows are added.
        finite = self.finite and np.isfinite(diagonal).all()
        self.definite = bool(finite and self.method.factor(self.matrix) == self.shape)
        return D, xp.cast(self.definite, bool)

    def solve(self, factor: Array, b: Array) -> Array:
        if not self.definite:
            return b * np.nan
        return self.method.solve(np.asarray(b, float)).astype(b.dtype, copy=False)
