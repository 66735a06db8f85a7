"""The further arguments of a user's function, which behave as they would in a closure.

They are passed as they are, and the trace turns their numbers into data. Only what a closure could
not do is done for them: a SciPy matrix becomes a BCOO, and if the function fails on NumPy arrays
and Python numbers, as when it indexes one by a traced value, it gets JAX arrays.
"""

from collections.abc import Callable
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaspal._base import closure
from jaspal._base.closure import Closure
from jaspal._base.tree import Tree


class AmbiguousOperator(TypeError):
    """`*` or `**` on a matrix class, for which JAX has another meaning."""


def _refuse(*_: object) -> NoReturn:
    raise AmbiguousOperator(
        "`*` and `**` are matrix products for np.matrix and scipy.sparse's matrix classes, but JAX "
        "takes them entry by entry. Write `@` for a matrix product, or pass an array or a "
        "scipy.sparse.csr_array in `args` for a product of entries."
    )


class _DenseMatrix(np.matrix):
    def __mul__(self, other: Tree) -> Tree:
        return _refuse() if isinstance(other, jax.Array) and other.ndim else super().__mul__(other)


@jax.tree_util.register_pytree_node_class
class _SparseMatrix(BCOO):
    """A BCOO in place of a `scipy.sparse.spmatrix`. So is any BCOO that is derived from it."""

    @classmethod
    def of(cls, matrix: BCOO) -> Self:
        return cls.tree_unflatten(*matrix.tree_flatten()[::-1])


def _inherit(name: str) -> None:
    def method(self: BCOO, *others: Tree, **keywords: Tree) -> Tree:
        if name == "__pow__" or (name in ("__mul__", "__rmul__") and np.ndim(others[0])):
            _refuse()
        result = getattr(BCOO, name)(self, *others, **keywords)
        return _SparseMatrix.of(result) if isinstance(result, BCOO) else result

    setattr(_SparseMatrix, name, method)


for _name in ("astype", "reshape", "sum", "transpose"):
    _inherit(_name)
for _name in "abs add getitem matmul mul neg pos pow radd rmatmul rmul rsub sub truediv".split():  # noqa: SIM905
    _inherit(f"__{_name}__")


def as_tuple(args: Tree) -> tuple[Tree, ...]:
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def _as_given(leaf: Tree) -> Tree:
    if scipy.sparse.issparse(leaf):
        matrix = BCOO.from_scipy_sparse(leaf)
        return _SparseMatrix.of(matrix) if scipy.sparse.isspmatrix(leaf) else matrix
    if isinstance(leaf, np.ndarray):  # a change in place must not reach the user's array
        leaf = leaf.view(_DenseMatrix) if isinstance(leaf, np.matrix) else leaf.view()
        leaf.flags.writeable = False
    return leaf


def trace(function: Callable[..., Tree], x: jax.ShapeDtypeStruct, args: Tree) -> Closure:
    """`function(x, *args)` as a function of x."""
    given = jax.tree.map(_as_given, as_tuple(args))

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
        # Not an IndexError, which JAX would hide by clamping the index.
        if isinstance(error, AmbiguousOperator):
            raise
        leaves = jax.tree.leaves(given)
        if not any(is_number(leaf, integers=True) for leaf in leaves):
            raise
        try:
            return with_arrays(integers=False)
        except AttributeError:  # a Python int, used as an array
            return with_arrays(integers=True)
