"""The quadratic objective, whose structure the solver can see."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaspal import _tree
from jaspal._problem.matrices import Dense, Sparse, as_matrix, real_array
from jaspal._tree import Tree


class Quadratic(_tree.Node):
    """The function ½xᵀQx + cᵀx.

    Q is dense, or a SciPy or JAX sparse matrix, and need be neither symmetric nor definite.
    A pytree or matrix x counts as one flat vector. Against the same function written
    plainly, the solver spends one product per iteration and can scale the variables.
    """

    _data = ("_Q", "_c")

    def __init__(self, Q: Any, c: Any = None) -> None:
        on_host = scipy.sparse.issparse(Q)
        matrix = as_matrix(Q, "Q")
        n = matrix.shape[0]
        if matrix.shape != (n, n):
            raise ValueError(f"Quadratic: `Q` must be square, but has shape {matrix.shape}")
        if on_host:
            half = Q.astype(float) / 2
            matrix = as_matrix(half + half.T, "Q")
        elif isinstance(matrix, Sparse):
            rows = jnp.concatenate([matrix.rows, matrix.columns])
            columns = jnp.concatenate([matrix.columns, matrix.rows])
            matrix = Sparse(jnp.tile(matrix.values / 2, 2), rows, columns, matrix.shape)
        self._Q = matrix
        self._c = np.zeros(n) if c is None else real_array(c, "c")
        if self._c.shape != (n,):
            raise ValueError(f"Quadratic: `c` must have shape {(n,)}, not {self._c.shape}")

    def __call__(self, x: Tree) -> Array:
        x = _tree.ravel(jax.tree.map(jnp.asarray, x))[0]
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        f = self._bind(x)
        return jnp.sum(x * (f._Q(x) / 2 + f._c))

    def _bind(self, x: Tree) -> Self:
        """This function for variables shaped like x."""
        if self._Q.shape != (_tree.size(x),) * 2:
            raise ValueError(
                f"`f` has Q of shape {self._Q.shape}, but `x0` has {_tree.size(x)} entries"
            )
        dtype = _tree.dtype(x)
        return self._replace(
            _Q=self._Q.map(lambda values: _tree.cast(values, dtype)), _c=_tree.cast(self._c, dtype)
        )

    def _symmetrised(self) -> Self:
        """A sparse Q is symmetric since construction; a dense one is made so here."""
        if isinstance(self._Q, Dense):
            return self._replace(_Q=self._Q.map(lambda Q: (Q + Q.T) / 2))
        return self

    def _value_and_gradient(self, x: Tree) -> tuple[Array, Tree]:
        """From one product. Q must be symmetric."""
        flat, unravel = _tree.ravel(x)
        gradient = self._Q(flat) + self._c
        return _tree.dot(flat, gradient + self._c) / 2, unravel(gradient)
