"""Dense linear algebra on the host that leaves the cores to XLA.

A BLAS thread spins for a while after each call, and can halve the speed of the compiled loop
that follows. NumPy and SciPy each have such threads, and XLA calls SciPy's. So work that memory
bounds uses none, and the rest uses SciPy's alone.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

Host: TypeAlias = Any  # a NumPy array, which the rules see as an `Array`

THREADED_VECTOR, THREADED_MATRIX = 10_000, 100_000  # entries from which BLAS may wake its threads


def matmul(a: Host, b: Host) -> Host:
    if a.size + b.size <= (THREADED_VECTOR if a.ndim == b.ndim else THREADED_MATRIX):
        return a.dot(b)
    if a.ndim == b.ndim == 2:
        return get_blas_funcs("gemm", (a, b))(1, b.T, a.T).T if a.size and b.size else a.dot(b)
    if a.ndim == 2 and b.size <= THREADED_VECTOR and a.flags.c_contiguous:
        return np.vecdot(a, b)
    return np.einsum(f"{'ij'[-a.ndim :]},{'jk'[: b.ndim]}", a, b)


def symmetric_product(H: Host, x: Host) -> Host:
    """It reads half of H."""
    return get_blas_funcs("symv", (H,))(1, H.T, x)


def add_gram(H: Host, rows: Host) -> Host:
    """H + rowsᵀ·rows, in place and in the lower triangle."""
    if not len(rows):
        return H
    return get_blas_funcs("syrk", (H,))(1, rows.T, 1, H.T, overwrite_c=True).T


def cholesky(H: Host, overwrite: bool = False) -> Host:
    upper, failed = get_lapack_funcs("potrf", (H,))(H.T, clean=not overwrite, overwrite_a=overwrite)
    return np.full_like(H, np.nan) if failed else upper.T


def solve_cholesky(factor: Host, b: Host) -> Host:
    solve = get_blas_funcs("trsv", (factor,))
    return solve(factor.T, solve(factor.T, b, trans=1))


def invert_lower(factor: Host) -> Host:
    return get_lapack_funcs("trtri", (factor,))(factor.T)[0].T
