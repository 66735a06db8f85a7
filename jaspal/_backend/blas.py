"""Dense linear algebra on NumPy arrays that avoids competing with XLA for the cores.

A BLAS thread busy-waits for a while after each call, and can halve the speed of the compiled loop
that follows. NumPy and SciPy each have a pool of such threads, and XLA calls SciPy's. So
memory-bound operations use no BLAS threads here, and the others use only SciPy's.
"""

import functools
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

Host: TypeAlias = Any  # a NumPy array, which code written with `xp` treats as an `Array`

# The total size of the operands above which BLAS may start its threads. The second limit is for the
# product of a matrix and a vector.
THREADED_VECTOR, THREADED_MATRIX = 10_000, 100_000


@functools.cache
def _blas(name: str, dtype: Host) -> Host:
    return get_blas_funcs(name, dtype=dtype)


@functools.cache
def _lapack(name: str, dtype: Host) -> Host:
    return get_lapack_funcs(name, dtype=dtype)


def matmul(a: Host, b: Host) -> Host:
    if a.size + b.size <= (THREADED_VECTOR if a.ndim == b.ndim else THREADED_MATRIX):
        return a.dot(b)
    if a.ndim == b.ndim == 2:
        return _blas("gemm", np.result_type(a, b))(1, b.T, a.T).T if a.size and b.size else a.dot(b)
    if a.ndim == 2 and b.size <= THREADED_VECTOR and a.flags.c_contiguous:
        return np.vecdot(a, b)
    return np.einsum(f"{'ij'[-a.ndim :]},{'jk'[: b.ndim]}", a, b)


def cholesky(H: Host) -> Host:
    upper, failed = _lapack("potrf", H.dtype)(H.T)
    return np.full_like(H, np.nan) if failed else upper.T


def cholesky_of_sum(weight: Host, H: Host, rows: Host, diagonal: Host) -> tuple[Host, bool]:
    """The lower Cholesky factor of weight·H + rowsᵀrows + diag(diagonal), and whether it exists.

    H may be overwritten. If the sum is not positive definite, the factor is NaN.
    """
    if rows.size:
        H = _blas("syrk", H.dtype)(1, rows.T, weight, H.T, overwrite_c=True).T
    elif weight != 1:
        H *= weight
    np.einsum("ii->i", H)[:] += diagonal
    upper, failed = _lapack("potrf", H.dtype)(H.T, clean=False, overwrite_a=True)
    definite = not failed and bool(np.isfinite(upper.diagonal()).all())
    return upper.T if definite else np.full_like(H, np.nan), definite


def solve_cholesky(factor: Host, b: Host) -> Host:
    solve = _blas("trsv", factor.dtype)
    return solve(factor.T, solve(factor.T, b, trans=1))


def invert_lower(factor: Host) -> Host:
    return _lapack("trtri", factor.dtype)(factor.T)[0].T
