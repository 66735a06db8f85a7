"""Sparse LDLᵀ solves of the KKT system on the host, with the symbolic analysis done once.

QDLDL (Stellato et al., 2020) eliminates one column at a time, which is fastest unless the fill is
heavy. For heavy fill, FERAL's multifrontal factorisation is used.

The matrix is [[H + diag, Aᵀ], [A, −diag]]. If its first block is positive definite, the matrix is
quasi-definite, and can be factorised in any order without pivoting (Vanderbei, 1995).
"""

import functools

import numpy as np
import qdldl
import scipy.sparse
from jax import Array

from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._linalg import fill
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Sparse

COST_PER_FLOP, COST_PER_ENTRY = 1, 150  # in the units of `Matrix.cost`
MAX_CACHED_ENTRIES = 500_000  # the analysis of a pattern up to this size is cached for later solves
# The limits of an affordable factor: about a gigabyte, and about ten seconds.
MAX_ENTRIES, MAX_FLOPS = 5e7, 2e10


class _Simplicial:
    """The factorisation by QDLDL."""

    def __init__(self) -> None:
        self.factors: Host = None

    def factor(self, upper: scipy.sparse.csc_array) -> tuple[int, int]:
        """Factorise. Returns the numbers of negative and positive pivots, or (0, 0) on failure."""
        try:
            if self.factors is None:
                self.factors = qdldl.Solver(upper, upper=True)
            else:
                self.factors.update(upper, upper=True)
        except (RuntimeError, ValueError, MemoryError):
            return 0, 0
        pivots = self.factors.factors()[1]
        return int(np.count_nonzero(pivots < 0)), int(np.count_nonzero(pivots > 0))

    def solve(self, b: Host) -> Host:
        return self.factors.solve(b)


class _Supernodal:
    """The factorisation by FERAL, with the same interface as `_Simplicial`.

    The matrix is scaled to a unit diagonal and the pivot threshold is 0, so that no pivot is
    delayed. Delayed pivots could double the fill.
    """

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


def _analyse(keys: bytes, size: int, full_analysis: bool) -> tuple[Host, Host, fill.Fill]:
    """The symbolic analysis of an upper triangle with entries at `keys` = column·size + row.

    The last `size` keys must be those of the diagonal. Returns the index of each entry in the data
    of the CSC matrix, a matrix with that pattern, and the estimate of its fill.
    """
    places, slots = np.unique(np.frombuffer(keys, np.int64), return_inverse=True)
    ends = slots[-size:] + 1  # a diagonal entry is the last in its column
    matrix = scipy.sparse.csc_array(
        (np.ones(len(places)), places % size, np.concatenate([[0], ends])), (size, size)
    )
    return slots, matrix, fill.estimate(matrix, full_analysis)


_analyse_cached = functools.lru_cache(maxsize=4)(_analyse)  # repeated solves share few patterns


class Ldl:
    """A `kkt.Solver` for fixed patterns of a symmetric H and of J.

    A call returns the solver itself as the `kkt.Factors`, so it holds only one factorisation at a
    time. `full_analysis` is as for `fill.estimate`.
    """

    is_sparse = True

    def __init__(self, H: Sparse, J: Sparse, full_analysis: bool = True) -> None:
        self.shape, self.upper = J.shape, H.rows <= H.columns
        (m, n), diagonal = J.shape, np.arange(sum(J.shape))
        rows = np.concatenate([H.rows[self.upper], J.columns, diagonal])
        columns = np.concatenate([H.columns[self.upper], n + J.rows, diagonal])
        analyse = _analyse_cached if len(rows) <= MAX_CACHED_ENTRIES else _analyse
        keys = columns.astype(np.int64) * (n + m) + rows
        slots, pattern, (flops, entries, ordering) = analyse(keys.tobytes(), n + m, full_analysis)
        self.slots, self.diagonal_slots = slots[: -(n + m)], slots[-(n + m) :]
        self.matrix = pattern.copy()
        # The last m columns of the upper triangle are the rows of J. They hold its squares here.
        start = pattern.indptr[n]
        self.squares = scipy.sparse.csc_array(
            (np.zeros(pattern.nnz - start), pattern.indices[start:], pattern.indptr[n:] - start),
            (n + m, m),
        )
        self.loaded: Matrices | None = None
        self.method = _Simplicial() if ordering is None else _Supernodal(ordering)
        self.affordable = flops <= MAX_FLOPS and entries <= MAX_ENTRIES
        self.work = COST_PER_FLOP * flops + COST_PER_ENTRY * self.matrix.nnz

    def _load(self, local: Matrices) -> None:
        """Copy the entries of H and J into the KKT matrix."""
        H: Host = local.H.values
        entries = np.concatenate([H[self.upper] * float(local.weight), local.J.values])
        self.matrix.data[:] = np.bincount(self.slots, entries, self.matrix.nnz)
        self.base_diagonal = self.matrix.data[self.diagonal_slots]
        self.finite = np.isfinite(entries).all()
        np.square(self.matrix.data[self.matrix.indptr[self.shape[1]] :], out=self.squares.data)
        self.loaded = local

    def __call__(self, local: Matrices, C: Array) -> "Ldl":
        old = self.loaded
        if not (old and old.H is local.H and old.J is local.J and old.weight == local.weight):
            self._load(local)
        self.C, n = C, self.shape[1]
        self.diagonal = xp.like(abs(self.base_diagonal[:n]) + (self.squares @ (1 / C))[:n], C)
        return self

    def blank(self) -> Array:
        return self.C

    def factor(self, D: Array) -> tuple[Array, Array]:
        diagonal = np.concatenate([D, -self.C])
        self.matrix.data[self.diagonal_slots] = self.base_diagonal + diagonal
        # H + D + JᵀC⁻¹J is positive definite exactly if there are m negative and n positive pivots.
        finite = self.finite and np.isfinite(diagonal).all()
        self.definite = bool(finite and self.method.factor(self.matrix) == self.shape)
        return D, xp.cast(self.definite, bool)

    def solve(self, factor: Array, b: Array) -> Array:
        if not self.definite:
            return b * np.nan
        return self.method.solve(np.asarray(b, float)).astype(b.dtype, copy=False)
