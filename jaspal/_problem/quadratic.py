"""The quadratic objective, whose structure the solver can see."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaspal._backend import flow, pairs, tree, xp
from jaspal._backend.kinds import MatrixLike, Numbers
from jaspal._backend.tree import Layout, Tree
from jaspal._problem.matrices import Sparse, as_matrix, number_array
from jaspal._problem.objectives import QuadraticForm


class Quadratic(tree.Node):
    """The function ½xᵀQx + cᵀx.

    Q is dense, or a SciPy or JAX sparse matrix, and need be neither symmetric nor definite.
    A pytree or matrix x counts as one flat vector. Unlike with the same function written
    in JAX, the solver spends only one product with Q per iteration, and can read Q to scale the
    variables.

    If x, Q or c is complex, the function is Re(½xᴴQx + cᴴx), in which only the Hermitian part of Q
    counts.
    """

    _data = ("_Q", "_c")

    def __init__(self, Q: MatrixLike, c: Numbers | None = None) -> None:
        on_host = scipy.sparse.issparse(Q)
        matrix = as_matrix(Q, "Q")
        n = matrix.shape[0]
        if matrix.shape != (n, n):
            raise ValueError(f"Quadratic: `Q` must be square, but has shape {matrix.shape}")
        if on_host:
            half = scipy.sparse.csr_array(Q, dtype=complex if pairs.is_complex(Q) else float) / 2
            matrix = as_matrix(half + half.T.conj(copy=False), "Q")
        elif isinstance(matrix, Sparse):
            with flow.eagerly((matrix.rows, matrix.columns)):
                rows = jnp.concatenate([matrix.rows, matrix.columns])
                columns = jnp.concatenate([matrix.columns, matrix.rows])
            half = matrix.values / 2
            matrix = Sparse(jnp.concatenate([half, half.conj()]), rows, columns, matrix.shape)
        self._Q = matrix
        self._c = np.zeros(n) if c is None else number_array(c, "c")
        if self._c.shape != (n,):
            raise ValueError(f"Quadratic: `c` must have shape {(n,)}, not {self._c.shape}")

    def __call__(self, x: Tree) -> Array:
        x = jax.tree.map(jnp.asarray, x)
        if pairs.has_complex((self, x)):
            return self._of_complex(x)
        flat = Layout.of(x).flatten(x)
        flat = flat if jnp.issubdtype(flat.dtype, jnp.floating) else flat.astype(float)
        return self._bind(Layout.of(flat))(flat)

    def _of_complex(self, x: Tree) -> Array:
        """Re(½xᴴQx + cᴴx), in the precision of x."""
        floats = [v.real.dtype for v in jax.tree.leaves(x) if jnp.issubdtype(v.dtype, jnp.inexact)]
        dtype = pairs.complex_dtype(jnp.result_type(float, *floats))
        z = Layout.of(x).flatten(jax.tree.map(lambda v: v.astype(dtype), x))
        self._check_size(len(z))
        Q = self._Q.map(lambda values: xp.cast(values, dtype))
        return xp.matmul(z.conj(), Q(z) / 2 + xp.cast(self._c, dtype)).real

    def _check_size(self, size: int) -> None:
        if self._Q.shape != (size, size):
            raise ValueError(f"`f` has Q of shape {self._Q.shape}, but `x0` has {size} entries")

    def _bind(self, x: Layout) -> QuadraticForm:
        """The internal form of this function, for real data and the size and dtype of x."""
        self._check_size(x.size)
        return QuadraticForm(self._Q.map(lambda Q: xp.cast(Q, x.dtype)), xp.cast(self._c, x.dtype))
