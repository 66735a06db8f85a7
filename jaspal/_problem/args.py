"""The extra arguments `args` of a user's function, which behave as they would in a closure.

The arguments are passed unchanged, and tracing turns their numbers into data of the program. Two
conversions go beyond what a closure would do. A SciPy sparse matrix becomes a BCOO. And if the
function fails on NumPy arrays and Python numbers, as when it indexes an array by a traced value,
the function is traced again with JAX arrays in their place.
"""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaspal._backend.tree import Tree
from jaspal._tracing import closure
from jaspal._tracing.closure import Closure


class AmbiguousOperator(TypeError):
    """`*` or `**` on a matrix class, for which JAX has another meaning."""


def _refuse(*_: object) -> NoReturn:
    raise AmbiguousOperator(
        "`*` and `**` are matrix products for np.matrix and scipy.sparse's matrix classes, but JAX "
        "takes them entry by entry. Write `@` for a matrix product, or pass an array or a "
        "scipy.sparse.csr_array in `args` for a product of entries."
    )


class _DenseMatrix(np.matrix[Any, Any]):
    """An `np.matrix` that refuses `*` with a JAX array, since the meaning is ambiguous."""

    def __mul__(self, other: Tree) -> Tree:
        return _refuse() if isinstance(other, jax.Array) and other.ndim else super().__mul__(other)


@jax.tree_util.register_pytree_node_class
class _SparseMatrix(BCOO):
    """A BCOO that replaces a `scipy.sparse.spmatrix`, and refuses its ambiguous `*` and `**`.

    Any BCOO that is computed from a `_SparseMatrix` is a `_SparseMatrix` too.
    """

    @classmethod
    def of(cls, matrix: BCOO) -> Self:
        return cls.tree_unflatten(*matrix.tree_flatten()[::-1])


def _wrap_method(name: str) -> None:
    """Give `_SparseMatrix` the BCOO method `name`, wrapped to keep the class of its result."""

    def method(self: BCOO, *others: Tree, **keywords: Tree) -> Tree:
        if name == "__pow__" or (name in ("__mul__", "__rmul__") and np.ndim(others[0])):
            _refuse()
        result = getattr(BCOO, name)(self, *others, **keywords)
        return _SparseMatrix.of(result) if isinstance(result, BCOO) else result

    setattr(_SparseMatrix, name, method)


for _name in ("astype", "reshape", "sum", "transpose"):
    _wrap_method(_name)
for _name in "abs add getitem matmul mul neg pos pow radd rmatmul rmul rsub sub truediv".split():  # noqa: SIM905
    _wrap_method(f"__{_name}__")


def as_tuple(args: Tree) -> tuple[Tree, ...]:
    """The positional arguments. Anything but a tuple, and also a named tuple, is one argument."""
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def _prepared(leaf: Tree) -> Tree:
    """A leaf of `args` as the function receives it: a BCOO, a read-only view, or unchanged."""
    if scipy.sparse.issparse(leaf):
        matrix = BCOO.from_scipy_sparse(leaf)
        return _SparseMatrix.of(matrix) if scipy.sparse.isspmatrix(leaf) else matrix
    if isinstance(leaf, np.ndarray):  # a change in place must not reach the user's array
        leaf = leaf.view(_DenseMatrix) if isinstance(leaf, np.matrix) else leaf.view()
        leaf.flags.writeable = False
    return leaf


def trace(function: Callable[..., Tree], x: jax.ShapeDtypeStruct, args: Tree) -> Closure:
    """Trace `function(x, *args)` as a function of x alone."""
    given = jax.tree.map(_prepared, as_tuple(args))

    def is_number(leaf: Tree, integers: bool) -> bool:
        if isinstance(leaf, np.ndarray):
            return leaf.dtype.kind in "biufc"
        return isinstance(leaf, np.number | float | complex) or (integers and type(leaf) is int)

    def with_arrays(integers: bool) -> Closure:
        def converted(leaf: Tree) -> Tree:
            return jnp.asarray(leaf) if is_number(leaf, integers) else leaf

        return closure.convert(lambda x: function(x, *jax.tree.map(converted, given)), (x,))

    try:
        return closure.convert(lambda x: function(x, *given), (x,))
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        # An IndexError is not retried with JAX arrays, which would hide it by clamping the index.
        if isinstance(error, AmbiguousOperator):
            raise
        leaves = jax.tree.leaves(given)
        if not any(is_number(leaf, integers=True) for leaf in leaves):
            raise
        try:
            return with_arrays(integers=False)
        except AttributeError:  # the function uses a Python int as an array
            return with_arrays(integers=True)
