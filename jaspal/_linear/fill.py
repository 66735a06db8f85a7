"""What a sparse factorisation would cost, before it is paid for."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaspal._base.blas import Host

MODEST = 2e9  # operations: a bound this low is worth no closer look
HEAVY = 3e8  # operations, from which dense fronts are faster than single columns
TANGLED, LARGE = 3e12, 150_000  # operations, and entries
LIKELY = 2000  # operations for each entry of the matrix that minimum degree then seldom exceeds


def _envelope(upper: scipy.sparse.csc_array) -> tuple[float, float]:
    """A bound from a banded order, with the nearly full rows put last."""
    size, pattern = upper.shape[0], scipy.sparse.csr_array(upper.T, dtype=bool, copy=True)
    pattern.data[:] = True
    pattern = pattern + pattern.T
    thin = np.diff(pattern.indptr) <= 10 * size**0.5
    full = size - thin.sum()
    pattern = pattern[thin][:, thin] if full else pattern
    widths: Host = np.zeros(0)
    if thin.any():
        place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    counts = widths + 1.0 + full
    return float(np.square(counts).sum() + float(full) ** 3 / 3), float(counts.sum() + full**2 / 2)


class Fill(NamedTuple):
    flops: float
    entries: float
    ordering: str | None = None  # FERAL's best, if the fill is heavy


def for_feral(lower: scipy.sparse.csc_array) -> Host:
    import feral  # which is seldom needed

    indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return feral.CscMatrix(lower.shape[0], *indices, lower.data.astype(float))


def estimate(upper: scipy.sparse.csc_array, patient: bool) -> Fill:
    """For an upper triangle that holds its diagonal.

    A large and tangled matrix takes long even to analyse, which only a `patient` caller waits for.
    """
    flops, entries = _envelope(upper)
    if flops <= MODEST:
        return Fill(min(flops, LIKELY * float(upper.nnz)), entries)
    if flops > TANGLED and upper.nnz > LARGE and not patient:
        return Fill(flops, entries)
    import feral

    def by(ordering: str) -> Fill:
        counts = np.asarray(feral.analyze(matrix, ordering=ordering).col_counts, float)
        return Fill(float(np.square(counts).sum()), float(counts.sum()), ordering)

    matrix = for_feral(upper.T.tocsc())
    if (best := by("amd")).flops <= HEAVY:
        return best._replace(ordering=None)
    # Dissections are slower to find, and differ by a factor of three among themselves.
    return min(best, *map(by, ("amf", "scotch", "kahip") if best.flops > MODEST else ("amf",)))
