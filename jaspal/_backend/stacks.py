"""Linear algebra on stacks of square matrices, in NumPy or in JAX like the functions of `xp`.

NumPy raises an error where a decomposition fails. Here the results are NaN, as they are in JAX.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.xla import products


def matmul(a: Host, b: Host) -> Array:
    if xp.in_jax(a) or xp.in_jax(b):
        return jnp.matmul(a, b, precision=products.full_precision(a.dtype, b.dtype))
    return a @ b


def _failure(matrices: Array) -> Host:
    """NaN if any entry is not finite, and else 0. LAPACK may not return from such an entry."""
    return (0 * matrices).sum()


def cholesky(matrices: Host) -> Array:
    """The lower factors. In NumPy they are all NaN unless each matrix is positive definite."""
    if xp.in_jax(matrices):
        return lax.linalg.cholesky(matrices, symmetrize_input=False)
    try:
        factors: Host = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        factors = matrices * np.nan
    return factors


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """U, the singular values, and Vᵀ."""
    decompose: Host = lax.linalg.svd if xp.in_jax(matrices) else np.linalg.svd
    try:
        left, values, right = decompose(xp.finite_part(matrices))
    except np.linalg.LinAlgError:
        return matrices, matrices[:, 0] * np.nan, matrices
    return left, values + _failure(matrices), right


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues of symmetric matrices in increasing order, and their eigenvectors."""
    finite = xp.finite_part(matrices)
    if xp.in_jax(matrices):
        vectors, values = lax.linalg.eigh(finite, symmetrize_input=False)
    else:
        values, vectors = np.linalg.eigh(finite)  # type: ignore[assignment]
    return values + _failure(matrices), vectors


def eigenvalues(matrices: Array) -> Array:
    if xp.in_jax(matrices):
        return eigh(matrices)[0]
    return np.linalg.eigvalsh(xp.finite_part(matrices)) + _failure(matrices)
