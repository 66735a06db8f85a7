"""Dense and sparse matrices behind one interface."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from jaspal._backend import flow, tree, xp
from jaspal._backend.blas import Host
from jaspal._problem import padded
from jaspal._problem.padded import Padded

# From this many entries, the speed of a sparse product matters more than its set-up time.
MIN_FAST_ENTRIES = 10_000
# Conversion to CSR format pays after this many products, if the average row has at least this many
# entries.
CSR_AFTER_PRODUCTS, CSR_MIN_ROW_LENGTH = 8, 3


class Matrix(tree.Node):
    """An explicit matrix. A call multiplies a vector by it, and `adjoint` by its transpose.

    `at` (the Jacobian at x), `pullback` (Jᵀp at x) and `dense` ignore x. They take it so that a
    matrix has the same interface as a nonlinear function.
    """

    values: Array
    shape: tuple[int, ...]
    is_affine = True

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def row_maxima(self, v: Array) -> Array:
        """For each row i, the largest of the products Aᵢⱼ·vⱼ, or 0 if that is larger."""
        raise NotImplementedError

    def transposed(self) -> Self:
        raise NotImplementedError

    def block(self, chosen: Array | None, needed: Array | None = None) -> Array:
        """The dense submatrix of the `chosen` rows and columns, or the whole matrix for None.

        Only the first `needed` rows and columns have to be correct, which saves work in a
        matrix-free Hessian.
        """
        raise NotImplementedError

    def cost(self) -> float:
        """The time of a product, in units of the time that a dense product spends on one entry."""
        raise NotImplementedError

    def adjoint(self, p: Array) -> Array:
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def padded_to(self, shape: tuple[int, int]) -> Self:
        """The matrix enlarged to `shape`, with zeros to its right and below."""
        raise NotImplementedError

    def at(self, x: Array) -> Self:
        return self

    def pullback(self, x: Array, p: Array) -> Array:
        return self.adjoint(p)

    def dense(self, x: Array) -> Array:
        return self.block(None)

    def nonzeros(self) -> int:
        """An upper bound on the number of nonzero entries."""
        known = not tree.is_traced(self.values)
        return int(np.count_nonzero(self.values)) if known else self.values.size

    def magnitudes(self) -> Self:
        return self.map(abs)

    def map(self, function: Callable[[Array], Array]) -> Self:
        """The matrix with `function`, which must keep zeros, applied to its stored entries."""
        return self._replace(values=function(self.values))


class Dense(Matrix):
    _data = ("values",)

    def __init__(self, values: Array) -> None:
        self.values = values

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.values.shape

    def __call__(self, x: Array) -> Array:
        return xp.matmul(self.values, x)

    def adjoint(self, p: Array) -> Array:
        return xp.matmul(p, self.values)

    def row_maxima(self, v: Array) -> Array:
        return (self.values * v[None, :]).max(1, initial=0)

    def transposed(self) -> Self:
        return self._replace(values=self.values.T)

    def diagonal(self) -> Array:
        return self.values.diagonal()

    def padded_to(self, shape: tuple[int, int]) -> Self:
        more = [(0, new - old) for new, old in zip(shape, self.shape, strict=True)]
        return self.map(lambda v: jnp.pad(v, more) if xp.in_jax(v) else np.pad(v, more))  # type: ignore[arg-type, return-value]

    def block(self, chosen: Array | None, needed: Array | None = None) -> Array:
        if chosen is None or xp.in_jax(chosen):
            return self.values if chosen is None else self.values[chosen][:, chosen]
        return self.values[chosen[:, None], chosen]

    def cost(self) -> float:
        return self.values.size


class Sparse(Matrix):
    """A sparse matrix in coordinate format. Entries at the same position add up.

    For a large matrix from SciPy, `padded` also holds the matrix and its transpose in the format of
    `Padded`, whose products are faster in XLA.
    """

    _data = ("values", "rows", "columns", "padded")
    _static = ("shape",)

    def __init__(
        self,
        values: Host,
        rows: Host,
        columns: Host,
        shape: tuple[int, ...],
        tables: tuple[Padded, ...] | None = None,
    ) -> None:
        self.values, self.rows, self.columns, self.shape = values, rows, columns, shape
        self.padded = tables

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"padded": None, **state})  # a pickle may lack `padded`

    @staticmethod
    def of(matrix: Matrix) -> "Sparse":
        """Convert a matrix whose data are on the host."""
        if isinstance(matrix, Sparse):
            return matrix
        places = np.nonzero(matrix.values)
        return Sparse(matrix.values[places], *places, matrix.shape)  # type: ignore[call-arg, arg-type]

    @functools.cached_property
    def on_host(self) -> Host:
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    @functools.cached_property
    def _by_rows(self) -> Host:
        return self.on_host.tocsr()

    @functools.cached_property
    def _transposed(self) -> Self:
        return self.transposed()

    def __call__(self, x: Array) -> Array:
        if not isinstance(x, Array):
            # SciPy's product is faster than NumPy's, but only repeated products repay its set-up.
            self._products = getattr(self, "_products", 0) + 1
            if self._products * len(self.values) >= MIN_FAST_ENTRIES:
                by_rows = (
                    self._products > CSR_AFTER_PRODUCTS
                    and len(self.values) >= CSR_MIN_ROW_LENGTH * self.shape[0]
                )
                return ((self._by_rows if by_rows else self.on_host) @ x).reshape(-1)
            products = self.values * x.take(self.columns)
            return np.bincount(self.rows, products, self.shape[0]).astype(x.dtype, copy=False)
        out = jnp.zeros(self.shape[0], x.dtype)
        if self.padded is None:
            return padded.scatter(out, self.values, self.rows, self.columns, x)
        return self.padded[0].add_to(out, x)

    def adjoint(self, p: Array) -> Array:
        return (self.transposed() if isinstance(p, Array) else self._transposed)(p)

    def magnitudes(self) -> Self:
        return type(self)(abs(self.values), self.rows, self.columns, self.shape)

    def row_maxima(self, v: Array) -> Array:
        if not isinstance(v, Array):
            out = np.zeros(self.shape[0], v.dtype)
            np.maximum.at(out, self.rows, self.values * v[self.columns])
            return out
        out = jnp.zeros(self.shape[0], v.dtype)
        return out if 0 in self.shape else out.at[self.rows].max(self.values * v[self.columns])

    def transposed(self) -> Self:
        tables = self.padded and self.padded[::-1]
        return type(self)(self.values, self.columns, self.rows, self.shape[::-1], tables)

    def diagonal(self) -> Array:
        return xp.sums(
            self.rows, xp.where(self.rows == self.columns, self.values, 0), self.shape[0]
        )

    def padded_to(self, shape: tuple[int, int]) -> Self:
        return type(self)(self.values, self.rows, self.columns, shape)

    def map(self, function: Callable[[Array], Array]) -> Self:
        tables = self.padded and tuple(table.map(function) for table in self.padded)
        return type(self)(function(self.values), self.rows, self.columns, self.shape, tables)

    def block(self, chosen: Array | None, needed: Array | None = None) -> Array:
        if isinstance(self.values, Array):
            whole = jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns]
            return Dense(whole.add(self.values)).block(chosen)
        matrix = self._by_rows
        return (matrix if chosen is None else matrix[chosen][:, chosen]).toarray()

    def cost(self) -> float:
        return (20 if self.padded is None else 6) * self.values.size


def is_sparse(matrix: object) -> bool:
    return scipy.sparse.issparse(matrix) or isinstance(matrix, sparse.JAXSparse)


def number_array(value: Any, name: str) -> Any:
    """`value` as a real or complex array, left on the device or the host where it is."""
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:  # a list with traced entries
        array = jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is not an array: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.number, jnp.bool_)):
        raise TypeError(f"`{name}` must hold numbers, not {type(value).__name__}")
    return array


def as_matrix(matrix: Any, name: str) -> Matrix:
    """A dense array, a SciPy sparse matrix or a JAX sparse matrix as a `Matrix`.

    Its entries may be complex, but the solver takes only a real `Matrix`.
    """
    if not is_sparse(matrix):
        matrix = number_array(matrix, name)
    if len(matrix.shape) != 2:
        raise ValueError(f"`{name}` must be a matrix, but has shape {matrix.shape}")
    if not is_sparse(matrix):
        return Dense(matrix)
    if scipy.sparse.issparse(matrix):
        csr = scipy.sparse.csr_array(matrix, copy=True)
        csr.sum_duplicates()
        values, coo = number_array(csr.data, name), csr.tocoo(copy=False)
        tables = (
            (padded.pad(csr), padded.pad(csr.T.tocsr())) if csr.nnz >= MIN_FAST_ENTRIES else None
        )
        return Sparse(values, coo.row.astype(np.int32), coo.col.astype(np.int32), coo.shape, tables)
    with flow.eagerly(matrix):
        return _from_jax(matrix, name)


def _from_jax(matrix: sparse.JAXSparse, name: str) -> Sparse:
    if not isinstance(matrix, sparse.BCOO | sparse.BCSR):
        raise TypeError(f"`{name}`: of JAX's sparse formats, use BCOO or BCSR")
    # JAX's conversions number the rows in the dtype of the indices, which may be too narrow.
    (data, *indices), structure = tree.flatten(matrix)
    with flow.eagerly(indices):
        widened = structure.unflatten([data, *map(_as_int32, indices)])
    coo = widened.to_bcoo() if isinstance(widened, sparse.BCSR) else widened
    if coo.n_batch or coo.n_dense:
        coo = coo.update_layout(n_batch=0, n_dense=0)
    with flow.eagerly(coo.indices):
        in_bounds, rows, columns = _without_padding(coo.indices, np.array(coo.shape, np.int32))
    values = number_array(coo.data, name)
    return Sparse(
        jnp.where(in_bounds, values, values.dtype.type(0)), rows, columns, tuple(coo.shape)
    )


def _as_int32(indices: Array) -> Array:
    """Convert to int32, so that an index too large for int32 remains out of bounds."""
    if indices.dtype == np.int32:
        return indices
    own, wanted = np.iinfo(indices.dtype), np.iinfo(np.int32)
    return xp.cast(xp.clip(indices, max(own.min, wanted.min), min(own.max, wanted.max)), np.int32)


@jax.jit
def _without_padding(indices: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Move the out-of-bounds indices, with which BCOO pads, to (0, 0).

    Returns whether each entry was in bounds, and the rows and the columns. A negative index counts
    from the end, as it does in JAX's own products.
    """
    indices = jnp.where(indices < 0, indices + shape[None, :], indices)
    in_bounds = jnp.all((indices >= 0) & (indices < shape[None, :]), axis=1)
    indices = jnp.where(in_bounds[:, None], indices, 0)
    return in_bounds, indices[:, 0], indices[:, 1]
