"""Estimates of the fill and the cost of a sparse factorisation, made before factorising."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaspal._backend.blas import Host

# If a bound on the floating-point operations is below this, no better ordering is sought.
MODEST = 2e9
# Above this many operations, a multifrontal factorisation is faster than a simplicial one.
HEAVY = 3e8
# If both the bound on the operations and the number of entries exceed these, even the symbolic
# analysis is slow.
SLOW_ANALYSIS_FLOPS, SLOW_ANALYSIS_ENTRIES = 3e12, 150_000
# Where the bound is below `MODEST`, a minimum degree ordering seldom needs more than this many
# operations for each entry of the matrix.
FLOPS_PER_ENTRY = 2000


def _envelope(upper: scipy.sparse.csc_array) -> tuple[float, float]:
    """Upper bounds on the operations and the entries of the factor, from the matrix's envelope.

    The ordering is reverse Cuthill-McKee, with the nearly dense rows placed last.
    """
    size, pattern = upper.shape[0], scipy.sparse.csr_array(upper.T, dtype=bool, copy=True)
    pattern.data[:] = True
    pattern = pattern + pattern.T
    is_sparse_row = np.diff(pattern.indptr) <= 10 * size**0.5
    dense_rows = size - is_sparse_row.sum()
    pattern = pattern[is_sparse_row][:, is_sparse_row] if dense_rows else pattern
    widths: Host = np.zeros(0)
    if is_sparse_row.any():
        place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    counts = widths + 1.0 + dense_rows
    return float(np.square(counts).sum() + float(dense_rows) ** 3 / 3), float(
        counts.sum() + dense_rows**2 / 2
    )


class Fill(NamedTuple):
    """The estimated operations of a factorisation, and the number of entries in its factor."""

    flops: float
    entries: float
    ordering: str | None = None  # FERAL's best ordering, or None if QDLDL is to be used


def for_feral(lower: scipy.sparse.csc_array) -> Host:
    """Convert a lower triangle to the matrix type of the FERAL solver."""
    import feral  # imported here because it is seldom needed

    indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return feral.CscMatrix(lower.shape[0], *indices, lower.data.astype(float))


def estimate(upper: scipy.sparse.csc_array, full_analysis: bool) -> Fill:
    """Estimate the fill of a symmetric matrix, given its upper triangle with the whole diagonal.

    A large matrix with heavy fill is slow even to analyse. Unless `full_analysis` is true, the
    result for such a matrix is only the bound from its envelope.
    """
    flops, entries = _envelope(upper)
    if flops <= MODEST:
        return Fill(min(flops, FLOPS_PER_ENTRY * float(upper.nnz)), entries)
    if flops > SLOW_ANALYSIS_FLOPS and upper.nnz > SLOW_ANALYSIS_ENTRIES and not full_analysis:
        return Fill(flops, entries)
    import feral

    def by(ordering: str) -> Fill:
        counts = np.asarray(feral.analyze(matrix, ordering=ordering).col_counts, float)
        return Fill(float(np.square(counts).sum()), float(counts.sum()), ordering)

    matrix = for_feral(upper.T.tocsc())
    if (best := by("amd")).flops <= HEAVY:
        return best._replace(ordering=None)
    # Nested dissection orderings are slower to compute, and their costs differ from one another by
    # a factor of three.
    return min(best, *map(by, ("amf", "scotch", "kahip") if best.flops > MODEST else ("amf",)))
